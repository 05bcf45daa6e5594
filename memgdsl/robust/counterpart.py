"""The robust counterpart of a problem with no recourse: one linear program, by duality row by row.

A row holds over the set if and only if prices on the set's rows and bounds cover its uncertain
coefficients, at a total that fits under its limit (Ben-Tal and Nemirovski 1999). The set's integers are
relaxed, which is safe, and is exact where its vertices are whole.
"""

from __future__ import annotations

import numpy as np

from memgdsl.matrices import Ints, Matrix, diagonal, entries, from_entries, picking, transposed
from memgdsl.robust.program import Program
from memgdsl.robust.sets import Polytope, rows_for_each_owner
from memgdsl.robust.two_stage import TwoStage, names_of


def add_counterpart(program: Program, plan: Ints, stage: TwoStage, scenarios: Polytope) -> Ints:
    """Add the rows for a set with finite bounds, and give the row that stands for each original one."""
    low, width = scenarios.columns.low, scenarios.columns.high - scenarios.columns.low
    height, count = len(stage.limit), len(low)
    product_row, product, product_value = entries(stage.on_products)
    uncertain, decision = stage.factors[product].T
    varying = from_entries(product_row, uncertain, 1.0, (height, count))
    # A row whose coefficient on a lone column is a known number needs no prices for it.
    is_lone = ~scenarios.is_linked
    plain = Matrix(stage.on_uncertain @ diagonal(is_lone * 1.0))
    plain = Matrix(plain - plain.multiply(varying > 0))
    members = picking(scenarios.block, int(scenarios.block.max(initial=0)) + 1)
    touched = Matrix((abs(stage.on_uncertain - plain) + varying) @ members @ transposed(members))
    touched.sort_indices()
    row, column, _ = entries(touched)
    pair = np.searchsorted(row * count + column, product_row * count + uncertain)
    lifted, owner, set_row = rows_for_each_owner(scenarios, row, column)
    prices = program.add_columns(len(owner), 0, np.inf, names="set_price")
    bound_prices = program.add_columns(len(row), 0, np.inf, names="bound_price")
    covering = [
        (transposed(lifted), prices),
        (diagonal(np.ones(len(row))), bound_prices),
        (from_entries(pair, decision, -product_value, (len(row), len(plan))), plan),
    ]
    known = np.asarray(stage.on_uncertain[row, column]) if len(row) else np.zeros(0)
    program.add_rows(covering, low=known, names="cover")
    room = scenarios.limit - scenarios.matrix @ low
    totals = [
        (stage.on_first_at(low), plan),
        (transposed(picking(owner, height, room[set_row])), prices),
        (transposed(picking(row, height, width[column])), bound_prices),
    ]
    limit = stage.limit - stage.on_uncertain @ low - plain.maximum(0) @ width
    return program.add_rows(totals, high=limit, names=names_of(stage.label))
