"""Where the grammar, the standard library and the templates are: inside a wheel, or beside the package in a checkout."""

from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
_ROOT = _PACKAGE / "bundled" if (_PACKAGE / "bundled").is_dir() else _PACKAGE.parent

GRAMMAR = _ROOT / "grammar" / "memg.lark"
STDLIB = _ROOT / "stdlib"
TEMPLATES = _ROOT / "models" / "templates"
