"""Finds a rule for a given first stage one window at a time, in time that grows only as the horizon does.

Each window takes the earlier steps' rule as settled, looks a few steps ahead, and leaves the stores as much
room as it can. It may miss a rule that exists, but what it finds keeps every row.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from memgdsl.matrices import Floats, Matrix, diagonal, empty, entries, from_entries, widened
from memgdsl.robust.deadline import Deadline
from memgdsl.robust.program import Solution
from memgdsl.robust.stepwise.compact import Needed, Parts, RuleProgram
from memgdsl.robust.stepwise.features import RuleKind
from memgdsl.robust.stepwise.rule_rows import RuleRows, Setting, Settled

_WINDOW, _AHEAD = 12, 6


@dataclass(frozen=True)
class Sweep:
    # None if some window had no rule.
    parts: Parts | None
    # By the first step of each window: the rows that it needed, and the kind of rule.
    lessons: dict[int, tuple[Needed, frozenset[int]]]

    @property
    def needed(self) -> Needed:
        return Needed().union(*(rows for rows, _ in self.lessons.values()))


def can_sweep(setting: Setting) -> bool:
    return bool((setting.times.last - setting.times.first).max(initial=0) <= 2)


def sweep(setting: Setting, kind: RuleKind, plan: Floats, earlier: Sweep | None, deadline: Deadline) -> Sweep:
    recourse, lessons = setting.stage.recourse, dict(earlier.lessons if earlier else {})
    settled, needed, parts = Settled(np.zeros(len(recourse)), empty(len(recourse), 0)), Needed(), None
    last = int(setting.times.last.max(initial=1))
    for start in range(1, last + 1, _WINDOW):
        end = min(start + _WINDOW - 1, last)
        steps = range(0 if start == 1 else start, min(end + _AHEAD, last) + 1)
        known, breaks = lessons.get(start, (needed, frozenset()))
        own = replace(kind, breaks=kind.breaks | breaks)
        # Gains of their own make a rule with bends too large, and do not mend a set that is too wide.
        for reach in (0, None) if kind.bends else (1, 4, None):
            rules, found = _window(RuleRows(setting, own, steps, settled), plan, known, end, deadline)
            needed = rules.needed(found)
            known |= needed
            failing = rules.failing_steps(found).tolist() if found.has_values else [start]
            if (
                not failing
                or reach is None
                or (kind.bends and len(failing) > _WINDOW // 2)
                or own == (finer := own.untied_around(failing, reach))
            ):
                break
            own = finer
        lessons[start] = (rules.families, breaks if failing else own.breaks)
        if failing:
            return Sweep(None, lessons)
        parts, is_done = rules.rule(found), 1.0 * (recourse.step <= end)
        gains = widened(settled.gains, parts[2].shape[1]) + diagonal(is_done) @ parts[2]
        settled = Settled(settled.constant + is_done * parts[1], Matrix(gains))
    return Sweep(
        None if parts is None else (plan, settled.constant, settled.gains, parts[3], parts[4]), lessons
    )


def _window(
    rows: RuleRows, plan: Floats, needed: Needed, end: int, deadline: Deadline
) -> tuple[RuleProgram, Solution]:
    setting = rows.setting
    row, column, _ = entries(setting.stage.on_recourse[rows.source])
    is_end = np.isin(rows.step, (end, rows.step.max()))
    at = np.flatnonzero((setting.is_bound[rows.source] & is_end)[row] & setting.is_level[column])
    levels, level = np.unique(column[at], return_inverse=True)
    rules = RuleProgram(rows, needed, from_entries(row[at], level, 1.0, (len(rows.source), len(levels))))
    rules.program.set_bounds(rules.plan, plan, plan)
    return rules, rules.solve_cold(deadline)
