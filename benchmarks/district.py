"""The district's offer: time, memory, gap, and the ratio to a plain solve, beside the paper's method."""

import argparse
import statistics
import tempfile
import time
from collections.abc import Iterator

import highspy
from measuring import MODELS, Figures, answer_if_asked, apart, print_table

import memgdsl


def plain_solve(settings: dict[str, str]) -> Figures:
    """HiGHS on the LP relaxation of the cost model at its forecast: the median of five."""
    times = []
    with tempfile.TemporaryDirectory() as folder:
        memgdsl.load(MODELS / "district_cost.memg", set=settings, nominal=True).write(f"{folder}/cost.mps")
        for _ in range(5):
            highs = highspy.Highs()
            highs.silent()
            highs.readModel(f"{folder}/cost.mps")
            highs.setOptionValue("solve_relaxation", True)
            started = time.perf_counter()
            highs.run()
            times.append(time.perf_counter() - started)
    return {"plain solve [s]": statistics.median(times)}


def offer(settings: dict[str, str], options: Figures) -> Figures:
    result = memgdsl.load(MODELS / "district.memg", set=settings).solve(**options)
    first = next((one["seconds"] for one in result.history if one["objective"] is not None), None)
    figures = {
        "status": result.status,
        "offer": result.objective,
        "bound": result.bound,
        "gap [%]": result.gap and 100 * result.gap,
    }
    return figures | {"first proof [s]": first, "time [s]": result.seconds}


def rows(given: argparse.Namespace) -> Iterator[Figures]:
    for steps in given.steps:
        settings = {"horizon": f"{10 * steps} min", "start": given.start}
        plain = apart(plain_solve, settings)
        methods = {
            "--causal": {"causal": True, "gap": 0.03 if steps <= 24 else 0.05, "time_limit": given.time_limit}
        }
        methods |= (
            {"--subproblem kkt": {"subproblem": "kkt", "time_limit": given.kkt_limit}}
            if given.kkt_limit
            else {}
        )
        for method, options in methods.items():
            found = apart(offer, settings, options)
            ratio = round(found["time [s]"] / plain["plain solve [s]"]) if "time [s]" in found else None
            yield {"steps": steps, "method": method, **plain, **found, "plain solves": ratio}


if __name__ == "__main__":
    answer_if_asked(globals())
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, nargs="+", default=[6, 24, 144, 1008])
    parser.add_argument("--start", default="2016-01-25 00:00")
    parser.add_argument("--time-limit", type=float, default=600)
    parser.add_argument("--kkt-limit", type=float, default=60, help="0 leaves the paper's method out")
    columns = [
        "steps",
        "method",
        "status",
        "offer",
        "bound",
        "gap [%]",
        "first proof [s]",
        "time [s]",
        "plain solve [s]",
        "plain solves",
        "MB",
    ]
    print_table(columns, rows(parser.parse_args()))
