"""A header and rows. A column is read only when it is used, so faults elsewhere stop nothing."""

from __future__ import annotations

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from memgdsl.data import numbers
from memgdsl.data.cells import Cells, Row
from memgdsl.diagnostics import ModelError, Note, Span, did_you_mean, listed, model_error
from memgdsl.units import Unit, UnitError, header_unit


def _folded(name: str) -> str:
    return "_".join(unicodedata.normalize("NFKC", name).casefold().split())


@dataclass(frozen=True)
class Header:
    text: str
    name: str
    unit: str

    @staticmethod
    def parse(text: str) -> Header:
        bracketed = re.match(r"(.*?)\s*\[([^\]]*)\]", text)
        if bracketed:
            return Header(text, bracketed[1], bracketed[2])
        parenthesised = re.match(r"(.*?)(?:\s+\(|（)((?:[^()]|\([^()]*\))*)[)）]", text)
        if parenthesised:
            return Header(text, parenthesised[1], parenthesised[2])
        return Header(text, text, "")


@dataclass(frozen=True)
class Table:
    cells: Cells
    header_row: Row
    rows: list[Row]
    decimal: str | None = None

    @cached_property
    def headers(self) -> list[Header]:
        return [Header.parse(cell) for cell in self.header_row.cells]

    def fault(self, row: int, column: int, cause: str, used_at: Span, hint: str | None = None) -> ModelError:
        place = self.rows[row]
        message = f"row {place.line}, column `{self.headers[column].text}`: {cause}"
        return model_error(message, self.cells.span(place, column), hint, [Note("it is used here", used_at)])

    def column_named(self, name: str, used_at: Span) -> int:
        found = [i for i, header in enumerate(self.headers) if _folded(header.name) == _folded(name)]
        found = found or [i for i, header in enumerate(self.headers) if _folded(header.text) == _folded(name)]
        file = self.cells.source.name
        if not found:
            names = [header.name for header in self.headers if header.name]
            hint = did_you_mean(name, names) or f"its columns are {listed(names)}"
            raise model_error(f"`{file}` has no column `{name}`", used_at, hint)
        if len(found) > 1:
            headers = listed(self.headers[column].text for column in found)
            hint = 'give the whole header, as in `data["Load [kW]"]`, or rename a column'
            raise model_error(f"`{name}` names several columns of `{file}`: {headers}", used_at, hint)
        return found[0]

    def texts(self, column: int) -> list[str]:
        return [row.cell(column) for row in self.rows]

    def unit(self, column: int, used_at: Span) -> Unit:
        try:
            return header_unit(self.headers[column].unit)
        except UnitError as error:
            span, note = self.cells.span(self.header_row, column), Note("it is used here", used_at)
            raise model_error(f"in this header, {error}", span, error.hint, [note]) from None

    def holds_numbers(self, column: int) -> bool:
        present = [cell for cell in self.texts(column) if not numbers.is_missing(cell)]
        return bool(self.headers[column].unit) or 2 * sum(map(numbers.is_number, present)) >= len(present)

    def numbers(self, column: int, rows: Iterable[int], used_at: Span) -> NDArray[np.float64]:
        """The cells as numbers in the header's unit, with NaN where one is missing."""
        decimal = self._decimal_mark(column)
        return np.array([self._number(row, column, decimal, used_at) for row in rows], dtype=float)

    def _number(self, row: int, column: int, decimal: str | None, used_at: Span) -> float:
        self.check_width(row, used_at)
        cell = self.rows[row].cell(column)
        if numbers.is_missing(cell):
            return np.nan
        if decimal is None and numbers.is_ambiguous(cell):
            hint = 'say which with `decimal = "."` or `decimal = ","` in `read`'
            raise self.fault(row, column, f"`{cell}` may hold decimals or thousands", used_at, hint)
        for mark in decimal or ".,":
            if (number := numbers.read_number(cell, mark)) is not None:
                return number
        raise self.fault(row, column, f"`{cell}` is not a number", used_at)

    def check_width(self, row: int, used_at: Span) -> None:
        width = len(self.headers)
        if any(self.rows[row].cells[width:]):
            cause = f"the row has more cells than the header's {width}"
            raise self.fault(
                row, width - 1, cause, used_at, "put quotes around cells that hold the delimiter"
            )

    def _decimal_mark(self, column: int) -> str | None:
        if self.decimal:
            return self.decimal
        cells = self.texts(column)
        marks = numbers.proven_decimal_marks(cells)
        if not marks and any(map(numbers.is_ambiguous, cells)):
            marks = self._file_marks
            if not marks and self.cells.points_are_decimal and not any("," in cell for cell in cells):
                return "."
        return next(iter(marks)) if len(marks) == 1 else None

    @cached_property
    def _file_marks(self) -> set[str]:
        return numbers.proven_decimal_marks(cell for row in self.rows for cell in row.cells)


def keyed_table(cells: Cells, decimal: str | None, named_at: Span) -> Table:
    """The table in a file whose first column holds keys, less any title and footer."""
    if not cells.rows:
        raise model_error(f"`{cells.source.name}` is empty", named_at)
    widths = Counter(len(row.cells) for row in cells.rows)
    width = max(widths, key=lambda candidate: (widths[candidate], candidate))
    first = next((i for i, row in enumerate(cells.rows) if _is_header(row, width, cells.rows[i + 1 :])), 0)
    header, rows = cells.rows[first], cells.rows[first + 1 :]
    while rows and header.filled > 1 and _is_footer(rows, len(header.cells)):
        rows = rows[:-1]
    return Table(cells, header, rows, decimal)


def _is_header(row: Row, width: int, below: list[Row]) -> bool:
    """A title has fewer cells than the rows of the table; a header does not."""
    fullest_below = max((other.filled for other in below[:20]), default=0)
    return len(row.cells) >= width and row.filled >= min(fullest_below, max(2, fullest_below - 1))


def _is_footer(rows: list[Row], width: int) -> bool:
    last = rows[-1]
    is_prose = " " in last.cells[0] and not any(map(numbers.is_number, last.cells))
    keys_are_numbers = numbers.is_number(rows[0].cells[0])
    return is_prose and (len(last.cells) < width or (last.filled == 1 and keys_are_numbers))
