"""Writes a program to a file, with its rows and columns named after the source."""

from __future__ import annotations

import re
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Any

import highspy
import numpy as np

from memgdsl.atomic import replaced_file
from memgdsl.diagnostics import Diagnostic, OptionError, listed
from memgdsl.lowering.linopy_model import without_products
from memgdsl.matrices import Floats, Listing, Matrix, Problem, Stage

if TYPE_CHECKING:
    import linopy

# Words that a reader of LP files would take for a keyword or a number.
_RESERVED = re.compile(
    r"(?i)(min|max)(imi[sz]e|imum)?$|(st|s\.t\.|subject|such|bounds?|free|end|sos|gen(erals?)?|bin(ary|aries)?|semis?|int(egers?)?)$|inf|nan|e\d|[\d.]"
)


def checked_target(file: Path, suffixes: tuple[str, ...]) -> Path:
    if file.suffix.lower() not in suffixes:
        raise OptionError(
            Diagnostic(
                f"cannot write `{file.name}`", hint=f"end the file's name with one of {listed(suffixes)}"
            )
        )
    return file


def listing_of(problem: Problem, held: Floats) -> Listing:
    """The problem with each uncertain column fixed at its value in `held`, where that is not NaN."""
    columns, rows, objective = problem.columns, problem.rows, problem.objective
    kept = np.flatnonzero(columns.stage != Stage.PRODUCT)
    limited = np.flatnonzero(np.isfinite(rows.low) | np.isfinite(rows.high))
    low, high = (np.where(np.isnan(held), limit, held)[kept] for limit in (columns.low, columns.high))
    return Listing(
        without_products(Matrix(objective.cost[None, :]), problem, held).toarray()[0][kept],
        objective.constant,
        low,
        high,
        columns.integer[kept],
        without_products(rows.matrix, problem, held)[limited][:, kept],
        rows.low[limited],
        rows.high[limited],
        objective.sign,
        [columns.label(i).name for i in kept.tolist()],
        [rows.label(i).name for i in limited.tolist()],
    )


def _plain_names(names: list[str]) -> list[str]:
    """`line[3].flow[12]` becomes `line(3).flow(12)`, which every reader of these formats takes."""
    seen: Counter[str] = Counter()
    result = []
    for name in names:
        plain = name.replace("[", "(").replace("]", ")")
        plain = re.sub(
            r"[^A-Za-z0-9_(),.]", lambda odd: "_" if odd[0].isascii() else f"u{ord(odd[0]):x}", plain
        )[:240]
        plain = "_" + plain if _RESERVED.match(plain) else plain
        seen[plain] += 1
        result.append(plain if seen[plain] == 1 else f"{plain}#{seen[plain]}")
    return result


def write_program(listing: Listing, file: Path) -> None:
    lp, matrix = highspy.HighsLp(), listing.matrix.tocsc()
    lp.num_row_, lp.num_col_ = matrix.shape
    lp.col_cost_, lp.offset_, lp.col_lower_, lp.col_upper_ = (
        listing.cost,
        listing.offset,
        listing.low,
        listing.high,
    )
    lp.row_lower_, lp.row_upper_ = listing.row_low, listing.row_high
    lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = matrix.indptr, matrix.indices, matrix.data
    lp.sense_ = highspy.ObjSense.kMinimize if listing.sign > 0 else highspy.ObjSense.kMaximize
    if listing.integer.any():
        lp.integrality_ = [highspy.HighsVarType(int(whole)) for whole in listing.integer]
    lp.col_names_, lp.row_names_ = _plain_names(listing.column_names), _plain_names(listing.row_names)
    highs: Any = highspy.Highs()  # type: ignore[no-untyped-call]
    for option, value in (
        ("output_flag", False),
        ("small_matrix_value", 1e-12),
        ("large_matrix_value", 1e20),
    ):
        highs.setOptionValue(option, value)
    with replaced_file(file) as draft:
        if highspy.HighsStatus.kError in (highs.passModel(lp), highs.writeModel(str(draft))):
            raise OptionError(f"cannot write `{file}`")


def write_netcdf(model: linopy.Model, file: Path) -> None:
    with replaced_file(file) as draft:
        model.to_netcdf(draft)
