"""What the commands print for people."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from memgdsl.cli.listings import aligned
from memgdsl.results.words import meaning, number, percent, table_rows

if TYPE_CHECKING:
    from memgdsl.api import Model
    from memgdsl.results.named_values import NamedValue
    from memgdsl.results.result import Result
    from memgdsl.results.verifying import Verification
    from memgdsl.studies.evaluation import Evaluation
    from memgdsl.studies.sweeping import Sweep

_MOST_LINES = 14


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
            *aligned(rows, right_aligned=True),
            f"{size['columns']:,} columns, {size['rows']:,} rows, {size['nonzeros']:,} nonzeros",
        ]
    )


def of_result(result: Result) -> str:
    rows = [("status", f"{result.status}: {meaning(result)}")]
    if result.objective is not None:
        rows.append(("objective", f"{number(result.objective)} {result.objective_unit}"))
    if result.bound is not None:
        rows.append(
            (
                "bound",
                f"{number(result.bound)} {result.objective_unit}".strip()
                + f" (gap {percent(result.gap)})" * (result.gap is not None)
                + ", for recourse that sees no later step" * result.bound_is_causal,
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
    sections = [aligned(rows), _values(result), _limits(result)]
    return "\n\n".join("\n".join(section) for section in sections if section)


def of_sweep(found: Sweep) -> str:
    table = found.to_pandas().drop(columns=["error"], errors="ignore")
    shown = table.iloc[:, : len(found.points[0].set) + 12]
    hidden = table.shape[1] - shown.shape[1]
    return "\n".join(
        aligned(table_rows(shown)) + [f"({hidden} more columns: use --json or --out DIR)"] * bool(hidden)
    )


def of_evaluation(found: Evaluation) -> str:
    figures = {
        "objective": found.objective,
        **{name: one for name, one in found.values.items() if "." not in name or one.min != one.max},
    }
    rows = [(name, number(one.mean), number(one.worst), one.unit) for name, one in figures.items() if one]
    lines = [f"{found.failed} of {found.samples} samples have no recourse.", ""]
    lines += (
        aligned([("", "mean", "worst", ""), *rows[: 2 * _MOST_LINES]])
        if rows and found.failed < found.samples
        else []
    )
    if found.first_failure:
        lines += [
            "",
            "The first that failed:",
            *aligned(
                [(f"  {name}", _shown(value)) for name, value in found.first_failure.items()][:_MOST_LINES]
            ),
        ]
    return "\n".join(lines).strip()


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
    names = names or sorted(
        result.values, key=lambda name: (result.values[name].kind != "var", name.count("."))
    )
    lines = aligned([(name, _shown(result.values[name])) for name in names[:_MOST_LINES]])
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
    return ["Limited by", *aligned(rows)] if rows else []
