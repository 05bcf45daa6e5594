"""Checks a rule against the original rows, with none of the code that found it.

Under a rule each row is a sum of functions of single uncertain values. Its greatest value over the set is
found block by block: at the ends and knots of a lone column, by dynamic programming along a chain, and by a
linear program elsewhere. A table's share is found over its rounded paths. Where that is not exact it is an
upper limit, so a pass is always a proof.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.diagnostics import Label
from memgdsl.matrices import (
    Floats,
    Ints,
    Matrix,
    Problem,
    Rows,
    Stage,
    diagonal,
    entries,
    filled,
    from_entries,
    greatest_by,
    picking,
    stacked,
)
from memgdsl.robust import scaling
from memgdsl.robust.chains import Chain, chains_in
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.rule import Rule
from memgdsl.robust.sets import Polytope
from memgdsl.robust.table_check import covers, greatest_over_paths
from memgdsl.robust.two_stage import one_sided

# A row may be exceeded by this share of the typical size of its largest term.
RELATIVE_TOLERANCE = 1e-6
_LONGEST_WINDOW = 5


@dataclass(frozen=True)
class Check:
    # The worst value of the objective over the set, in the model's own sense.
    objective: float
    rows_checked: int
    # The largest excess of any row over its limit, as a share of the row's size.
    largest_excess: float
    is_causal: bool
    faults: tuple[Label, ...]

    @property
    def holds(self) -> bool:
        return not self.faults


def set_of(problem: Problem, values: Floats) -> Polytope:
    """The uncertainty set for the first stage in `values`."""
    columns, uncertain = problem.columns, problem.columns.of(Stage.UNCERTAIN)
    matrix, limit, label = one_sided(problem.rows.take(np.flatnonzero(problem.rows.shapes_set)))
    limit = limit - matrix @ np.where(columns.stage == Stage.FIRST, values[: len(columns)], 0)
    return Polytope(columns.take(uncertain), matrix[:, uncertain], limit, label)


def check_rule(problem: Problem, rule: Rule, deadline: Deadline) -> Check:
    columns, count = problem.columns, len(problem.columns)
    scenarios = set_of(problem, rule.constant).boxed(deadline)
    rows = _all_rows(problem)
    matrix, limit, label = one_sided(rows)
    source = np.concatenate([np.flatnonzero(np.isfinite(rows.high)), np.flatnonzero(np.isfinite(rows.low))])
    objective = Matrix(problem.objective.sign * problem.objective.cost[None, :])
    constant, gains, watched, knot = _in_features(problem, rule)
    enveloped = _with_envelopes(stacked([matrix, objective]), np.append(source, -1), rule, count)
    worst, on_features, uncovered = enveloped @ constant, Matrix(enveloped @ gains), []
    if table := rule.table:
        signal = np.searchsorted(columns.of(Stage.UNCERTAIN), table.signal)
        on_entries = Matrix(enveloped @ (diagonal(_is_ruled(problem, rule)) @ table.entries))
        worst += greatest_over_paths(table, on_entries, on_features[:, signal], deadline)
        on_features = Matrix(on_features @ diagonal(1.0 * ~np.isin(np.arange(len(watched)), signal)))
        uncovered = [] if covers(table, signal, scenarios) else [columns.label(int(table.signal[0]))]
    worst += _greatest(on_features, watched, knot, scenarios, deadline)
    scaled = scaling.with_scaled_columns(replace(problem, rows=rows), scaling.column_scales(problem))
    excess = (worst[:-1] - limit) / (scaling.TYPICAL * scaling.row_sizes(scaled)[source])
    faults = [
        label(int(row))
        for row in np.argsort(-np.nan_to_num(excess, nan=np.inf))[:10]
        if not excess[row] <= RELATIVE_TOLERANCE
    ]
    faults += [columns.label(int(column)) for column in _misruled(problem, rule)[:10]] + uncovered
    value = problem.objective.sign * float(worst[-1]) + problem.objective.constant
    return Check(value, len(limit), float(excess.max(initial=0)), _is_causal(problem, rule), tuple(faults))


def _all_rows(problem: Problem) -> Rows:
    """The rows under their own numbers, then the bounds of the decisions."""
    columns, rows = problem.columns, problem.rows
    shapes = rows.shapes_set & (abs(rows.matrix) @ (columns.stage == Stage.UNCERTAIN) > 0)
    held = replace(rows, low=np.where(shapes, -np.inf, rows.low), high=np.where(shapes, np.inf, rows.high))
    own = np.flatnonzero((columns.stage == Stage.FIRST) | (columns.stage == Stage.RECOURSE))
    bounds = Rows(
        picking(own, len(columns)),
        columns.low[own],
        columns.high[own],
        own < 0,
        lambda i: columns.label(int(own[i])),
    )
    return held.followed_by(bounds)


def _is_ruled(problem: Problem, rule: Rule) -> Floats:
    """One for each decision and each upper limit, and zero for the columns that the scenario gives."""
    is_ruled = np.ones(len(rule.constant))
    is_ruled[problem.columns.of(Stage.UNCERTAIN)] = is_ruled[problem.columns.of(Stage.PRODUCT)] = 0
    return is_ruled


def _in_features(problem: Problem, rule: Rule) -> tuple[Floats, Matrix, Ints, Floats]:
    """Every column as a function of the features, which here start with the uncertain columns themselves."""
    columns, uncertain, products = (
        problem.columns,
        problem.columns.of(Stage.UNCERTAIN),
        problem.columns.of(Stage.PRODUCT),
    )
    is_ruled = _is_ruled(problem, rule)
    width, (factor, decision) = len(uncertain) + len(rule.watched), columns.factors[products].T
    own = from_entries(
        np.concatenate([uncertain, products]),
        np.searchsorted(uncertain, np.concatenate([uncertain, factor])),
        np.concatenate([np.ones(len(uncertain)), rule.constant[decision]]),
        (len(is_ruled), width),
    )
    watched = np.searchsorted(uncertain, rule.watched)
    feature = np.where(np.isneginf(rule.knot), watched, len(uncertain) + np.arange(len(watched)))
    gains = Matrix(own + diagonal(is_ruled) @ rule.gains @ picking(feature, width))
    knot = np.concatenate([np.full(len(uncertain), -np.inf), rule.knot])
    return rule.constant * is_ruled, gains, np.concatenate([np.arange(len(uncertain)), watched]), knot


def _with_envelopes(matrix: Matrix, source: Ints, rule: Rule, count: int) -> Matrix:
    """Read each carried column at the limit that is worse for the row.

    In its own defining row it is read at the other limit, which is what makes that limit hold.
    """
    row, column, value = entries(matrix)
    upper, defining = np.arange(count), np.full(count, -2)
    upper[rule.carried], defining[rule.carried] = count + np.arange(len(rule.carried)), rule.carried_by
    takes_upper = (value > 0) != (defining[column] == source[row])
    return from_entries(
        row, np.where(takes_upper, upper[column], column), value, (matrix.shape[0], len(rule.constant))
    )


def _misruled(problem: Problem, rule: Rule) -> Ints:
    """Columns whose rule is not of a kind that they may have."""
    columns, rows, count = problem.columns, problem.rows, len(problem.columns)
    is_decision = (columns.stage == Stage.FIRST) | (columns.stage == Stage.RECOURSE)
    must_be_fixed, constant = (columns.stage == Stage.FIRST) | columns.integer, rule.constant[:count]
    wrong = is_decision & must_be_fixed & (filled(rule.on_features)[:count] > 0)
    wrong |= is_decision & columns.integer & ~(np.abs(constant - np.round(constant)) <= 1e-9)
    row, column, _ = entries(rows.matrix[rule.carried_by])
    is_own = column == rule.carried[row]
    is_loop = (
        ~is_own & np.isin(column, rule.carried) & (columns.step[column] >= columns.step[rule.carried[row]])
    )
    is_defined = (np.bincount(row, is_own, len(rule.carried)) == 1) & (
        np.bincount(row, is_loop, len(rule.carried)) == 0
    )
    is_defined &= (rows.low == rows.high)[rule.carried_by] & ~rows.shapes_set[rule.carried_by]
    is_defined &= (np.bincount(rule.carried, minlength=count) == 1)[rule.carried]
    wrong[rule.carried] |= ~is_defined | must_be_fixed[rule.carried] | ~is_decision[rule.carried]
    return np.flatnonzero(wrong)


def _is_causal(problem: Problem, rule: Rule) -> bool:
    columns, count = problem.columns, len(problem.columns)
    row, feature, _ = entries(rule.on_features[:count])
    step = columns.step[rule.watched]
    if table := rule.table:
        step = np.append(step, np.repeat(np.maximum.accumulate(columns.step[table.signal]), table.cells))
    is_ruled = (columns.stage[row] == Stage.RECOURSE) & ~np.isin(row, rule.carried)
    knows = columns.knows_until
    carried, column, _ = entries(problem.rows.matrix[rule.carried_by])
    return bool(
        (step[feature] <= knows[row])[is_ruled].all()
        and (knows[column] <= knows[rule.carried[carried]]).all()
    )


def _greatest(gains: Matrix, watched: Ints, knot: Floats, scenarios: Polytope, deadline: Deadline) -> Floats:
    """An upper limit on each row of `gains @ features` over the set."""
    most, is_left = np.zeros(gains.shape[0]), np.ones(len(scenarios.columns), dtype=bool)
    for chain in chains_in(scenarios):
        is_left[chain.columns] = False
        own = np.flatnonzero(np.isin(watched, chain.columns))
        place = np.full(len(is_left), -1)
        place[chain.columns] = np.arange(len(chain.columns))
        most += _along_chain(
            gains[:, own], place[watched[own]], knot[own], chain, scenarios.part(chain.columns), deadline
        )
    bent = np.isin(watched, watched[np.isfinite(knot)])
    alone, straight = np.flatnonzero(is_left[watched] & bent), np.flatnonzero(is_left[watched] & ~bent)
    most += _column_by_column(
        gains[:, alone], watched[alone], knot[alone], scenarios.columns.low, scenarios.columns.high
    )
    return most + scenarios.support(
        Matrix(gains[:, straight] @ picking(watched[straight], len(is_left))), deadline
    )


def _column_by_column(gains: Matrix, watched: Ints, knot: Floats, low: Floats, high: Floats) -> Floats:
    most, by_feature = np.zeros(gains.shape[0]), gains.tocsc()
    for column in np.unique(watched):
        own = np.flatnonzero(watched == column)
        part = by_feature[:, own]
        rows = np.unique(part.indices)
        points = np.clip(np.append(knot[own], [-np.inf, np.inf]), low[column], high[column])
        most[rows] += (Matrix(part)[rows] @ np.maximum(points, knot[own, None])).max(axis=1)
    return most


def _along_chain(
    gains: Matrix, place: Ints, knot: Floats, chain: Chain, block: Polytope, deadline: Deadline
) -> Floats:
    height, length = gains.shape[0], len(chain.columns)
    row, feature, _ = entries(gains)
    first, last = (
        -greatest_by(row, -place[feature], height, -length),
        greatest_by(row, place[feature], height, -1),
    )
    is_long, is_bent = (
        last - first >= _LONGEST_WINDOW,
        np.bincount(row, np.isfinite(knot[feature]), height) > 0,
    )
    most = np.zeros(height)
    rows = np.flatnonzero(is_long & is_bent)
    most[rows] = _column_by_column(gains[rows], place, knot, chain.low, chain.high)
    rows = np.flatnonzero(is_long & ~is_bent)
    most[rows] = block.support(Matrix(gains[rows] @ picking(place, length)), deadline)
    window = np.where(~is_long & (last >= 0), first * length + last, -1).astype(np.int64)
    for code in np.unique(window[window >= 0]):
        deadline.check()
        rows, places = np.flatnonzero(window == code), range(code // length, code % length + 1)
        most[rows] = _over_window(
            gains[rows], [np.flatnonzero(place == i) for i in places], knot, chain, places
        )
    return most


def _over_window(gains: Matrix, features: list[Ints], knot: Floats, chain: Chain, places: range) -> Floats:
    """At a peak, each value is at a knot or a limit, or is a run of full-rate moves away from one."""
    anchors = [
        np.clip(np.append(knot[own], [-np.inf, np.inf]), chain.low[i], chain.high[i])
        for own, i in zip(features, places, strict=True)
    ]
    ahead, behind = list(anchors), list(anchors)
    for k, i in enumerate(places[:-1]):
        ahead[k + 1] = np.concatenate([anchors[k + 1], ahead[k] + chain.rise[i], ahead[k] - chain.fall[i]])
    for k, i in reversed(list(enumerate(places[:-1]))):
        behind[k] = np.concatenate([anchors[k], behind[k + 1] - chain.rise[i], behind[k + 1] + chain.fall[i]])
    slack = 1e-10 * float(np.abs([chain.low, chain.high]).max()) + 1e-300
    best, earlier = np.zeros((gains.shape[0], 1)), np.zeros(0)
    for k, i in enumerate(places):
        grid = np.unique(np.clip(np.concatenate([ahead[k], behind[k]]), chain.low[i], chain.high[i]))
        if k:
            starts = np.searchsorted(earlier, grid - chain.rise[i - 1] - slack)
            ends = np.searchsorted(earlier, grid + chain.fall[i - 1] + slack, side="right")
            best = np.column_stack(
                [best[:, a:b].max(axis=1, initial=-np.inf) for a, b in zip(starts, ends, strict=True)]
            )
        best, earlier = best + gains[:, features[k]] @ np.maximum(grid, knot[features[k], None]), grid
    return np.asarray(best.max(axis=1))
