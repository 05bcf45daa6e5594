"""How a flat run of rows, columns or values maps to the names and indices of the source."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from memgdsl.matrices import Ints

TIME = "time"


@dataclass(frozen=True, eq=False)
class Axis:
    name: str
    keys: pd.Index[Any]
    # True for `time`, and for ranges of steps such as `2 .. last`.
    counts_steps: bool = False


@dataclass(frozen=True, eq=False)
class Layout:
    # Each name along the dotted path, with the number of axes that it brings.
    path: tuple[tuple[str, int], ...]
    axes: tuple[Axis, ...]
    # One row for each member, and one column for each axis.
    positions: Ints

    @staticmethod
    def flat(name: str, size: int) -> Layout:
        axis = Axis(f"{name}_term", pd.RangeIndex(1, size + 1))
        return Layout(((name, 1),), (axis,), np.arange(size).reshape(size, 1))

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def name(self) -> str:
        return ".".join(name for name, _ in self.path)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(axis.keys) for axis in self.axes)

    @cached_property
    def dims(self) -> tuple[str, ...]:
        """The axes' names, with a number added where one repeats."""
        seen: Counter[str] = Counter()
        names = []
        for axis in self.axes:
            seen[axis.name] += 1
            names.append(axis.name if seen[axis.name] == 1 else f"{axis.name}_{seen[axis.name]}")
        return tuple(names)

    @cached_property
    def step_axis(self) -> int | None:
        return next((i for i, axis in enumerate(self.axes) if axis.counts_steps), None)

    def steps(self) -> Ints:
        """The step of each member, or 0 if the members have none."""
        if self.step_axis is None:
            return np.zeros(len(self), dtype=np.int64)
        steps = self.axes[self.step_axis].keys.to_numpy(dtype=np.int64)
        return np.maximum(steps[self.positions[:, self.step_axis]], 1)

    def step(self, member: int) -> int:
        axis = self.step_axis
        return 0 if axis is None else int(self.axes[axis].keys[self.positions[member, axis]])

    def tracks(self) -> Ints:
        """A number shared by the members that differ only in their step."""
        code = np.zeros(len(self), dtype=np.int64)
        for i, axis in enumerate(self.axes):
            if i != self.step_axis:
                code = code * len(axis.keys) + self.positions[:, i]
        return np.unique(code, return_inverse=True)[1].astype(np.int64)

    @cached_property
    def _key_texts(self) -> list[list[str]]:
        return [[str(key) for key in axis.keys.tolist()] for axis in self.axes]

    def label(self, member: int) -> str:
        """The member as the source would write it, such as `feeder.line[3].flow[12]`."""
        keys = [texts[i] for texts, i in zip(self._key_texts, self.positions[member].tolist(), strict=True)]
        parts = []
        for name, count in self.path:
            own, keys = keys[:count], keys[count:]
            parts.append(f"{name}[{','.join(own)}]" if own else name)
        return ".".join(parts)

    def dense(self, values: NDArray[Any], fill: object) -> NDArray[Any]:
        """The values on the full grid of the axes, with `fill` where a filter left no member."""
        if not self.axes:
            return values.reshape(values.shape[1:])
        grid = np.full(self.shape + values.shape[1:], fill, dtype=values.dtype)
        grid[tuple(self.positions.T)] = values
        return grid

    def take(self, members: Ints) -> Layout:
        return Layout(self.path, self.axes, self.positions[members])

    def renamed(self, name: str) -> Layout:
        return Layout((*self.path[:-1], (name, self.path[-1][1])), self.axes, self.positions)


def key_index(keys: NDArray[Any]) -> pd.Index[Any]:
    """Keys as an index, in which whole numbers are integers."""
    if keys.dtype.kind == "f" and (keys == np.round(keys)).all() and (np.abs(keys) < 2**53).all():
        keys = keys.astype(np.int64)
    index: pd.Index[Any] = pd.Index(keys, dtype=keys.dtype)
    return index


def ragged_ranges(starts: Ints, counts: Ints) -> tuple[Ints, Ints]:
    """All of `starts[i] + k` for `k < counts[i]`, as the `i` of each and the number itself."""
    owner = np.repeat(np.arange(len(counts)), counts)
    return owner, np.arange(len(owner)) + (starts - np.cumsum(counts) + counts)[owner]
