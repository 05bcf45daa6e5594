"""Runs a proved rule one step at a time, on the values that are observed."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from memgdsl.diagnostics import Diagnostic, MemgError, OptionError, did_you_mean, listed
from memgdsl.layout import TIME
from memgdsl.matrices import Floats, Ints, Matrix, Stage, activity, diagonal, entries, filled, greatest_by
from memgdsl.results.named_values import NamedValue, rounded
from memgdsl.results.proof import Block, Proof
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Program
from memgdsl.robust.verification import set_of
from memgdsl.units import Unit, UnitError, parse_unit

# An observation may pass a limit by this share of its range, as a printed offer is rounded.
_SLACK = 5e-6


class OutsideSet(MemgError):
    """An observation that the result was not proved for. `excess` is in `unit`."""

    def __init__(self, step: int, limit: str, excess: float, unit: str) -> None:
        self.step, self.limit, self.excess, self.unit = step, limit, excess, unit
        size = f"{excess:.6g} {unit}".strip()
        super().__init__(
            Diagnostic(
                f"at step {step} the observations are outside the proved set: `{limit}` is passed by {size}"
            )
        )

    def __reduce__(self) -> tuple[type, tuple[int, str, float, str]]:
        return type(self), (self.step, self.limit, self.excess, self.unit)


def _without_step(block: Block) -> list[str]:
    """The names of a block's members as the source writes them, less the step."""
    layout, axis = block.layout, block.layout.step_axis
    if axis is not None:
        ends = np.cumsum([count for _, count in layout.path])
        owner = int(np.searchsorted(ends, axis, side="right"))
        path = tuple((name, count - (i == owner)) for i, (name, count) in enumerate(layout.path))
        layout = type(layout)(
            path, layout.axes[:axis] + layout.axes[axis + 1 :], np.delete(layout.positions, axis, axis=1)
        )
    return [layout.label(member) for member in range(len(layout))]


class Signals:
    """The uncertain values that can be observed, by every name that they go by."""

    def __init__(self, proof: Proof) -> None:
        self.columns: dict[str, list[int]] = {}
        self.units: dict[str, Unit] = {}
        self.is_timed: dict[str, bool] = {}
        for name, blocks in proof.column_of.items():
            for block in (block for block in blocks if block.kind == "uncertain"):
                for column, member in zip(block.members.tolist(), _without_step(block), strict=True):
                    keys = ",".join(re.findall(r"\[([^\]]*)\]", member))
                    for spelling in {name, member, name + f"{{{keys}}}" * bool(keys)}:
                        self.columns.setdefault(spelling, []).append(column)
                        self.units[spelling] = parse_unit(block.unit)
                        self.is_timed[spelling] = block.layout.step_axis is not None

    def find(self, name: str) -> str | None:
        """A name in any letter case, or the end of just one path."""
        wanted = name.strip().casefold()
        for found in (
            [one for one in self.columns if one.casefold() == wanted],
            [one for one in self.columns if one.casefold().endswith("." + wanted) and "[" not in one],
        ):
            if len(found) == 1 or name in found:
                return name if name in found else found[0]
        return None

    def hint(self, name: str) -> str:
        return (
            did_you_mean(name, self.columns)
            or f"the uncertain values are {listed(sorted(self.columns, key=len))}"
        )


def in_unit(numbers: Floats, given: Unit, wanted: Unit, name: str) -> Floats:
    if given.dimension != wanted.dimension or given.is_absolute != wanted.is_absolute:
        raise UnitError(
            f"`{name}` is {wanted.described()}, but it is given {given.described().replace('a plain', 'as a plain')}"
        )
    return (numbers * given.scale + given.zero - wanted.zero) / wanted.scale


