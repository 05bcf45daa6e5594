"""The rules that one core has tried, on top of what was known when its round began."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from memgdsl.robust.outcome import Limit
from memgdsl.robust.stepwise.compact import Needed
from memgdsl.robust.stepwise.ladder import Design, Ladder, Trial
from memgdsl.robust.stepwise.sweeping import Sweep

# A rule program is not started with more rows than this in all, or for each step.
_MOST_ROWS, _MOST_ROWS_PER_STEP = 100_000, 3_500


@dataclass
class Attempts:
    ladder: Ladder
    earlier: list[Trial]
    # The bound that the last round ended with. A later one would depend on the other core's speed.
    bound: float | None
    fresh: list[Trial] = field(default_factory=list)

    @property
    def known(self) -> list[Trial]:
        return [*self.earlier, *self.fresh]

    @property
    def best(self) -> Trial | None:
        return min(
            (trial for trial in self.known if trial.worth < np.inf),
            key=lambda trial: trial.worth,
            default=None,
        )

    def without_tables(self) -> Attempts:
        """For the searches over rules with gains. What it tries is noted here too."""
        return replace(self, earlier=[one for one in self.earlier if not one.design.kind.grid])

    @property
    def is_settled(self) -> bool:
        best = self.best
        if best is None or self.bound is None:
            return False
        return self.ladder.board.closes(best.worth * best.design.held.objective_scale, self.bound)

    def at_once(self, design: Design, effort: float = 1.0) -> float:
        """The worth of the best rule. Where it fails at some steps, it is tried again with gains of their own there."""
        most = effort * min(_MOST_ROWS, _MOST_ROWS_PER_STEP * self.ladder.last)
        for _ in range(3):
            if self.is_settled:
                break
            self.fresh.append(
                trial := self.ladder.attempt(
                    design, Needed().union(*(one.needed for one in self.known)), most
                )
            )
            finer = design.kind.untied_around(trial.failing, 2)
            if finer == design.kind:
                return trial.worth
            design = replace(design, kind=finer)
        return np.inf

    def by_windows(self, design: Design, limits: tuple[Limit, ...]) -> bool | None:
        """Whether the design's own plan is proved, or None if the problem does not fall into windows."""
        earlier = next((one.swept for one in reversed(self.known) if one.swept), None)
        # A run that is resumed need not sweep again for what an earlier one settled.
        notes, note = self.ladder.board.notes, f"sweep {design.kind.bends} {np.abs(design.shape).sum():.6e}"
        trial = (
            Trial(design, float(notes[note][0]), swept=earlier or Sweep(None, {}))
            if note in notes
            else self.ladder.attempt_by_windows(design, earlier, limits)
        )
        notes |= {note: np.array([trial.worth])} if trial else {}
        self.fresh += [trial] if trial else []
        return None if trial is None else trial.worth < np.inf
