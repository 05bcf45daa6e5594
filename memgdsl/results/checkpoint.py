"""Keeps the state of a running solve in one file beside its result, so that another run can go on from it."""

from __future__ import annotations

import hashlib
import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from memgdsl.atomic import replaced_file
from memgdsl.diagnostics import Diagnostic, Label, OptionError, listed
from memgdsl.matrices import Problem
from memgdsl.results.arrays import opened_arrays, write_arrays
from memgdsl.results.proof import rule_arrays, rule_from
from memgdsl.results.result import FORMAT, SavedInputs
from memgdsl.robust.outcome import Answer, Limit, Options, Progress, State

CHECKPOINT = "checkpoint.npz"
_NOTE = "note_"


def fingerprint(inputs: SavedInputs, options: Options) -> dict[str, str]:
    """A digest of each thing that the answer rests on. The gap and the time limit may change."""
    parts = dict(inputs.files)
    parts |= {f"--{name}": json.dumps(inputs.about[name]).encode() for name in ("set", "case", "nominal")}
    parts |= {
        f"--{name}": str(getattr(options, name)).encode() for name in ("method", "subproblem", "causal")
    }
    parts |= {
        "the model": inputs.about["model"].encode(),
        "the frames": json.dumps(inputs.about["frames"]).encode(),
    }
    return {
        name.removeprefix("files/"): hashlib.sha256(content).hexdigest() for name, content in parts.items()
    }


def write_checkpoint(folder: Path, state: State, digests: dict[str, str]) -> None:
    answer, arrays = state.proved, dict[str, Any]({_NOTE + name: note for name, note in state.notes.items()})
    about: dict[str, Any] = {
        "format": FORMAT,
        "digests": digests,
        "history": [asdict(one) for one in state.history],
    }
    about |= {"bound": state.bound, "bound_is_causal": state.bound_is_causal, "iterations": state.iterations}
    if answer is not None:
        arrays |= {"values": answer.values, **(rule_arrays(answer.rule) if answer.rule else {})}
        limits = [(one.label.name, one.step, one.weight) for one in answer.limits]
        about["answer"] = {
            "objective": answer.objective,
            "proof": answer.proof,
            "is_causal": answer.is_causal,
            "limits": limits,
        }
    with replaced_file(folder / CHECKPOINT) as draft:
        write_arrays(draft, about, arrays)


def read_checkpoint(folder: Path, digests: dict[str, str], problem: Problem) -> State:
    file = folder / CHECKPOINT
    if not file.is_file():
        raise OptionError(
            Diagnostic(f"`{folder}` holds no checkpoint to resume from", hint="run without `--resume`")
        )
    with opened_arrays(file, "checkpoint") as (about, arrays):
        earlier = about["digests"]
        if changed := sorted(name for name in {*digests, *earlier} if digests.get(name) != earlier.get(name)):
            hint = "restore them, or run without `--resume` to start again"
            raise OptionError(
                Diagnostic(f"the inputs have changed since the checkpoint: {listed(changed)}", hint=hint)
            )
        notes = {name.removeprefix(_NOTE): note for name, note in arrays.items() if name.startswith(_NOTE)}
        history = tuple(Progress(**one) for one in about["history"])
        answer = _answer(about["answer"], arrays, problem) if "answer" in about else None
        return State(answer, about["bound"], about["bound_is_causal"], about["iterations"], history, notes)


def _answer(about: dict[str, Any], arrays: dict[str, Any], problem: Problem) -> Answer:
    if len(arrays["values"]) != len(problem.columns):
        raise ValueError("its answer does not fit the model")
    rule = rule_from(arrays, len(problem.columns)) if "rule_constant" in arrays else None
    limits = tuple(Limit(Label(name), step, weight) for name, step, weight in about["limits"])
    return Answer(about["objective"], arrays["values"], about["proof"], about["is_causal"], rule, limits)
