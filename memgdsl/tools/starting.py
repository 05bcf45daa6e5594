"""Writes the first files of a new model."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path

from memgdsl.atomic import replaced_folder
from memgdsl.diagnostics import Diagnostic, OptionError
from memgdsl.resources import TEMPLATES


def write_model(folder: Path, text: str, data: Mapping[str, str]) -> Path:
    """Write `folder/NAME.memg` and its data files, where NAME is the folder's own."""
    name = folder.resolve().name
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir()) or folder.samefile(Path.cwd())):
        raise OptionError(Diagnostic(f"`{folder}` already exists", hint="name a new folder"))
    with replaced_folder(folder) as draft:
        for file, content in {f"{name}.memg": text, **data}.items():
            (draft / file).write_text(content, encoding="utf-8")
    return folder / f"{name}.memg"


def new_model(folder: Path) -> Path:
    data = {file.name: file.read_text(encoding="utf-8") for file in TEMPLATES.glob("*.csv")}
    return write_model(folder, (TEMPLATES / "new.memg").read_text(encoding="utf-8"), data)
