"""What a solve is asked for, how it is going, and how it ended."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

from memgdsl.diagnostics import Diagnostic, Label

if TYPE_CHECKING:
    from memgdsl.matrices import Floats
    from memgdsl.robust.rule import Rule

Status = Literal["optimal", "robust", "unproved", "stopped", "infeasible", "unbounded"]
METHODS = ("auto", "ccg", "affine", "static")
SUBPROBLEMS = ("auto", "kkt", "dual")


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    subproblem: str = "auto"
    causal: bool = False
    gap: float | None = None
    time_limit: float = 600.0
    solver: str = "highs"


@dataclass(frozen=True)
class Progress:
    """The state of a running solve. `objective` is the best proved so far."""

    activity: str
    iterations: int
    seconds: float
    objective: float | None
    bound: float | None
    gap: float | None


@dataclass(frozen=True)
class Limit:
    """A row or a bound that holds the objective back, with its price."""

    label: Label
    step: int
    weight: float


@dataclass(frozen=True)
class Answer:
    """A value for every column of the problem, in the worst scenario found."""

    objective: float
    values: Floats
    # How it was shown to hold for every scenario, if it was.
    proof: str | None = None
    is_causal: bool = False
    rule: Rule | None = None
    limits: tuple[Limit, ...] = ()


@dataclass(frozen=True)
class State:
    """What a solve has found so far, and what its methods have noted for going on from there."""

    proved: Answer | None
    bound: float | None
    bound_is_causal: bool
    iterations: int
    history: tuple[Progress, ...]
    notes: dict[str, Floats]


@dataclass(frozen=True)
class Outcome:
    status: Status
    answer: Answer | None
    bound: float | None
    gap: float | None
    iterations: int
    seconds: float
    # Why the solve ended, in a few words.
    reason: str
    diagnostics: tuple[Diagnostic, ...] = ()
    bound_is_causal: bool = False
    history: tuple[Progress, ...] = ()


def relative_gap(objective: float, bound: float, negligible: float) -> float:
    """The distance to the bound, as a share of the objective."""
    distance = abs(objective - bound)
    if distance <= negligible:
        return 0.0
    return distance / abs(objective) if objective else math.inf
