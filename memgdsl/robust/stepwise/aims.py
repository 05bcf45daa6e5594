"""How far a search with whole values is to take the bound."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Aim:
    # A bound that would be good enough.
    cutoff: float
    # The search stops short of the best whole values by this share of their worth.
    margin: float
    nodes: int
    # Whether the search is worth making only if it can reach the cutoff.
    is_closing: bool = False
    # Whether a search on switches may go on to the stores' budgets, which take far longer than the rest.
    has_budgets: bool = True
    # After so many looks at those, it pauses.
    looks: float = np.inf

    def may_be_met(self, known: Iterable[float]) -> bool:
        """`known` are the objectives of whole values that earlier searches have met."""
        best = min(known, default=-np.inf)
        return not self.is_closing or best > self.cutoff + self.margin * abs(self.cutoff)
