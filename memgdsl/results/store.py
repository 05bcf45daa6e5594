"""Saves a result as a folder, and opens it again. The format is in docs/results.md."""

from __future__ import annotations

import hashlib
import json
import math
import os
import shutil
from os import PathLike
from pathlib import Path
from typing import Any, get_args

from memgdsl.atomic import earlier_version, replaced_folder
from memgdsl.diagnostics import Diagnostic, OptionError
from memgdsl.results import tables
from memgdsl.results.checkpoint import CHECKPOINT
from memgdsl.results.named_values import NamedValue
from memgdsl.results.proof import Proof
from memgdsl.results.result import FORMAT, PLAIN_KEYS, Result, SavedInputs
from memgdsl.robust.outcome import Status

RESULT, PROOF, INPUTS, MANIFEST = "result.json", "proof.npz", "inputs", "manifest.json"


def is_result(folder: Path) -> bool:
    try:
        return bool(read_json(folder / MANIFEST).get("kind") == "memgdsl result")
    except OptionError:
        return False


def _is_checkpoint(file: Path) -> bool:
    """Or the draft of one, which a kill has left behind."""
    return file.name == CHECKPOINT or file.name.startswith(f".{CHECKPOINT}.")


def check_may_write(folder: Path) -> None:
    """Refuse a place where saving would destroy anything but an earlier result."""
    if not folder.exists():
        parent = next(place for place in folder.absolute().parents if place.exists())
        if not parent.is_dir() or not os.access(parent, os.W_OK):
            raise OptionError(f"cannot write `{folder}`: `{parent}` is not a folder that can be written to")
        return
    if not folder.is_dir() or not (
        is_result(folder) or all(_is_checkpoint(file) for file in folder.iterdir())
    ):
        raise OptionError(
            Diagnostic(f"`{folder}` exists and is not a saved result", hint="name a new or empty folder")
        )
    if Path.cwd().is_relative_to(folder.resolve()):
        raise OptionError(Diagnostic(f"`{folder}` holds the working folder", hint="name a folder inside it"))


def _foreign_files(folder: Path) -> list[Path]:
    """What the user, or a checkpoint, has put beside an earlier result."""
    if not is_result(folder):
        return [file for file in [folder / CHECKPOINT] if file.is_file()]
    own = {*read_json(folder / MANIFEST).get("files", {}), MANIFEST}
    return [
        file
        for file in folder.rglob("*")
        if file.is_file() and file.relative_to(folder).as_posix() not in own
    ]


def save(result: Result, target: str | PathLike[str]) -> None:
    folder = Path(target)
    check_may_write(folder)
    with replaced_folder(folder) as draft:
        (draft / RESULT).write_text(json.dumps(result.to_dict(), allow_nan=False), encoding="utf-8")
        tables.write_netcdf(result, draft / "result.nc")
        tables.write_csv(result, draft / "tables")
        if result._proof is not None:
            result._proof.write(draft / PROOF)
        inputs = result._inputs
        for name, content in inputs.files.items() if inputs else ():
            (draft / INPUTS / name).parent.mkdir(parents=True, exist_ok=True)
            (draft / INPUTS / name).write_bytes(content)
        files = {
            file.relative_to(draft).as_posix(): _digest(file)
            for file in sorted(draft.rglob("*"))
            if file.is_file()
        }
        manifest = {
            "kind": "memgdsl result",
            "format": FORMAT,
            "inputs": inputs.about if inputs else None,
            "files": files,
        }
        (draft / MANIFEST).write_text(json.dumps(manifest, indent=1), encoding="utf-8")
        for file in _foreign_files(folder):
            kept = draft / file.relative_to(folder)
            kept.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy2(file, kept.with_name(f"{kept.name}.earlier") if kept.exists() else kept)


def _digest(file: Path) -> str:
    return hashlib.sha256(file.read_bytes()).hexdigest()


def read_json(file: Path) -> dict[str, Any]:
    try:
        content = json.loads(file.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise OptionError(f"cannot read `{file}`: {getattr(error, 'strerror', None) or error}") from None
    if not isinstance(content, dict):
        raise OptionError(f"`{file}` is damaged")
    return content


def located(target: str | PathLike[str]) -> Path:
    folder = Path(target)
    folder = folder.parent if folder.name == RESULT else folder
    for place in (folder, earlier_version(folder.resolve())):
        if (place / RESULT).is_file():
            return place
    is_unfinished = (folder / CHECKPOINT).is_file()
    hint = (
        "its run was cut off; finish it with `--resume`"
        if is_unfinished
        else "make one with `memgdsl run MODEL --out DIR`"
    )
    raise OptionError(Diagnostic(f"`{folder}` is not a saved result", hint=hint))


def _is_figure(name: str, value: Any, kinds: tuple[type, ...]) -> bool:
    """Whether a solve could have written it."""
    if type(value) not in kinds or (type(value) is float and not math.isfinite(value)):
        return False
    return name != "status" or value in get_args(Status)


def open_result(target: str | PathLike[str]) -> Result:
    """Open a folder that `--out` or `Result.save` wrote. It needs nothing outside that folder."""
    folder = located(target)
    stored, manifest = read_json(folder / RESULT), read_json(folder / MANIFEST)
    if stored.get("format") != FORMAT:
        hint = "a later version of memgdsl may have written it"
        raise OptionError(
            Diagnostic(
                f"`{folder}` has the format {stored.get('format')}, and this version reads {FORMAT}",
                hint=hint,
            )
        )
    for name, kinds in PLAIN_KEYS.items():
        if name in stored and not _is_figure(name, stored[name], kinds):
            raise OptionError(
                f"`{folder / RESULT}` is damaged: `{name}` cannot be {json.dumps(stored[name]):.40}"
            )
    try:
        names = [
            name.removeprefix(f"{INPUTS}/")
            for name in manifest["files"]
            if name.startswith(f"{INPUTS}/") and ".." not in Path(name).parts
        ]
        files = {
            name: (folder / INPUTS / name).read_bytes()
            for name in names
            if (folder / INPUTS / name).is_file()
        }
        return Result(
            **{name: stored[name] for name in PLAIN_KEYS},
            values={name: NamedValue.from_dict(value) for name, value in stored["values"].items()},
            diagnostics=tuple(Diagnostic.from_dict(one) for one in stored["diagnostics"]),
            _proof=Proof.read(folder / PROOF) if PROOF in manifest["files"] else None,
            _inputs=SavedInputs(manifest["inputs"], files) if manifest["inputs"] else None,
        )
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise OptionError(f"`{folder}` is damaged: {type(error).__name__}: {error}") from None


def changed_files(target: str | PathLike[str]) -> list[str]:
    """The files of a saved result that are missing, or are not as they were written."""
    folder = located(target)
    files = read_json(folder / MANIFEST).get("files", {})
    return [
        name
        for name, digest in files.items()
        if not (folder / name).is_file() or _digest(folder / name) != digest
    ]
