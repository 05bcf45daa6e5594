"""Builds a result's model again from the inputs that were saved with it."""

from __future__ import annotations

import tempfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from memgdsl.data.decoding import shown_from
from memgdsl.diagnostics import OptionError
from memgdsl.layout import Layout
from memgdsl.lowering.compiled import Compiled, Inputs, compile_model
from memgdsl.matrices import Floats
from memgdsl.results.named_values import NamedValue, unit_text
from memgdsl.results.result import Result
from memgdsl.units import parse_unit


def recompiled(result: Result, settings: Sequence[str] = (), nominal: bool | None = None) -> Compiled:
    """`settings` come after those that the result was made with."""
    if result._inputs is None:
        raise OptionError("the result does not hold its model")
    with tempfile.TemporaryDirectory() as scratch:
        root, about = Path(scratch), result._inputs.about
        for name, content in result._inputs.files.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_bytes(content)
        try:
            inputs = Inputs(
                root / about["model"],
                (*about["set"], *settings),
                about["case"],
                about["nominal"] if nominal is None else nominal,
                tuple(root / folder for folder in about["path"]),
                {text: root / name for text, name in about["absolute_paths"].items()},
                about["frames"],
            )
        except (KeyError, TypeError, AttributeError) as error:
            raise OptionError(f"the result's record of its inputs is damaged: {error}") from None
        with shown_from(root):
            return compile_model(inputs)


def members_of(value: NamedValue, layout: Layout) -> Floats:
    """A value's entries for the members of a layout, matched by label, with NaN where it has none."""
    if len(value.dims) != len(layout.axes):
        return np.full(len(layout), np.nan)
    places = [
        pd.Index(value.coords[dim]).get_indexer(axis.keys)[at]
        for dim, axis, at in zip(value.dims, layout.axes, layout.positions.T, strict=True)
    ]
    is_known = np.all([place >= 0 for place in places], axis=0)
    return np.asarray(
        np.where(is_known, value.data[tuple(places)], np.nan) * np.ones(len(layout)), dtype=float
    )


def columns_from(values: Mapping[str, NamedValue], compiled: Compiled, kinds: Sequence[str]) -> Floats:
    """The columns of some kinds of declaration, from named values; NaN for all others."""
    ledger = compiled.analysis.ledger
    found = np.full(ledger.size, np.nan)
    for block in ledger.column_blocks:
        value = values.get(block.origin.layout.name)
        if block.kind in kinds and value is not None and value.kind == block.kind and len(block.columns):
            scale = parse_unit(value.unit).scale / parse_unit(unit_text(block.unit, None)).scale
            found[block.columns] = members_of(value, block.origin.layout) * scale
    return found
