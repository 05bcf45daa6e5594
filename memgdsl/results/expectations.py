"""Checks a model's `expect` statements on an answer."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from memgdsl.diagnostics import Diagnostic, listed
from memgdsl.matrices import Floats
from memgdsl.semantics.ledger import Ledger

# A relation may be off by this share of the size of its terms.
_TOLERANCE = 1e-5


def unmet(ledger: Ledger, exact: Floats) -> Iterator[Diagnostic]:
    for one in ledger.expectations:
        terms, gap = one.gap.terms, one.gap.at(exact)
        size = np.abs(one.gap.constant) + np.bincount(
            terms.row, np.abs(terms.coefficient * exact[terms.column]), len(gap)
        )
        excess = {"<=": gap, ">=": -gap, "==": np.abs(gap)}[one.sense]
        broken = np.flatnonzero(excess > _TOLERANCE * size + 1e-9 * one.gap.unit.scale)
        if broken.size:
            worst = f"{excess[broken].max() / one.gap.unit.scale:.4g} {one.gap.unit}".strip()
            names = listed(
                (one.origin.layout.label(i) for i in broken[np.argsort(-excess[broken])].tolist()), 3
            )
            yield Diagnostic(
                one.message, one.origin.span, f"it is off by up to {worst}, in {names}", one.notes, "warning"
            )
