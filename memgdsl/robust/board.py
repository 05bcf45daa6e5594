"""The best answer and the best bound so far, which every method reports to."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from memgdsl.diagnostics import Diagnostic
from memgdsl.matrices import Floats
from memgdsl.robust.outcome import Answer, Options, Outcome, Progress, State, Status, relative_gap


@dataclass
class Board:
    """Objectives here are in the model's own units and sense."""

    options: Options
    sign: int
    wanted_gap: float
    # A difference in the objective that is no more than rounding.
    negligible: float = 0.0
    listener: Callable[[Progress], None] | None = None
    proved: Answer | None = None
    # The latest plan that no scenario tried has broken.
    candidate: Answer | None = None
    bound: float | None = None
    bound_is_causal: bool = False
    verdict: Status | None = None
    reason: str | None = None
    iterations: int = 0
    diagnostics: list[Diagnostic] = field(default_factory=list)
    activity: str = "starting"
    started: float = field(default_factory=time.monotonic)
    history: list[Progress] = field(default_factory=list)
    # What the methods want kept in a checkpoint, by name.
    notes: dict[str, Floats] = field(default_factory=dict)
    _lock: threading.Lock = field(default_factory=threading.Lock)

    def offer(self, answer: Answer) -> None:
        if answer.proof is None:
            self.candidate = answer
        with self._lock:
            if answer.proof is not None and self.would_improve(answer.objective):
                self.proved = answer
        self.tell()

    def would_improve(self, objective: float) -> bool:
        return self.proved is None or self.sign * objective < self.sign * self.proved.objective

    def raise_bound(self, bound: float, is_causal: bool = False) -> None:
        if math.isfinite(bound) and (self.bound is None or self.sign * bound > self.sign * self.bound):
            self.bound, self.bound_is_causal = bound, is_causal
            self.tell()

    def tell(self, activity: str | None = None) -> None:
        self.activity, objective = activity or self.activity, self.proved.objective if self.proved else None
        progress = Progress(
            self.activity, self.iterations, time.monotonic() - self.started, objective, self.bound, self.gap
        )
        with self._lock:
            latest = self.history[-1] if self.history else None
            if (objective, self.bound) != ((latest.objective, latest.bound) if latest else (None, None)):
                # A bound may move thousands of times, and a chart needs few of them.
                is_minor = (
                    latest is not None
                    and len(self.history) > 50
                    and progress.seconds < 1.02 * self.history[-2].seconds
                )
                self.history[len(self.history) - is_minor :] = [progress]
        if listener := self.listener:
            listener(progress)

    def state(self) -> State:
        return State(
            self.proved,
            self.bound,
            self.bound_is_causal,
            self.iterations,
            tuple(self.history),
            dict(self.notes),
        )

    def restore(self, state: State) -> None:
        self.proved, self.bound, self.bound_is_causal = state.proved, state.bound, state.bound_is_causal
        self.iterations, self.history, self.notes = state.iterations, list(state.history), dict(state.notes)
        self.started -= state.history[-1].seconds if state.history else 0

    def gap_to(self, bound: float) -> float | None:
        if self.proved is None or not math.isfinite(bound):
            return None
        is_past = self.sign * bound > self.sign * self.proved.objective
        return 0.0 if is_past else relative_gap(self.proved.objective, bound, self.negligible)

    def is_closed_by(self, bound: float) -> bool:
        gap = self.gap_to(bound)
        return gap is not None and gap <= self.wanted_gap

    def closes(self, objective: float, bound: float) -> bool:
        return (
            self.sign * bound > self.sign * objective
            or relative_gap(objective, bound, self.negligible) <= self.wanted_gap
        )

    @property
    def closing_bound(self) -> float:
        """A bound that would meet the gap."""
        if self.proved is None:
            return self.sign * math.inf
        return self.proved.objective - self.sign * 0.999 * self.wanted_gap * abs(self.proved.objective)

    @property
    def gap(self) -> float | None:
        return None if self.bound is None else self.gap_to(self.bound)

    @property
    def is_done(self) -> bool:
        return self.verdict is not None or (self.bound is not None and self.is_closed_by(self.bound))

    def outcome(self, cut_short: str | None) -> Outcome:
        seconds, notes = time.monotonic() - self.started, tuple(self.diagnostics)
        if self.verdict is not None:
            return Outcome(self.verdict, None, None, None, self.iterations, seconds, self.reason or "", notes)
        answer, bound = self.proved or self.candidate, self.bound
        if self.proved and bound is not None and self.sign * bound > self.sign * self.proved.objective:
            bound = self.proved.objective
        status: Status = (
            "optimal" if self.is_done else "robust" if self.proved else "unproved" if answer else "stopped"
        )
        reason = (
            "the gap is met" if self.is_done else cut_short or self.reason or "nothing more can be gained"
        )
        gap = self.gap if self.gap is None or math.isfinite(self.gap) else None
        return Outcome(
            status,
            answer,
            bound,
            gap,
            self.iterations,
            seconds,
            reason,
            notes,
            self.bound_is_causal,
            tuple(self.history),
        )
