"""Makes the project's own environment in .venv, with the tested versions of its dependencies."""

import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
FOLDER = ROOT / ".venv"
PYTHON = FOLDER / ("Scripts/python.exe" if os.name == "nt" else "bin/python")


def prepare(extra: str = "") -> Path:
    """The environment's Python. It installs again only when the requirements have changed."""
    if sys.hexversion < 0x030B0000:
        sys.exit("memgdsl needs Python 3.11 or later.")
    pins, mark = ROOT / "constraints.txt", FOLDER / f"installed-{extra or 'core'}"
    digest = hashlib.sha256(pins.read_bytes() + (ROOT / "pyproject.toml").read_bytes()).hexdigest()
    if not mark.is_file() or mark.read_text() != digest:
        print("Installing into .venv; this takes a few minutes, once.", file=sys.stderr)
        if not PYTHON.exists():
            venv.create(FOLDER, with_pip=True)
        install = [
            PYTHON,
            "-m",
            "pip",
            "install",
            "--quiet",
            "-c",
            pins.name,
            "-e",
            f".[{extra}]" if extra else ".",
        ]
        if subprocess.run(install, cwd=ROOT, stdout=sys.stderr).returncode:
            sys.exit("The installation failed; pip's messages above say why.")
        mark.write_text(digest)
    return PYTHON


def hand_over(extra: str, arguments: list[str]) -> None:
    """Become the environment's Python, so that signals and the exit code are its own."""
    command = [str(prepare(extra)), *arguments]
    if os.name == "nt":
        sys.exit(subprocess.run(command).returncode)
    os.execv(command[0], command)
