"""Says what holds an objective back, and when."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from memgdsl.robust.outcome import Limit

_MOST_LIMITS = 30


def grouped(limits: Sequence[Limit], timestamps: list[str] | None) -> list[dict[str, Any]]:
    """One entry for each row or bound, over all its steps, the weightiest first."""
    by_name: dict[str, list[Limit]] = {}
    for limit in limits:
        name = (
            re.sub(r"(\[\d+\]|,\d+(?=\]))(?=\]?(\.upper|\.lower)?$)", "", limit.label.name)
            if limit.step
            else limit.label.name
        )
        by_name.setdefault(name, []).append(limit)
    entries = []
    for name, own in sorted(by_name.items(), key=lambda item: -sum(limit.weight for limit in item[1]))[
        :_MOST_LIMITS
    ]:
        steps, span = sorted({limit.step for limit in own if limit.step}), own[0].label.span
        entries.append(
            {
                "name": name,
                "steps": steps,
                "when": when(steps, timestamps),
                "source": f"{span.source.name}:{span.line}" if span else "",
            }
        )
    return entries


def when(steps: list[int], timestamps: list[str] | None, with_date: bool = False) -> str:
    starts, ends = (
        [step for step in steps if step - 1 not in steps],
        [step for step in steps if step + 1 not in steps],
    )
    is_one_day = bool(timestamps) and len({stamp[:10] for stamp in timestamps or ()}) == 1

    def shown(step: int) -> str:
        return (
            timestamps[step - 1][0 if with_date else 11 if is_one_day else 5 : 16].replace("T", " ")
            if timestamps
            else str(step)
        )

    runs = [
        shown(start) + f" to {shown(end)}" * (end > start) for start, end in zip(starts, ends, strict=True)
    ]
    prefix = "" if timestamps or not steps else "steps " if len(steps) > 1 else "step "
    return prefix + ", ".join(runs[:3]) + f" and {len(runs) - 3} more" * (len(runs) > 3)
