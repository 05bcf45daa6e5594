"""Counts a model's columns and rows."""

from __future__ import annotations

from collections import Counter, defaultdict
from typing import Any

import numpy as np

from memgdsl.matrices import Problem, Stage
from memgdsl.semantics.ledger import Ledger

STAGE_NAMES = {Stage.FIRST: "decide", Stage.UNCERTAIN: "uncertain", Stage.RECOURSE: "var"}


def size_of(ledger: Ledger, problem: Problem) -> dict[str, Any]:
    columns = problem.columns
    parts: defaultdict[str, Counter[str]] = defaultdict(Counter)
    for block in ledger.column_blocks:
        for stage, name in STAGE_NAMES.items():
            if count := int((columns.stage[block.columns] == stage).sum()):
                parts[block.origin.component or "(model)"][name] += count
    for constraint in ledger.row_blocks:
        parts[constraint.origin.component or "(model)"]["rows"] += len(constraint.limit)
    stages = {
        name: {"columns": len(columns.of(stage)), "integer": int(columns.integer[columns.of(stage)].sum())}
        for stage, name in STAGE_NAMES.items()
    }
    return {
        "columns": sum(stage["columns"] for stage in stages.values()),
        "rows": len(problem.rows),
        "set_rows": int(np.count_nonzero(problem.rows.shapes_set)),
        "nonzeros": int(problem.rows.matrix.nnz),
        "stages": stages,
        "components": {
            name: {key: counts[key] for key in (*STAGE_NAMES.values(), "rows")}
            for name, counts in sorted(parts.items())
        },
    }
