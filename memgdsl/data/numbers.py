"""Reads numbers in either decimal convention, and never picks one without evidence."""

from __future__ import annotations

import re
from collections.abc import Iterable

MISSING_MARKERS = frozenset({"", "-", "--", "–", "—", "na", "n/a", "n/e", "#n/a", "nan", "null", "none", "?"})


def _pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{grouping} '’][0-9]{{3}})+"
    fraction = rf"[{decimal}][0-9]"
    return re.compile(
        rf"[+\-−]?(?:(?:(?:{grouped}|[0-9]+)(?:{fraction}*)?|{fraction}+)(?:[eE][+\-−]?[0-9]+)?|[iI]nf)"
    )


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING_MARKERS


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def read_number(cell: str, decimal: str) -> float | None:
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    digits = re.sub(r"[ '’,]" if decimal == "." else r"[ '’.]", "", cell)
    return float(digits.replace(",", ".").replace("−", "-"))


def is_ambiguous(cell: str) -> bool:
    """Whether a cell, such as `1.234`, reads as two different numbers."""
    return ("." in cell or "," in cell) and all(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def proven_decimal_marks(cells: Iterable[str]) -> set[str]:
    """The decimal marks that some cell can be read with, and not with the other."""
    marks: set[str] = set()
    for cell in cells:
        fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            marks.update(fitting)
    return marks
