"""The whole front end in one call: from a file to labelled matrices."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from memgdsl.data.decoding import read_bytes
from memgdsl.lowering.definitions import define_stand_ins
from memgdsl.lowering.problem import refuse_rigid_equalities, to_problem
from memgdsl.matrices import Problem
from memgdsl.semantics.analysis import Analysis, analyse
from memgdsl.semantics.modules import Program, read_program


@dataclass(frozen=True)
class Inputs:
    model: Path
    settings: tuple[str, ...] = ()
    case: str | None = None
    nominal: bool = False
    library_folders: tuple[Path, ...] = ()
    # Where the files that are named by absolute paths now lie.
    moved: dict[str, Path] | None = None


@dataclass(frozen=True)
class Compiled:
    inputs: Inputs
    program: Program
    analysis: Analysis
    problem: Problem
    # Every file that it rests on, as it was when it was read.
    files: dict[Path, bytes]


def compile_model(inputs: Inputs, program: Program | None = None) -> Compiled:
    program = program or read_program(inputs.model, inputs.library_folders, inputs.moved)
    analysis = analyse(program, inputs.settings, inputs.case, inputs.nominal)
    with np.errstate(all="ignore"):
        define_stand_ins(analysis.ledger)
        problem = to_problem(analysis.ledger)
    refuse_rigid_equalities(problem)
    files = {
        Path(os.path.abspath(path)): read_bytes(path, None)
        for path in (*program.paths.values(), *analysis.data_files)
    }
    return Compiled(inputs, program, analysis, problem, files)
