"""The report's entry point, which loads the plotting libraries only when it is called."""

from __future__ import annotations

from pathlib import Path

from memgdsl.api import StrPath
from memgdsl.extras import needs_extra
from memgdsl.lowering.export import checked_target
from memgdsl.results.result import Result
from memgdsl.results.store import open_result
from memgdsl.studies.sweeping import Sweep, is_sweep, open_sweep


def write_report(subject: Result | Sweep | StrPath, file: StrPath) -> None:
    """Write one self-contained HTML page about a result or a sweep, or the folder of either."""
    with needs_extra("report", "a report"):
        from memgdsl.report.page import write_page
    target = checked_target(Path(file), (".html", ".htm"))
    if not isinstance(subject, Result | Sweep):
        subject = open_sweep(subject) if is_sweep(Path(subject)) else open_result(subject)
    results = [point.result for point in subject.points] if isinstance(subject, Sweep) else [subject]
    name = next((Path(one._inputs.about["model"]).stem for one in results if one and one._inputs), "Result")
    write_page(subject, name + ": a comparison" * isinstance(subject, Sweep), target)
