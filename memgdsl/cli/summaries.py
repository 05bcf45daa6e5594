"""What the commands print for people."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    from memgdsl.api import Model
    from memgdsl.results.named_values import NamedValue
    from memgdsl.results.result import Result
    from memgdsl.results.verifying import Verification

_MOST_LINES = 14
_MEANINGS = {
    "optimal": "proved for every scenario, and within the gap of the best possible",
    "robust": "proved for every scenario; a better answer may exist",
    "unproved": "no scenario tried breaks it, but there is no proof",
    "stopped": "no answer was found",
    "infeasible": "the model has no solution",
    "unbounded": "the objective can be improved without end",
}


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"


def percent(share: float | None) -> str:
    return (
        "-" if share is None or not np.isfinite(share) else f"{100 * share:.3g} %" if share > 1e-9 else "0 %"
    )


def _table(rows: Sequence[Sequence[str]], right_aligned: bool = False) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if right_aligned and i else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def of_check(file: Path, model: Model) -> str:
    lines = [
        f"Read {described}\n  columns: {', '.join(columns)}" for described, columns in model.data_read.items()
    ]
    count = len(model.warnings)
    return "\n".join(
        [*lines, f"{file}: no errors" + (f", {count} warning{'s' * (count > 1)}" if count else "")]
    )


def of_export(model: Model, part: str | None) -> str:
    if part is not None:
        return {
            "master": "the first master problem",
            "subproblem": "the subproblem for the first master's plan",
        }.get(part, "the recourse dual for the first master's plan")
    return (
        "the model at its nominal values"
        if model.has_nominal_form
        else "the first master problem, as some uncertain values have no nominal"
    )


def of_size(size: dict[str, Any]) -> str:
    keys = ("decide", "uncertain", "var", "rows")
    rows = [
        ("component", *keys),
        *((name, *(f"{counts[key]:,}" for key in keys)) for name, counts in size["components"].items()),
    ]
    rows.append(("total", *(f"{size['stages'][key]['columns']:,}" for key in keys[:3]), f"{size['rows']:,}"))
    rows.append(("of which integer", *(f"{size['stages'][key]['integer']:,}" for key in keys[:3]), ""))
    return "\n".join(
        [
            *_table(rows, right_aligned=True),
            f"{size['columns']:,} columns, {size['rows']:,} rows, {size['nonzeros']:,} nonzeros",
        ]
    )


def of_result(result: Result) -> str:
    meaning = (
        "solved to within the gap"
        if (result.status, result.proof) == ("optimal", "deterministic")
        else _MEANINGS[result.status]
    )
    rows = [("status", f"{result.status}: {meaning}")]
    if result.objective is not None:
        rows.append(("objective", f"{number(result.objective)} {result.objective_unit}"))
    if result.bound is not None:
        rows.append(
            (
                "bound",
                f"{number(result.bound)} {result.objective_unit}".strip()
                + f" (gap {percent(result.gap)})" * (result.gap is not None),
            )
        )
    if result.proof not in (None, "deterministic"):
        rows.append(
            (
                "proof",
                f"{result.proof}; "
                + ("needs no later value" if result.causal else "the recourse may see later steps"),
            )
        )
    rows.append(("time", f"{result.seconds:.1f} s" + f"; stopped as {result.reason}" * bool(result.reason)))
    sections = [_table(rows), _values(result), _limits(result)]
    return "\n\n".join("\n".join(section) for section in sections if section)


def of_verification(outcome: Verification) -> str:
    if not outcome.ok:
        return "Not verified."
    kind = "needs no later value" if outcome.causal else "may use later values"
    excess = f"the largest excess is {outcome.largest_excess:.1e} of a row's size, and {outcome.tolerance:.0e} is allowed"
    return f"Verified: the rule keeps all {outcome.rows_checked:,} limits in every scenario, and {kind}; {excess}."


def _values(result: Result) -> list[str]:
    """Single decisions first, then what else is short and near the top of the model."""

    def rank(name: str) -> tuple[bool, int, bool]:
        value = result.values[name]
        return not (value.kind == "decide" and not value.dims), name.count("."), bool(value.dims)

    is_large = len(result.values) > 2 * _MOST_LINES
    names = [
        name
        for name in sorted(result.values, key=rank)
        if not is_large or rank(name)[0] is False or rank(name)[1:] == (0, False)
    ]
    lines = _table([(name, _shown(result.values[name])) for name in names[:_MOST_LINES]])
    hidden = len(result.values) - len(lines)
    return lines + [f"({hidden} more values: use --json or --out DIR)"] * bool(hidden)


def _shown(value: NamedValue) -> str:
    data = value.data
    if data.dtype.kind != "f":
        return ", ".join(
            str(item).lower() if isinstance(item, bool) else str(item) for item in data.flat[:8]
        ) + ", …" * (data.size > 8)
    present = data[~np.isnan(data)]
    if data.size <= 8 and data.ndim <= 1:
        return f"{', '.join('none' if np.isnan(item) else number(item) for item in data.flat)} {value.unit}"
    if not present.size:
        return "none"
    return (
        f"{number(present.min())} to {number(present.max())} {value.unit}".strip()
        + f", over {' and '.join(value.dims)}"
    )


def _limits(result: Result) -> list[str]:
    rows = [(f"  {limit['name']}", limit["when"], limit["source"]) for limit in result.limits[:8]]
    return ["Limited by", *_table(rows)] if rows else []
