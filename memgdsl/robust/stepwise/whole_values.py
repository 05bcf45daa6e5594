"""The whole values that rules are tried for. They are noted on the board, so that a resumed run need not search again."""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Floats
from memgdsl.robust.stepwise.attempts import Attempts
from memgdsl.robust.stepwise.guide import Guide
from memgdsl.robust.stepwise.ladder import Ladder

_FIRST, _BETTER, _LOCAL, _THRIFTY = "whole values", "better values", "local values", "thrifty values"
_NONE = np.zeros(0)


class WholeValues:
    """Each set of values is a plan in the original columns. The methods that take `Attempts` are jobs."""

    def __init__(self, guide: Guide, ladder: Ladder) -> None:
        self._guide, self._board, self._has_choice = guide, ladder.board, bool(ladder.whole.size)

    def first(self) -> Floats:
        """From a quick search, the best first."""
        if _FIRST not in self._board.notes:
            self._board.notes[_FIRST] = np.array(self._guide.whole_values(self._board.tell)[-2:])
        return self._board.notes[_FIRST][::-1]

    @property
    def better(self) -> Floats:
        """From the searches so far, the best first."""
        return self._board.notes.get(_BETTER, _NONE)

    @property
    def local(self) -> Floats:
        """From the local search."""
        return self._board.notes.get(_LOCAL, _NONE)

    def search_switches(self, _: Attempts) -> None:
        if _BETTER not in self._board.notes and self._has_choice:
            for values in self.first()[:1]:
                self._board.notes[_BETTER] = np.array(self._guide.better_values(values)[:2])

    def search_locally(self, _: Attempts) -> None:
        if _LOCAL not in self._board.notes and self._has_choice:
            self._board.notes[_LOCAL] = np.array(self._guide.local_values())

    def search_thriftily(self, _: Attempts) -> None:
        if _THRIFTY not in self._board.notes and self._has_choice:
            self._board.notes[_THRIFTY] = np.array(self._guide.thrifty_values()[:1])

    @property
    def thrifty(self) -> Floats:
        """From the search that counts the stores' energy."""
        return self._board.notes.get(_THRIFTY, _NONE)
