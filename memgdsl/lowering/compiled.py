"""The whole front end in one call: from a file to labelled matrices."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from memgdsl.data.decoding import read_bytes
from memgdsl.diagnostics import Diagnostic, OptionError, did_you_mean
from memgdsl.lowering.definitions import define_stand_ins
from memgdsl.lowering.problem import extreme_ranges, refuse_rigid_equalities, to_problem
from memgdsl.matrices import Problem
from memgdsl.semantics.analysis import Analysis, analyse
from memgdsl.semantics.modules import Program, read_program
from memgdsl.syntax import tree


@dataclass(frozen=True)
class Inputs:
    model: Path
    settings: tuple[str, ...] = ()
    case: str | None = None
    nominal: bool = False
    library_folders: tuple[Path, ...] = ()
    # Where the files that are named by absolute paths now lie.
    moved: dict[str, Path] | None = None
    # CSV text in place of the files of some tables and series, by their names.
    frames: dict[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Compiled:
    inputs: Inputs
    program: Program
    analysis: Analysis
    problem: Problem
    # Every file that it rests on, as it was when it was read.
    files: dict[Path, bytes]


def checked_program(inputs: Inputs, program: Program) -> tuple[Analysis, Problem]:
    program.frames = inputs.frames
    _check_frames(program)
    analysis = analyse(program, inputs.settings, inputs.case, inputs.nominal)
    with np.errstate(all="ignore"):
        define_stand_ins(analysis.ledger)
        problem = to_problem(analysis.ledger)
    refuse_rigid_equalities(problem)
    return replace(analysis, warnings=(*analysis.warnings, *extreme_ranges(problem))), problem


def compile_model(inputs: Inputs, program: Program | None = None) -> Compiled:
    program = program or read_program(inputs.model, inputs.library_folders, inputs.moved)
    analysis, problem = checked_program(inputs, program)
    files = {
        Path(os.path.abspath(path)): read_bytes(path, None)
        for path in (*program.paths.values(), *analysis.data_files)
    }
    return Compiled(inputs, program, analysis, problem, files)


def _check_frames(program: Program) -> None:
    nodes = (node for statement in program.main.statements for node in statement.descendants())
    names = [node.name.text for node in nodes if isinstance(node, tree.DataFile)] if program.frames else []
    for name in set(program.frames) - set(names):
        raise OptionError(
            Diagnostic(f"the model has no table or series `{name}`", hint=did_you_mean(name, names))
        )
