"""Tables, and the library's descriptions, as plain text."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence

from memgdsl.tools.catalogue import Description


def aligned(rows: Sequence[Sequence[str]], right_aligned: bool = False) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if right_aligned and i else cell.ljust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def of_library(components: list[Description]) -> str:
    rows = aligned(
        [
            (f"  {one.name}", one.about.partition(". ")[0].partition(": equation")[0].rstrip("."))
            for one in components
        ]
    )
    lines, module = list[str](), ""
    for one, row in zip(components, rows, strict=True):
        lines, module = [*lines, *([f"import {one.module}"] * (one.module != module)), row], one.module
    return "\n".join([*lines, "", "`memgdsl library NAME` shows one in full."])


def of_component(one: Description) -> str:
    lines = [f"{one.name} (import {one.module})", *textwrap.wrap(one.about, 100), "", "Inputs"]
    for item in one.inputs:
        heading = item.name + f": {item.type}" * bool(item.type) + f" in {item.range}" * bool(item.range)
        lines.append(f"  {heading}" + (" (required)" if item.default is None else f" = {item.default}"))
        lines += textwrap.wrap(item.about, 100, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join([*lines, "", "Equations", *(textwrap.indent(text, "  ") for text in one.equations)])
