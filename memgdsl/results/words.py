"""A result's figures and status in plain words."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

    from memgdsl.results.result import Result

_MEANINGS = {
    "optimal": "proved for every scenario, and within the gap of the best possible",
    "robust": "proved for every scenario; a better answer may exist",
    "unproved": "no scenario tried breaks it, but there is no proof",
    "stopped": "no answer was found",
    "infeasible": "the model has no solution",
    "unbounded": "the objective can be improved without end",
}
_WITHOUT_UNCERTAINTY = {
    "optimal": "solved to within the gap",
    "robust": "feasible; a better answer may exist",
}


def number(value: float | None) -> str:
    return "-" if value is None else f"{value:,.0f}" if 1e6 <= abs(value) < 1e15 else f"{value:.6g}"


def percent(share: float | None) -> str:
    return (
        "-"
        if share is None or not math.isfinite(share)
        else f"{100 * share:.3g} %"
        if share > 1e-9
        else "0 %"
    )


def table_rows(table: pd.DataFrame) -> list[list[str]]:
    """The header, and then each row."""
    header = list(map(str, table.columns))
    return [header, *(list(map(_cell, header, row)) for row in table.to_numpy(dtype=object).tolist())]


def _cell(column: str, content: object) -> str:
    if isinstance(content, float):
        return "" if math.isnan(content) else percent(content) if column == "gap" else number(content)
    return "" if content is None else str(content)


def meaning(result: Result) -> str:
    return (_MEANINGS | _WITHOUT_UNCERTAINTY if result.proof == "deterministic" else _MEANINGS)[result.status]


def what_was_proved(result: Result) -> list[str]:
    if result.proof is None:
        return [f"{meaning(result).capitalize()}."]
    if result.proof == "deterministic":
        sentences = ["Nothing in this model is uncertain, and the answer keeps every constraint."]
    else:
        sight = (
            "It needs no knowledge of later steps."
            if result.causal
            else "It may need to know the whole scenario in advance."
        )
        sentences = [
            f"For every scenario in the uncertainty set, there is a way to keep every constraint. {sight}",
            f"The method of proof: {result.proof}.",
        ]
    if result.bound is not None:
        rivals = (
            "No answer that works without knowledge of later steps" if result.bound_is_causal else "No answer"
        )
        sentences.append(
            f"{rivals} does better than {number(result.bound)} {result.objective_unit}".rstrip()
            + f", a gap of {percent(result.gap)}."
        )
    return [
        *sentences,
        "Nothing is claimed for scenarios outside the set, or for physics that the model leaves out.",
    ]
