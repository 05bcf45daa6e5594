"""Tests a saved first stage on sampled scenarios."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from memgdsl.api import StrPath, settings_of
from memgdsl.diagnostics import Diagnostic, MemgError, OptionError, did_you_mean
from memgdsl.lowering.compiled import Compiled
from memgdsl.lowering.definitions import with_exact_stand_ins
from memgdsl.matrices import Floats, Stage
from memgdsl.results.named_values import NamedValue, known, named_values, unit_text
from memgdsl.results.recompiling import columns_from, recompiled
from memgdsl.results.result import FORMAT, Result
from memgdsl.results.store import open_result
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.sampling import Tryout
from memgdsl.robust.strategy import check_set
from memgdsl.robust.verification import set_of
from memgdsl.semantics.values import Quantity
from memgdsl.studies.workers import completed

# Each batch starts a solver of its own, so the figures do not depend on who runs which.
_BATCH = 50


@dataclass(frozen=True)
class Statistic:
    """Over the samples that did not fail. `worst` is `min` if the objective gains from more of it, else `max`."""

    unit: str
    mean: float | None
    worst: float | None
    min: float | None
    max: float | None


@dataclass(frozen=True)
class Evaluation:
    samples: int
    # The samples in which no recourse keeps every row.
    failed: int
    seed: int
    objective: Statistic | None
    # For each scalar `let`.
    values: dict[str, Statistic]
    # The uncertain values of the first sample that failed.
    first_failure: dict[str, NamedValue] | None

    def to_dict(self) -> dict[str, Any]:
        failure = {name: value.to_dict() for name, value in (self.first_failure or {}).items()}
        return {
            "format": FORMAT,
            "samples": self.samples,
            "failed": self.failed,
            "seed": self.seed,
            "objective": self.objective and asdict(self.objective),
            "values": {name: asdict(value) for name, value in self.values.items()},
            "first_failure": failure if self.failed else None,
        }


def evaluate(
    result: Result | StrPath,
    *,
    samples: int = 200,
    seed: int = 0,
    set: Mapping[str, object] | Iterable[str] = (),
    minimize: str | None = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> Evaluation:
    """Hold a result's first stage, and find the best recourse in sampled scenarios, half of them extreme.

    `set` changes the model first, as for wider errors. `minimize` names a scalar `let` for the recourse to
    minimise in place of the objective. `progress` is given the samples done, and their number.
    """
    if samples < 1 or seed < 0:
        raise OptionError("`--samples` must be at least 1, and `--seed` at least 0")
    result = result if isinstance(result, Result) else open_result(result)
    compiled = recompiled(result, settings_of(set), nominal=False)
    held, lets = _first_stage(result, compiled), _scalar_lets(compiled)
    cost = _cost(compiled, lets, minimize)
    tryout = Tryout(compiled.problem, held, cost, seed)
    batches = (range(start, min(start + _BATCH, samples)) for start in range(0, samples, _BATCH))
    job = partial(_by_rule, result, tryout) if compiled.problem.columns.delay.any() else tryout.run
    goal, done, failures = compiled.analysis.ledger.goal, 0, dict[int, Floats]()
    figures, watched = (
        np.full((samples, len(lets) + 1), np.nan),
        [*lets.values(), *([goal.value] if goal else [])],
    )
    for numbers, found in completed(
        ((numbers, partial(job, numbers)) for numbers in batches), jobs, scheduler
    ):
        if isinstance(found, MemgError):
            raise found
        for number, (holds, values) in zip(numbers, found, strict=True):
            if holds:
                exact = with_exact_stand_ins(compiled.analysis.ledger, values)
                figures[number, : len(watched)] = [_in_unit(one, exact) for one in watched]
            else:
                failures[number] = values if number < min(failures, default=samples) else np.zeros(0)
        done += len(numbers)
        if progress:
            progress(done, samples)
    statistics = [_statistic(one, figures[:, i], cost, compiled) for i, one in enumerate(watched)]
    failure = named_values(compiled.analysis, np.nan_to_num(failures[min(failures)])) if failures else None
    return Evaluation(
        samples,
        len(failures),
        seed,
        _with_worst(statistics[-1], goal.sign > 0) if goal else None,
        dict(zip(lets, statistics, strict=False)),
        failure and {name: value for name, value in failure.items() if value.kind == "uncertain"},
    )


def _first_stage(result: Result, compiled: Compiled) -> Floats:
    if not result.values:
        raise OptionError(f"this result is `{result.status}`, so it has no first stage to evaluate")
    ledger, problem = compiled.analysis.ledger, compiled.problem
    held = columns_from(result.values, compiled, ["decide"])
    for block in (block for block in ledger.column_blocks if block.kind == "decide"):
        for column in block.columns[np.isnan(held[block.columns])][:1].tolist():
            label = ledger.label(column)
            raise OptionError(
                Diagnostic(
                    f"the result has no value for `{label.name}`", label.span, "`--set` cannot add decisions"
                )
            )
    stand_ins = np.concatenate(
        [np.zeros(0, dtype=np.int64), *(one.block.columns for one in ledger.definitions)]
    )
    own = stand_ins[
        (problem.columns.stage[stand_ins] == Stage.FIRST)
        & (problem.columns.low < problem.columns.high)[stand_ins]
    ]
    held[own] = with_exact_stand_ins(ledger, np.nan_to_num(held))[own]
    slack = 1e-6 * (1 + np.abs(held))
    for column in np.flatnonzero(
        (held < problem.columns.low - slack) | (held > problem.columns.high + slack)
    )[:1].tolist():
        label = ledger.label(column)
        raise OptionError(
            Diagnostic(f"the saved `{label.name}` is outside its range in the changed model", label.span)
        )
    check_set(problem, Deadline())
    if not set_of(problem, np.nan_to_num(held)).is_occupied(Deadline()):
        raise OptionError("with the saved first stage, the uncertainty set is empty")
    return held


def _scalar_lets(compiled: Compiled) -> dict[str, Quantity]:
    reports = sorted(compiled.analysis.ledger.reports, key=lambda one: len(one.origin.layout.path))
    return {
        one.origin.layout.name: one.value
        for one in reports
        if one.kind == "let" and not one.origin.layout.axes and isinstance(one.value, Quantity)
    }


def _cost(compiled: Compiled, lets: dict[str, Quantity], minimize: str | None) -> Floats:
    objective, ledger = compiled.problem.objective, compiled.analysis.ledger
    if minimize is None:
        return objective.sign * objective.cost
    if minimize not in lets:
        raise OptionError(
            Diagnostic(f"`{minimize}` is not a scalar `let` of the model", hint=did_you_mean(minimize, lets))
        )
    terms = lets[minimize].terms
    # The rows that define a stand-in were written for the model's own uses of it.
    if any(np.isin(one.block.columns, terms.column).any() for one in ledger.definitions):
        raise OptionError(
            f"`--minimize` cannot take `{minimize}`, which has `abs`, `min`, `max` or `piecewise` of a variable"
        )
    return np.bincount(terms.column, terms.coefficient, ledger.size).astype(float)


def _by_rule(result: Result, tryout: Tryout, numbers: range) -> list[tuple[bool, Floats]]:
    if result._proof is None or len(result._proof.problem.columns) != len(tryout.problem.columns):
        raise OptionError(
            "a model with a `delay` is evaluated by its saved rule, and there is none that fits"
        )
    return tryout.follow(result._proof.rule, numbers)


def _in_unit(value: Quantity, solution: Floats) -> float:
    return float((value.at(solution) - value.unit.zero * value.weights)[0] / value.unit.scale)


def _statistic(value: Quantity, figures: Floats, cost: Floats, compiled: Compiled) -> Statistic:
    present, unit = figures[~np.isnan(figures)], unit_text(value.unit, compiled.analysis.currency)
    if not present.size:
        return Statistic(unit, None, None, None, None)
    statistic = Statistic(unit, known(present.mean()), None, known(present.min()), known(present.max()))
    return _with_worst(statistic, bool(value.terms.coefficient @ cost[value.terms.column] >= 0))


def _with_worst(statistic: Statistic, is_cost: bool) -> Statistic:
    return replace(statistic, worst=statistic.max if is_cost else statistic.min)
