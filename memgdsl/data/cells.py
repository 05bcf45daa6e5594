"""Splits a text file or a workbook into rows of cells."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from memgdsl.data.decoding import display_name, read_bytes, read_source
from memgdsl.diagnostics import Source, Span, did_you_mean, listed, model_error

_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods")
# A spreadsheet's errors, such as `#N/A` and `#DIV/0!`, start like comments.
_COMMENT = re.compile(r'\s*"?#\s|#(?![A-Z/0]+[!?]?\s*$)[^,;\t]*$')
_NARROW = str.maketrans("０１２３４５６７８９．－", "0123456789.-")
_DELIMITERS = "\t;,|"


@dataclass(frozen=True)
class Row:
    line: int
    cells: tuple[str, ...]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> int:
        return sum(map(bool, self.cells))


@dataclass(frozen=True)
class Cells:
    """The rows that hold anything, comments left out."""

    source: Source
    rows: list[Row]
    # Whether `1.234` can only be a little more than one.
    points_are_decimal: bool

    def span(self, row: Row, column: int = 0) -> Span:
        line, position = self.source.lines[row.line - 1], 0
        for earlier in row.cells[:column]:
            position = max(line.find(earlier, position), position) + len(earlier) + 1
        start = min(max(line.find(row.cell(column), position), position), len(line))
        start += self.source.line_starts[row.line - 1]
        return Span(self.source, start, start + len(row.cell(column)))


def read_cells(path: Path, sheet: str | None, named_at: Span, encoding: str | None = None) -> Cells:
    if path.suffix.lower() in _WORKBOOKS:
        return _read_workbook(path, sheet, named_at)
    if sheet is not None:
        raise model_error(f"`{path.name}` is not a workbook, so it has no sheets", named_at)
    return split_text(read_source(path, named_at, encoding=encoding), named_at)


def split_text(source: Source, named_at: Span) -> Cells:
    lines = ["" if _COMMENT.match(line) else line for line in source.lines]
    declared = re.fullmatch(r'"?sep=(.)"?[,;\t]*', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    try:
        delimiter = declared[1] if declared else max(_DELIMITERS, key=lambda mark: _regularity(lines, mark))
        return Cells(source, _split(lines, delimiter), delimiter == ",")
    except csv.Error as error:
        raise model_error(f"cannot read `{source.name}` as a table: {error}", named_at) from None


def _split(lines: list[str], delimiter: str) -> list[Row]:
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 1
    for cells in reader:
        rows.append(Row(line, tuple(" ".join(cell.translate(_NARROW).split()) for cell in cells)))
        line = reader.line_num + 1
    return [row for row in rows if row.filled]


def _regularity(lines: list[str], delimiter: str) -> int:
    """How many of the first rows this delimiter splits alike."""
    widths = Counter(len(row.cells) for row in _split(lines[:200], delimiter) if len(row.cells) > 1)
    return max(widths.values(), default=0) or -(delimiter != ",")


def _read_workbook(path: Path, sheet: str | None, named_at: Span) -> Cells:
    try:
        from python_calamine import CalamineError, CalamineWorkbook
    except ImportError:
        hint = "install memgdsl with its `workbooks` extra, or save the sheet as CSV"
        raise model_error("reading workbooks needs the package python-calamine", named_at, hint) from None
    try:
        book = CalamineWorkbook.from_filelike(io.BytesIO(read_bytes(path, named_at)))
        if sheet is None and len(book.sheet_names) > 1:
            hint = f'choose one with `sheet = "{book.sheet_names[0]}"`'
            raise model_error(f"`{path.name}` has the sheets {listed(book.sheet_names)}", named_at, hint)
        if sheet is not None and sheet not in book.sheet_names:
            hint = did_you_mean(sheet, book.sheet_names) or f"it has {listed(book.sheet_names)}"
            raise model_error(f"`{path.name}` has no sheet `{sheet}`", named_at, hint)
        content = book.get_sheet_by_name(sheet or book.sheet_names[0]).to_python(skip_empty_area=False)
    except CalamineError as error:
        raise model_error(f"cannot read the workbook `{path.name}`: {error}", named_at) from None
    rows = [Row(line, tuple(map(_cell_text, cells))) for line, cells in enumerate(content, 1)]
    source = Source(display_name(path), "\n".join("\t".join(row.cells) for row in rows))
    return Cells(source, [row for row in rows if row.filled and not row.cells[0].startswith("# ")], True)


def _cell_text(content: object) -> str:
    return repr(content).removesuffix(".0") if isinstance(content, float) else " ".join(str(content).split())
