"""Puts the back end's outcome into the terms of the source."""

from __future__ import annotations

import os
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from memgdsl.diagnostics import Diagnostic
from memgdsl.lowering.compiled import Compiled
from memgdsl.lowering.definitions import with_exact_stand_ins
from memgdsl.resources import STDLIB
from memgdsl.results.binding import grouped, when
from memgdsl.results.expectations import unmet
from memgdsl.results.named_values import known, named_values, unit_text
from memgdsl.results.proof import Block, Proof
from memgdsl.results.result import Result, SavedInputs
from memgdsl.robust.outcome import Outcome
from memgdsl.robust.rule import Rule
from memgdsl.robust.solve import with_decision_steps
from memgdsl.semantics.clock import Clock


def build_result(compiled: Compiled, outcome: Outcome) -> Result:
    analysis, answer = compiled.analysis, outcome.answer
    goal = analysis.ledger.goal
    timestamps, zone = _timestamps(analysis.clock)
    warnings = unmet(analysis.ledger, with_exact_stand_ins(analysis.ledger, answer.values)) if answer else ()
    return Result(
        status=outcome.status,
        objective=known(answer.objective) if answer and goal else None,
        bound=known(outcome.bound) if goal else None,
        bound_is_causal=outcome.bound_is_causal,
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
        limits=grouped(answer.limits, timestamps) if answer else [],
        history=[
            {"seconds": round(one.seconds, 3), "objective": known(one.objective), "bound": known(one.bound)}
            for one in (outcome.history if goal else ())
        ],
        diagnostics=(*(_with_times(one, timestamps) for one in outcome.diagnostics), *warnings),
        _proof=_proof(compiled, answer.rule) if answer and answer.rule else None,
        _inputs=saved_inputs(compiled),
    )


def _with_times(fault: Diagnostic, timestamps: list[str] | None) -> Diagnostic:
    notes = [
        replace(note, message=f"{note.message}, at {when(list(note.steps), timestamps, with_date=True)}")
        if note.steps and timestamps
        else note
        for note in fault.notes
    ]
    return replace(fault, notes=tuple(notes))


def _timestamps(clock: Clock | None) -> tuple[list[str] | None, str | None]:
    anchor = clock.placed() if clock else None
    if clock is None or anchor is None:
        return None, None
    moments = [
        datetime.fromtimestamp(start, anchor.zone or UTC) for start in clock.edges(anchor.seconds)[:-1]
    ]
    stamps = [(moment if anchor.zone else moment.replace(tzinfo=None)).isoformat() for moment in moments]
    return stamps, None if anchor.zone is None else str(anchor.zone)


def _proof(compiled: Compiled, rule: Rule) -> Proof:
    ledger, clock = compiled.analysis.ledger, compiled.analysis.clock
    columns = [
        Block(one.origin.layout, one.start, unit_text(one.unit, compiled.analysis.currency), one.kind)
        for one in ledger.column_blocks
    ]
    starts = np.cumsum([0, *(len(one.limit) for one in ledger.row_blocks)]).tolist()
    rows = [Block(one.origin.layout, start) for one, start in zip(ledger.row_blocks, starts, strict=False)]
    return Proof(with_decision_steps(compiled.problem), rule, columns, rows, clock.seconds if clock else None)


def saved_inputs(compiled: Compiled) -> SavedInputs:
    """The user's files keep their places relative to each other, so the saved model runs as it is."""
    inputs = compiled.inputs
    folders = [Path(os.path.abspath(folder)) for folder in inputs.library_folders]
    model = Path(os.path.abspath(inputs.model))
    own = [path for path in compiled.files if path.parent != STDLIB or path == model]
    root = Path(os.path.commonpath([*(path.parent for path in own), *folders]))

    def stored(path: Path) -> str:
        return (
            "files" / path.relative_to(root) if path in own or path in folders else Path("stdlib", path.name)
        ).as_posix()

    about: dict[str, Any] = {
        "model": stored(model),
        "set": list(inputs.settings),
        "case": inputs.case,
        "nominal": inputs.nominal,
        "frames": inputs.frames,
        "path": [*map(stored, folders), "stdlib"],
        "absolute_paths": {
            text: stored(path) for text, path in compiled.program.absolute_paths.items() if path in own
        },
    }
    return SavedInputs(about, {stored(path): content for path, content in compiled.files.items()})
