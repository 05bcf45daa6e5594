"""Reads dates, times and zones as publishers and spreadsheets write them."""

from __future__ import annotations

import re
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE = (
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?P<mark>[-/.年 ])\s?(?P<b>\d{1,2}|[a-z]{3,9})(?:[-/.月 ]|, )\s?(?P<c>\d{1,4})日?"
    r"|(?P<compact>(?:19|20)\d{6})"
)
_CLOCK = r"(?P<hour>\d{1,2}):?(?P<minute>\d\d)(?::?(?P<second>\d\d(?:\.\d+)?))?\s?(?P<half>[ap]m)?"
_OFFSET = r"z|utc|gmt|(?:utc|gmt)?[+-]\d\d?(?::?\d\d)?"
_STAMP = re.compile(
    rf"(?:{_DATE})(?:(?:[t:]|,? ){_CLOCK}\s?(?P<offset>{_OFFSET})?)?", re.IGNORECASE | re.ASCII
)
_CLOCK_ALONE = re.compile(r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_YEARS = range(1700, 2250)


@dataclass(frozen=True)
class Stamp:
    """A timestamp whose day and month may yet have to be told apart."""

    year: int
    first: int
    second: int
    day_first: bool | None
    since_midnight: timedelta
    offset: tzinfo | None

    def wall_time(self, day_first: bool) -> datetime | None:
        order = day_first if self.day_first is None else self.day_first
        day, month = (self.first, self.second) if order else (self.second, self.first)
        try:
            return datetime(self.year, month, day) + self.since_midnight
        except ValueError:
            return None


def is_clock_time(text: str) -> bool:
    return bool(_CLOCK_ALONE.fullmatch(text))


def parse_stamp(text: str) -> Stamp | None:
    match = _STAMP.fullmatch(text)
    date = match and _date_parts(match)
    if not match or not date or date[0] not in _YEARS:
        return None
    hour, minute, second = (float(match[part] or 0) for part in ("hour", "minute", "second"))
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"].lower() == "pm")
    offset = parse_zone(match["offset"]) if match["offset"] else None
    if hour + minute / 60 > 24 or minute > 59 or second > 60 or (match["offset"] and not offset):
        return None
    return Stamp(*date, timedelta(hours=hour, minutes=minute, seconds=second), offset)


def _date_parts(match: re.Match[str]) -> tuple[int, int, int, bool | None] | None:
    if digits := match["compact"]:
        return int(digits[:4]), int(digits[4:6]), int(digits[6:]), False
    words = [match[part].lower() for part in "abc"]
    if any(not word.isdigit() and word[:3] not in _MONTHS for word in words):
        return None
    a, b, c = (int(word) if word.isdigit() else _MONTHS.index(word[:3]) + 1 for word in words)
    if a > 99:
        return a, b, c, False
    if len(words[2]) not in (2, 4):
        return None
    year = c if c > 99 else c + (2000 if c < 70 else 1900)
    if not words[0].isdigit():
        return year, a, b, False
    return year, a, b, True if match["mark"] == "." or not words[1].isdigit() else None


def parse_zone(text: str) -> tzinfo | None:
    """A zone from its name, such as `Europe/Berlin`, or from an offset."""
    if text.lower() in ("z", "utc", "gmt"):
        return UTC
    if offset := re.fullmatch(r"(?:utc|gmt)?([+-])(\d\d?)(?::?(\d\d))?", text, re.IGNORECASE):
        shift = timedelta(hours=int(offset[2]), minutes=int(offset[3] or 0))
        return timezone(shift if offset[1] == "+" else -shift) if shift < timedelta(hours=15) else None
    try:
        return ZoneInfo(text)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


def zone_in_header(header: str) -> tzinfo | None:
    """The zone that a header such as `Time (CET/CEST)` or `utc_timestamp` names."""
    if pair := re.search(r"\b([CEW]ET)/[CEW]EST\b", header):
        return ZoneInfo(pair[1])
    if named := re.search(r"(?<![a-z])(?:utc|gmt)(?:[+-]\d\d?(?::?\d\d)?)?(?![a-z])", header, re.IGNORECASE):
        return parse_zone(named.group())
    place = re.search(r"[A-Z][a-z]+/[A-Z][A-Za-z_]+", header)
    return parse_zone(place.group()) if place else None