class Controller:
    """Turns observations into set points, step by step. Make one with `Result.controller()`."""

    def __init__(self, proof: Proof) -> None:
        self._proof, columns = proof, proof.problem.columns
        self._signals, self._uncertain = Signals(proof), columns.of(Stage.UNCERTAIN)
        self._due = np.maximum(columns.step, 1)
        self.steps = int(self._due.max(initial=1))
        self._set = set_of(proof.problem, proof.rule.constant)
        self._declared = np.concatenate(
            [np.zeros(0, dtype=np.int64), *(b.members for b in proof.column_blocks if b.kind == "uncertain")]
        )
        row, column, value = entries(self._set.matrix)
        self._box = self._set.boxed(Deadline()).columns
        self._width = (
            np.maximum(
                self._box.high - self._box.low,
                1e-3 * np.abs([self._box.low, self._box.high]).max(axis=0, initial=0),
            )
            + 1e-9
        )
        self._row_slack = _SLACK * greatest_by(
            row, np.abs(value) * self._width[column], len(self._set.limit), 0
        )
        self._row_lead = greatest_by(row, np.abs(value), len(self._set.limit), 0)
        self.reset()

    def reset(self) -> None:
        """Go back to before the first step."""
        self.steps_done = 0
        self._places: list[float] = []
        self._values = np.full(len(self._due), np.nan)

    def step(self, observed: Mapping[str, float | str] | None = None) -> dict[str, float]:
        """The set points of the next step, by name, in their declared units.

        A number in `observed` is in its value's declared unit; text may give another, as in "0.2 MW". What is left
        out takes its nominal value. A timeless value is fixed by the first step. If the observations are outside
        the proved set, this raises `OutsideSet` and the controller stays where it was.
        """
        given = np.full(len(self._due), np.nan)
        for name, value in (observed or {}).items():
            found = self._signals.find(name)
            if found is None:
                raise OptionError(
                    Diagnostic(
                        f"`{name}` is not an uncertain value of this model", hint=self._signals.hint(name)
                    )
                )
            own = np.array(self._signals.columns[found])
            given[own[np.isin(self._proof.problem.columns.step[own], (0, self.steps_done + 1))]] = (
                self._number(found, value)
            )
        self.advance(given)
        names, columns = self._set_points[self.steps_done]
        return dict(zip(names, self._values[columns].tolist(), strict=True))

    def _number(self, name: str, value: float | str) -> float:
        try:
            digits, _, unit = str(value).strip().partition(" ")
            number = np.array(float(digits))
            if math.isfinite(number):
                return float(
                    in_unit(number, parse_unit(unit), self._signals.units[name], name) if unit else number
                )
        except UnitError as error:
            raise OptionError(str(error)) from None
        except ValueError:
            pass
        raise OptionError(f"the observation `{value}` of `{name}` is not a number")

    @cached_property
    def _set_points(self) -> dict[int, tuple[list[str], list[int]]]:
        found: dict[int, tuple[list[str], list[int]]] = {step: ([], []) for step in range(1, self.steps + 1)}
        for block in self._proof.column_blocks:
            if block.kind == "var" or (block.kind == "decide" and block.layout.step_axis is not None):
                for column, name in zip(block.members.tolist(), _without_step(block), strict=True):
                    found[int(self._due[column])][0].append(name)
                    found[int(self._due[column])][1].append(column)
        return found

    @cached_property
    def _parts(self) -> dict[int, tuple[Ints, Matrix, Ints, Matrix, Floats]]:
        """For each step: its decisions with their gains, and its carried columns with their rows."""
        rule, rows, stage = self._proof.rule, self._proof.problem.rows, self._proof.problem.columns.stage
        parts = {}
        for step in range(1, self.steps + 1):
            own = np.flatnonzero(
                ((stage == Stage.RECOURSE) & (self._due == step)) | ((stage == Stage.FIRST) & (step == 1))
            )
            carried = np.flatnonzero(self._due[rule.carried] == step)
            links = rule.carried_by[carried]
            parts[step] = (
                own,
                rule.on_features[own],
                rule.carried[carried],
                rows.matrix[links],
                rows.high[links],
            )
        return parts

    def advance(self, given: Floats) -> None:
        """Take one step, on a vector over all columns that is NaN where nothing was observed."""
        step, columns, rule = self.steps_done + 1, self._proof.problem.columns, self._proof.rule
        if step > self.steps:
            raise OptionError(f"the horizon has {self.steps} steps, and all are done")
        values = self._observed(given, step)
        self._check(values[self._uncertain], step)
        own, gains, carried, links, limits = self._parts[step]
        places = rule.table.places(values, self._places) if rule.table else []
        values[own] = rule.constant[own] + gains @ rule.features(values, places)
        if carried.size:
            values[carried] = 0
            is_carried = np.zeros(len(values))
            is_carried[carried] = 1
            values[carried] = (limits - links @ columns.with_products(values)) / (links @ is_carried)
        self._values, self._places, self.steps_done = values, places, step

    def _observed(self, given: Floats, step: int) -> Floats:
        columns, values, declared = self._proof.problem.columns, self._values.copy(), self._declared
        earlier = declared[(columns.step[declared] == 0) & (step > 1)]
        for column in earlier[
            np.abs(given[earlier] - values[earlier]) > 1e-9 * (1 + np.abs(values[earlier]))
        ][:1]:
            change = f"changes at step {step} from {values[column]:.6g} to {given[column]:.6g}"
            raise OptionError(
                f"`{columns.label(int(column)).name}` holds for the whole horizon, but {change}"
            )
        now = declared[self._due[declared] == step]
        values[now] = np.where(np.isnan(given[now]), columns.nominal[now], given[now])
        for column in now[np.isnan(values[now])][:1]:
            raise OptionError(
                f"`{columns.label(int(column)).name}` has no nominal value, so it must be observed at step {step}"
            )
        helpers = np.setdiff1d(self._uncertain[self._due[self._uncertain] == step], now)
        if helpers.size:
            values[helpers] = self._completed(values, helpers, step)
        return values

    def _completed(self, values: Floats, helpers: Ints, step: int) -> Floats:
        """The columns that stand for `abs` and its kin in the set, as low as the observations let them be."""
        known, box, program = values[self._uncertain], self._box, Program()
        low, high = np.where(np.isnan(known), box.low, known), np.where(np.isnan(known), box.high, known)
        point = program.add_columns(len(known), low, high, 0, box.integer & np.isnan(known))
        excess = program.add_columns(len(self._set.limit), 0, np.inf, 1e3 / (1 + filled(self._set.matrix)))
        program.add_rows(
            [(self._set.matrix, point), (diagonal(-np.ones(len(excess))), excess)], high=self._set.limit
        )
        place = np.searchsorted(self._uncertain, helpers)
        # Of the values that fit, take those that use up least of the rows that reach into later steps.
        reaches_later = abs(self._set.matrix) @ (self._due[self._uncertain] > step) > 0
        program.set_costs(place, 1e-3 * np.sign(reaches_later @ self._set.matrix[:, place]))
        return program.solve(Deadline()).values[place]

    def _check(self, known: Floats, step: int) -> None:
        columns, matrix = self._set.columns, self._set.matrix
        excess = np.fmax(
            np.fmax(known - columns.high, columns.low - known),
            np.where(columns.integer, np.abs(known - np.round(known)), 0),
        )
        for i in np.flatnonzero(excess > _SLACK * self._width)[:1]:
            raise OutsideSet(
                step, f"the range of {columns.label(int(i)).name}", float(excess[i]), self._unit(int(i))
            )
        is_open = np.isnan(known)
        excess = (
            activity(
                matrix, np.where(is_open, self._box.low, known), np.where(is_open, self._box.high, known)
            )[0]
            - self._set.limit
        )
        broken = np.flatnonzero(excess > self._row_slack)
        if broken.size:
            is_complete = abs(matrix[broken]) @ is_open == 0
            row = int(broken[np.argmax(is_complete)])
            member = int(matrix[[row]].indices[0])
            name = self._set.label(row).name.removesuffix(".upper").removesuffix(".lower")
            raise OutsideSet(step, name, float(excess[row] / self._row_lead[row]), self._unit(member))

    def _unit(self, member: int) -> str:
        column = self._uncertain[member]
        return next(
            (
                block.unit
                for block in self._proof.column_blocks
                if block.start <= column < block.start + len(block.layout)
            ),
            "",
        )

    def history(self) -> dict[str, NamedValue]:
        """Every `decide`, `var` and `uncertain` over the steps done so far."""
        found: dict[str, NamedValue] = {}
        for name, blocks in self._proof.column_of.items():
            for block in blocks:
                layout = block.layout
                data = layout.dense(rounded(self._values[block.members]), np.nan)
                coords = {dim: axis.keys.tolist() for dim, axis in zip(layout.dims, layout.axes, strict=True)}
                if TIME in coords:
                    coords[TIME], data = (
                        coords[TIME][: self.steps_done],
                        data.take(np.arange(self.steps_done), layout.dims.index(TIME)),
                    )
                value = NamedValue(block.kind, block.unit, layout.dims, coords, data)
                found[name] = found[name].combined(value) if name in found else value
        return found
