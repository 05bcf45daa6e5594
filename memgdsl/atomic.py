"""Writes files and folders whole or not at all."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from memgdsl.diagnostics import OptionError


@contextmanager
def _workshop(target: Path) -> Iterator[Path]:
    """A private folder beside the target, so that a rename can finish the job."""
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=target.parent, prefix=f".{target.name[:50]}.") as folder:
            yield Path(folder)
    except OSError as error:
        raise OptionError(f"cannot write `{target}`: {error.strerror or error}") from None


@contextmanager
def replaced_file(target: Path) -> Iterator[Path]:
    with _workshop(target) as folder:
        draft = folder / f"draft{target.suffix.lower()}"
        yield draft
        with draft.open("rb+") as written:
            os.fsync(written.fileno())
        draft.replace(target)


def earlier_version(target: Path) -> Path:
    """Where a folder waits while its successor moves in. It is still there only if that was cut off."""
    return target.with_name(f".{target.name}.earlier")


@contextmanager
def replaced_folder(target: Path) -> Iterator[Path]:
    target = target.resolve()
    with _workshop(target) as folder:
        draft, earlier = folder / "draft", earlier_version(target)
        draft.mkdir()
        yield draft
        for file in filter(Path.is_file, draft.rglob("*")):
            with file.open("rb+") as written:
                os.fsync(written.fileno())
        if target.exists():
            shutil.rmtree(earlier, ignore_errors=True)
            target.rename(earlier)
        draft.rename(target)
        shutil.rmtree(earlier, ignore_errors=True)
