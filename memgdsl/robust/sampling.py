"""Draws scenarios from a set, and tries a fixed first stage on each with one warm solver."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from memgdsl.diagnostics import OptionError
from memgdsl.matrices import Floats, Ints, Problem, Stage, filled
from memgdsl.robust import scaling
from memgdsl.robust.chains import Chain, chains_in
from memgdsl.robust.checked import solve_checked
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import WARM, Program
from memgdsl.robust.rule import Rule
from memgdsl.robust.sets import Polytope
from memgdsl.robust.verification import set_of


class Sampler:
    """Even samples are extreme, and odd ones lie inside. Each depends only on the seed and its own number."""

    def __init__(self, scenarios: Polytope, seed: int) -> None:
        self._set, self._seed = scenarios.boxed(Deadline()), seed
        self._chains = chains_in(self._set)
        in_chain = np.isin(
            np.arange(len(self._set.columns)), [i for chain in self._chains for i in chain.columns]
        )
        self._linked = np.flatnonzero(self._set.is_linked & ~in_chain)
        self._rest = self._set.part(self._linked)

    def __call__(self, number: int) -> Floats:
        chance, columns, is_extreme = (
            np.random.default_rng([self._seed, number]),
            self._set.columns,
            number % 2 == 0,
        )
        count, width = len(columns), columns.high - columns.low
        # Independent draws would average out, and never reach the corners where all errors lean one way.
        lean = chance.beta(0.3, 0.3)
        place = 1.0 * (chance.random(count) < lean) if is_extreme else chance.random(count)
        whole = np.minimum(columns.low + np.floor(place * (width + 1)), columns.high)
        values = np.where(columns.integer, whole, columns.low + place * width)
        for chain in self._chains:
            values[chain.columns] = _walk(chain, _targets(chain, chance) if is_extreme else None, chance)
        if self._linked.size:
            weights = (
                np.ones(1) if is_extreme or self._rest.columns.integer.any() else chance.dirichlet(np.ones(3))
            )
            directions = (chance.random((len(weights), len(self._linked))) - 1 + lean) / np.maximum(
                width[self._linked], 1e-12
            )
            values[self._linked] = weights @ np.array(
                [self._rest.furthest(one, Deadline()) for one in directions]
            )
        return values


def _targets(chain: Chain, chance: np.random.Generator) -> Floats:
    """The ends of the range in turn: a square wave, or runs of random lengths."""
    count = len(chain.columns)
    length = int(np.exp(chance.uniform(0, np.log(2 * count))))
    turns = (
        (np.arange(count) + chance.integers(length)) // length
        if chance.random() < 0.5
        else np.cumsum(chance.random(count) < 1 / length)
    )
    return np.where((turns + chance.integers(2)) % 2, chain.high, chain.low)


def _walk(chain: Chain, targets: Floats | None, chance: np.random.Generator) -> Floats:
    path, low, high = np.zeros(len(chain.columns)), chain.low[0], chain.high[0]
    for i in range(len(path)):
        if i:
            low, high = (
                max(chain.low[i], path[i - 1] - chain.fall[i - 1]),
                min(chain.high[i], path[i - 1] + chain.rise[i - 1]),
            )
        path[i] = low + chance.random() * (high - low) if targets is None else min(max(targets[i], low), high)
    return path


@dataclass(frozen=True)
class Tryout:
    """`held` has the first stage, and NaN for every column that is left to each scenario."""

    problem: Problem
    held: Floats
    # What the recourse minimises.
    cost: Floats
    seed: int

    def run(self, numbers: range) -> list[tuple[bool, Floats]]:
        """For each sample: whether it has a recourse, and every column. The recourse sees the whole scenario."""
        problem, columns = self.problem, self.problem.columns
        uncertain, is_open = columns.of(Stage.UNCERTAIN), np.isnan(self.held)
        free = np.flatnonzero(is_open & np.isin(columns.stage, (Stage.FIRST, Stage.RECOURSE)))
        scales = scaling.column_scales(problem)
        rows = scaling.with_scaled_rows(scaling.with_scaled_columns(problem, scales)).rows
        rows = rows.take(np.flatnonzero(~rows.shapes_set))
        live: Ints = np.flatnonzero(filled(rows.matrix[:, free]))
        cost, is_whole = (self.cost * scales)[free], columns.integer[free]
        # A proved answer may pass a row by a millionth of a typical value, which is no failure.
        program = Program(
            **({} if is_whole.any() else WARM),
            primal_feasibility_tolerance=1e-4,
            mip_feasibility_tolerance=1e-6,
        )
        low, high = (limit[free] / scales[free] for limit in (columns.low, columns.high))
        own = program.add_columns(
            len(free), low, high, cost / max(np.abs(cost).max(initial=0), 1e-300), is_whole
        )
        program.add_rows([(rows.matrix[live][:, free], own)])
        sampler, found = Sampler(set_of(problem, np.nan_to_num(self.held)), self.seed), []
        for number in numbers:
            values = np.nan_to_num(self.held)
            values[uncertain] = sampler(number)
            values = columns.with_products(values)
            moved = rows.matrix @ (values / scales)
            is_broken = np.maximum(rows.low - moved, moved - rows.high) > 10 * scaling.TOLERANCE
            is_broken[live] = False
            program.set_limits(np.arange(len(live)), (rows.low - moved)[live], (rows.high - moved)[live])
            solution = solve_checked(program, Deadline())
            if solution.status == "unbounded":
                raise OptionError("in one scenario the recourse can improve its objective without end")
            values[free] = solution.values * scales[free] if solution.has_values else np.nan
            found.append((solution.has_values and not is_broken.any(), values))
        return found

    def follow(self, rule: Rule, numbers: range) -> list[tuple[bool, Floats]]:
        """The same, with the recourse that a rule gives."""
        problem, columns, rows = self.problem, self.problem.columns, self.problem.rows
        sampler, found = Sampler(set_of(problem, np.nan_to_num(self.held)), self.seed), []
        for number in numbers:
            scenario = np.zeros(len(columns))
            scenario[columns.of(Stage.UNCERTAIN)] = sampler(number)
            values = rule.values(problem, scenario)
            level, slack = rows.matrix @ values, 1e-5 * (1 + abs(rows.matrix) @ np.abs(values))
            holds = (rows.shapes_set | (np.maximum(rows.low - level, level - rows.high) <= slack)).all()
            holds &= (
                np.maximum(columns.low - values, values - columns.high) <= 1e-5 * (1 + np.abs(values))
            ).all()
            found.append((bool(holds), values))
        return found
