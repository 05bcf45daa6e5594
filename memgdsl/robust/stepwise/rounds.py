"""Runs two jobs at a time, one on each core.

The two meet after each round, and neither reads what the other finds within one. So the answer does not depend on
which is faster.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from memgdsl.robust.deadline import side_by_side
from memgdsl.robust.memory import give_back_memory
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.ladder import Ladder, Trial

Job = Callable[[Attempts], object]


def rest(_: Attempts) -> None:
    """The job of a core that has none."""


class Rounds:
    def __init__(self, ladder: Ladder) -> None:
        self.ladder, self.board, self.deadline = ladder, ladder.board, ladder.deadline
        self.trials: list[Trial] = []
        # The bound that would meet the gap, as it stood when this round began.
        self.closing_bound = self.board.closing_bound

    @property
    def best(self) -> Trial | None:
        return Attempts(self.ladder, self.trials, None).best

    def meet(self) -> None:
        give_back_memory()
        self.closing_bound = self.board.closing_bound

    def run(self, one: Job, other: Job) -> None:
        if not self.board.is_done:
            self.deadline.check()
            self.meet()
            sides = [Attempts(self.ladder, self.trials, self.board.bound) for _ in range(2)]
            side_by_side(partial(one, sides[0]), partial(other, sides[1]))
            self.trials = [*self.trials, *sides[0].fresh, *sides[1].fresh]
