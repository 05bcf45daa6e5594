"""The model's steps, and where they lie in real time."""

from __future__ import annotations

from dataclasses import dataclass, replace
from datetime import UTC, datetime, tzinfo

import numpy as np

from memgdsl import limits
from memgdsl.data.timestamps import parse_stamp, parse_zone
from memgdsl.diagnostics import Span, did_you_mean, listed, model_error
from memgdsl.matrices import Floats
from memgdsl.semantics import arithmetic
from memgdsl.semantics.operands import are_whole, constant, one_text
from memgdsl.semantics.scopes import Frame
from memgdsl.semantics.values import Quantity
from memgdsl.syntax import tree
from memgdsl.units import parse_unit


@dataclass(frozen=True)
class Anchor:
    """The start of the first step, in seconds since 1970, and the zone to show times in."""

    seconds: float
    zone: tzinfo | None
    span: Span

    def __str__(self) -> str:
        moment = datetime.fromtimestamp(self.seconds, self.zone or UTC)
        return (moment if self.zone else moment.replace(tzinfo=None)).isoformat(" ", "minutes")


@dataclass
class Clock:
    steps: int
    step: Quantity
    # The start as a wall clock shows it, and the zone that the model names, where it gives them.
    wall_start: datetime | None
    zone: tzinfo | None
    span: Span
    # Fixed by the model if it gives a start and a zone; else by the first series that is read.
    anchor: Anchor | None

    @property
    def seconds(self) -> float:
        return float(self.step.constant[0])

    def edges(self, start: float) -> Floats:
        return start + self.seconds * np.arange(self.steps + 1)

    def placed(self) -> Anchor | None:
        if self.anchor is None and self.wall_start is not None:
            return Anchor(self.wall_start.replace(tzinfo=UTC).timestamp(), None, self.span)
        return self.anchor


def options_of(call: tree.Call, known: tuple[str, ...]) -> dict[str, tree.Expression]:
    for name in (keyword.name for keyword in call.keywords if keyword.name.text not in known):
        hint = did_you_mean(name.text, known) or f"it takes {listed(known)}"
        raise model_error(f"`{call.function.text}` has no option `{name.text}`", name.span, hint)
    return {keyword.name.text: keyword.value for keyword in call.keywords}


def zone_option(expression: tree.Expression | None, frame: Frame) -> tzinfo | None:
    name = one_text(expression, frame) if expression else None
    if expression is None or name is None:
        return None
    if (zone := parse_zone(name)) is None:
        raise model_error(
            f"`{name}` is not a time zone", expression.span, 'write it as "Europe/Berlin" or "+01:00"'
        )
    return zone


def make_clock(frame: Frame) -> Clock:
    assert isinstance(frame.entry.statement, tree.TimeSetting)
    call = frame.entry.statement.call
    options = options_of(call, ("horizon", "step", "start", "zone"))
    if call.arguments or not {"horizon", "step"} <= options.keys():
        raise model_error(
            "`time` needs `horizon` and `step`, by name",
            call.span,
            "write `time(horizon = 24 h, step = 1 h)`",
        )
    horizon, step = (_duration(name, options[name], frame) for name in ("horizon", "step"))
    count = horizon.constant / step.constant
    limits.MEMBERS.check(float(count[0]), call.span)
    if not are_whole(count)[0] or count[0] < 0.5:
        message = f"the horizon of {horizon.shown(0)} is not a whole number of steps of {step.shown(0)}"
        raise model_error(message, options["horizon"].span)
    clock = Clock(round(count[0]), step, None, zone_option(options.get("zone"), frame), call.span, None)
    if "start" in options and (text := one_text(options["start"], frame)) is not None:
        clock = _started(clock, text, options["start"].span)
        if horizon.constant[0] > 200 * 365 * 86400:
            raise model_error("a horizon with a `start` can last 200 years at most", options["horizon"].span)
    return clock


def _duration(name: str, expression: tree.Expression, frame: Frame) -> Quantity:
    value = constant(expression, frame, f"the {name}")
    arithmetic.converted(value, parse_unit("h"), expression.span, name)
    if not 0 < value.constant[0] < np.inf:
        raise model_error(f"the {name} must be positive and finite, but is {value.shown(0)}", expression.span)
    return value


def _started(clock: Clock, text: str, span: Span) -> Clock:
    stamp = parse_stamp(" ".join(text.split()))
    readings = {stamp.wall_time(day_first) for day_first in (True, False)} - {None} if stamp else set()
    wall = readings.pop() if len(readings) == 1 else None
    if stamp is None or wall is None:
        raise model_error(f"`{text}` is not a clear date and time", span, 'write it as "2024-03-01 14:30"')
    zone = stamp.offset or clock.zone
    if zone is None:
        return replace(clock, wall_start=wall)
    early, late = (wall.replace(tzinfo=zone, fold=fold).timestamp() for fold in (0, 1))
    if early != late:
        cause = "occurs twice" if early < late else "does not exist"
        raise model_error(
            f"{text} {cause} in {zone}, as the clock changes", span, "add its offset, such as `+01:00`"
        )
    shown_in = clock.zone or zone
    return replace(clock, wall_start=wall, zone=shown_in, anchor=Anchor(early, shown_in, span))
