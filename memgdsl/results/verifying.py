"""Checks a saved result again: its rule against its model, and its stated figures against its rule."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from os import PathLike
from typing import Any

import numpy as np

from memgdsl.diagnostics import Diagnostic, MemgError, OptionError
from memgdsl.matrices import Problem
from memgdsl.results.proof import Proof
from memgdsl.results.recompiling import members_of, recompiled
from memgdsl.results.result import Result
from memgdsl.results.store import changed_files, open_result
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.solve import with_decision_steps
from memgdsl.robust.verification import RELATIVE_TOLERANCE, check_rule


@dataclass(frozen=True)
class Verification:
    """`faults` is empty if the saved first stage has a recourse in every scenario, as the result states."""

    faults: list[str]
    objective: float | None = None
    causal: bool = False
    rows_checked: int = 0
    # The largest excess of a row over its limit, and the most allowed, as shares of the row's size.
    largest_excess: float | None = None
    tolerance: float = RELATIVE_TOLERANCE

    @property
    def ok(self) -> bool:
        return not self.faults

    def to_dict(self) -> dict[str, Any]:
        return {"ok": self.ok, **asdict(self)}


def proof_of(result: Result, job: str) -> Proof:
    if result._proof is None:
        cause = (
            f"was proved by {result.proof}, which leaves no rule"
            if result.proof
            else f"is `{result.status}`, so it has no rule"
        )
        hint = result._advice("`--causal` or `--method affine`")
        raise OptionError(Diagnostic(f"this result {cause} to {job}", hint=hint))
    return result._proof


def verify(folder: str | PathLike[str]) -> Verification:
    """Check a saved proof with arithmetic that is independent of the search that found it."""
    result = open_result(folder)
    proof = proof_of(result, "verify")
    faults = [f"`{name}` has changed since it was saved" for name in changed_files(folder)]
    faults += _model_faults(result, proof.problem) + _value_faults(result, proof)
    try:
        with np.errstate(all="ignore"):
            check = check_rule(proof.problem, proof.rule, Deadline())
    except MemgError as error:
        return Verification([*faults, error.diagnostics[0].message])
    faults += [f"the rule breaks `{label.name}`" for label in check.faults]
    if result.objective is not None and not np.isclose(
        result.objective, check.objective, rtol=1e-6, atol=1e-9
    ):
        faults.append(
            f"the objective is given as {result.objective:.9g}, but the rule proves {check.objective:.9g}"
        )
    if result.causal and not check.is_causal:
        faults.append("the result is marked causal, but the rule uses later values")
    return Verification(faults, check.objective, check.is_causal, check.rows_checked, check.largest_excess)


def _value_faults(result: Result, proof: Proof) -> list[str]:
    faults = []
    for name, blocks in proof.column_of.items():
        for block in (block for block in blocks if block.kind == "decide" and len(block.layout)):
            value, ruled = result.values.get(name), proof.rule.constant[block.members]
            is_alike = value is not None and value.unit == block.unit and value.data.dtype.kind == "f"
            if not (
                value
                and is_alike
                and np.allclose(members_of(value, block.layout), ruled, rtol=1e-8, atol=1e-8)
            ):
                faults.append(f"`{name}` is not the value that the rule was proved for")
    return faults


def _model_faults(result: Result, stored: Problem) -> list[str]:
    """Compile the saved sources again, and compare them with the matrices that the rule is checked against."""
    try:
        problem = with_decision_steps(recompiled(result).problem)
    except MemgError as error:
        return [f"the saved model does not compile: {error}"]
    return [] if _are_alike(problem, stored) else ["the saved matrices are not those of the saved model"]


def _are_alike(one: Problem, other: Problem) -> bool:
    if one.rows.matrix.shape != other.rows.matrix.shape or one.objective.sign != other.objective.sign:
        return False
    pairs = [
        (getattr(one.columns, name), getattr(other.columns, name))
        for name in ("stage", "low", "high", "integer", "step", "delay", "factors")
    ]
    pairs += [(getattr(one.rows, name), getattr(other.rows, name)) for name in ("low", "high", "shapes_set")]
    pairs += [(one.objective.cost, other.objective.cost), (one.objective.constant, other.objective.constant)]
    difference = abs(one.rows.matrix - other.rows.matrix) - 1e-9 * abs(one.rows.matrix)
    return all(np.allclose(a, b, rtol=1e-9, atol=1e-9) for a, b in pairs) and not (difference.data > 0).any()
