"""Explains which extra to install when an optional package is missing."""

from collections.abc import Iterator
from contextlib import contextmanager

from memgdsl.diagnostics import Diagnostic, OptionError


@contextmanager
def needs_extra(extra: str, job: str, advice: str = "or with `all`") -> Iterator[None]:
    try:
        yield
    except ImportError as error:
        hint = f"install memgdsl with its `{extra}` extra, {advice}"
        raise OptionError(Diagnostic(f"{job} needs the package {error.name}", hint=hint)) from None
