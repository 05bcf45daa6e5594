"""The whole front end in one call: from a file to labelled matrices."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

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


@dataclass(frozen=True)
class Compiled:
    inputs: Inputs
    program: Program
    analysis: Analysis
    problem: Problem


def compile_model(inputs: Inputs, program: Program | None = None) -> Compiled:
    program = program or read_program(inputs.model, inputs.library_folders)
    analysis = analyse(program, inputs.settings, inputs.case, inputs.nominal)
    with np.errstate(all="ignore"):
        define_stand_ins(analysis.ledger)
        problem = to_problem(analysis.ledger)
    refuse_rigid_equalities(problem)
    return Compiled(inputs, program, analysis, problem)
