"""Sizes past which a model is refused before memory is spent on it. Each can be raised."""

from __future__ import annotations

import os
from dataclasses import dataclass

from memgdsl.diagnostics import OptionError, Span, model_error


@dataclass(frozen=True)
class Limit:
    variable: str
    default: int
    counts: str

    @property
    def value(self) -> int:
        text = os.environ.get(self.variable)
        try:
            return int(float(text)) if text else self.default
        except (ValueError, OverflowError):
            raise OptionError(f"{self.variable} must be a number, not `{text}`") from None

    def check(self, size: float, span: Span | None) -> None:
        if size > self.value:
            message = f"this needs {size:,.0f} {self.counts}, and the limit is {self.value:,}"
            raise model_error(
                message, span, f"if that is meant, raise the environment variable {self.variable}"
            )


MEMBERS = Limit("MEMGDSL_MAX_MEMBERS", 20_000_000, "members in one statement")
TERMS = Limit("MEMGDSL_MAX_TERMS", 60_000_000, "terms in one statement")
VARIABLES = Limit("MEMGDSL_MAX_VARIABLES", 20_000_000, "variables")
INSTANCE_DEPTH = Limit("MEMGDSL_MAX_INSTANCE_DEPTH", 50, "levels of instances within instances")
INSTANCE_STATEMENTS = Limit("MEMGDSL_MAX_INSTANCE_STATEMENTS", 20_000, "instance statements")
DEFINITION_DEPTH = Limit("MEMGDSL_MAX_DEFINITION_DEPTH", 2_000, "definitions that each wait for the next")
FILE_BYTES = Limit("MEMGDSL_MAX_FILE_BYTES", 200_000_000, "bytes in one data file")
SOURCE_BYTES = Limit("MEMGDSL_MAX_SOURCE_BYTES", 5_000_000, "bytes in one source file")
NESTING = Limit("MEMGDSL_MAX_NESTING", 100, "levels of nesting")
IMPORT_DEPTH = Limit("MEMGDSL_MAX_IMPORT_DEPTH", 100, "levels of imports within imports")
