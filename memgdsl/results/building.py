"""Puts the back end's outcome into the terms of the source."""

from __future__ import annotations

from datetime import UTC, datetime

from memgdsl.lowering.compiled import Compiled
from memgdsl.results.named_values import known, named_values, unit_text
from memgdsl.results.result import Result
from memgdsl.robust.outcome import Outcome
from memgdsl.semantics.clock import Clock


def build_result(compiled: Compiled, outcome: Outcome) -> Result:
    analysis, answer = compiled.analysis, outcome.answer
    goal = analysis.ledger.goal
    timestamps, zone = _timestamps(analysis.clock)
    return Result(
        status=outcome.status,
        objective=known(answer.objective) if answer and goal else None,
        bound=known(outcome.bound) if goal else None,
        gap=known(outcome.gap),
        proof=answer.proof if answer else None,
        causal=bool(answer and answer.is_causal),
        iterations=outcome.iterations,
        seconds=round(outcome.seconds, 3),
        reason=outcome.reason,
        objective_unit=unit_text(goal.value.unit, analysis.currency) if goal else "",
        timestamps=timestamps,
        zone=zone,
        values=named_values(analysis, answer.values) if answer else {},
        diagnostics=outcome.diagnostics,
    )


def _timestamps(clock: Clock | None) -> tuple[list[str] | None, str | None]:
    anchor = clock.placed() if clock else None
    if clock is None or anchor is None:
        return None, None
    moments = [
        datetime.fromtimestamp(start, anchor.zone or UTC) for start in clock.edges(anchor.seconds)[:-1]
    ]
    stamps = [(moment if anchor.zone else moment.replace(tzinfo=None)).isoformat() for moment in moments]
    return stamps, None if anchor.zone is None else str(anchor.zone)
