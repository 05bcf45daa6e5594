"""A file of plain arrays with a description in JSON, which holds no pickle."""

from __future__ import annotations

import json
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from memgdsl.diagnostics import OptionError

_DAMAGE = (OSError, ValueError, KeyError, TypeError, IndexError, EOFError, zipfile.BadZipFile, zlib.error)


def write_arrays(file: Path, about: dict[str, Any], arrays: dict[str, Any]) -> None:
    np.savez_compressed(file, about=np.frombuffer(json.dumps(about).encode(), dtype=np.uint8), **arrays)


@contextmanager
def opened_arrays(file: Path, kind: str) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The description and the arrays. A fault in using them also counts as damage to the file."""
    try:
        with file.open("rb") as stream, np.load(stream, allow_pickle=False) as stored:
            arrays = {name: stored[name] for name in stored.files}
        yield json.loads(arrays["about"].tobytes()), arrays
    except _DAMAGE as error:
        raise OptionError(f"the {kind} `{file}` is damaged: {error}") from None
