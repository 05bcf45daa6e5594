"""Compiling, reading, checking in an editor and evaluating: time and memory, and how they grow."""

import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
from measuring import MODELS, Figures, answer_if_asked, apart, print_table

import memgdsl

SUPPLIED = """
import electric
param horizon = 24 h
time(horizon = horizon, step = 10 min)
series year = read("year.csv")
b = Bus()
grid = ElectricSupply(bus = b, price = 1 EUR/kWh)
load = Load(bus = b, demand = year.load[t])
store = ElectricStorage(bus = b, capacity = 9 kWh, discharge_max = 9 kW, initial_level = 0)
minimize operating_cost
"""


def compiling(file: str, horizon: str) -> Figures:
    """From the text to the linopy model, after the imports."""
    import linopy  # noqa: F401

    load = memgdsl.load
    started = time.perf_counter()
    model = load(file, set={"horizon": horizon})
    model.to_linopy()
    return {"time [s]": time.perf_counter() - started, "columns": model.size()["columns"]}


def editing() -> Figures:
    """The language server's check of the district after a change."""
    from memgdsl.lsp.documents import Document

    file = MODELS / "district.memg"
    Document(file, file.read_text(), (), {}).diagnostics()
    started = time.perf_counter()
    Document(file, file.read_text() + "let more = 1\n", (), {}).diagnostics()
    return {"time [s]": time.perf_counter() - started}


def evaluating(is_warm: bool) -> Figures:
    """For each sample: one solver for all, or the model built and solved anew."""
    result = memgdsl.load(MODELS / "district_cost.memg", set={"horizon": "2 h"}, nominal=True).solve(gap=0.05)
    started = time.perf_counter()
    for seed in range(1 if is_warm else 5):
        memgdsl.evaluate(result, samples=200 if is_warm else 1, seed=seed, jobs=1)
    return {"time [s]": (time.perf_counter() - started) / (200 if is_warm else 5)}


def with_more_buses(folder: Path, times: int) -> str:
    """Copies of the feeder, each hung on bus 1."""
    data = shutil.copytree(MODELS, folder / "wide") / "data"
    buses, lines = pd.read_csv(data / "buses.csv"), pd.read_csv(data / "lines.csv")
    pd.concat([buses, *(buses[1:].assign(bus=buses.bus + 100 * i) for i in range(1, times))]).to_csv(
        data / "buses.csv", index=False
    )
    copies = (
        lines.assign(
            line=lines.line + 100 * i,
            from_bus=lines.from_bus + 100 * i * (lines.from_bus > 1),
            to_bus=lines.to_bus + 100 * i,
        )
        for i in range(times)
    )
    pd.concat(copies).to_csv(data / "lines.csv", index=False)
    return str(data.parent / "district.memg")


def with_more_days(folder: Path) -> str:
    """The week twice over."""
    file = shutil.copytree(MODELS, folder / "long") / "data" / "winter_week.csv"
    week = pd.read_csv(file)
    pd.concat(
        [
            week,
            week.assign(time=(pd.to_datetime(week.time) + pd.Timedelta(days=7)).map(pd.Timestamp.isoformat)),
        ]
    ).to_csv(file, index=False)
    return str(file.parent.parent / "district.memg")


def rows(folder: Path) -> Iterator[Figures]:
    started = time.perf_counter()
    subprocess.run([sys.executable, "-m", "memgdsl", "--help"], capture_output=True, check=True)
    yield {"job": "`--help`", "time [s]": time.perf_counter() - started}
    yield {"job": "compile the district, 24 h", **apart(compiling, str(MODELS / "district.memg"), "24 h")}
    yield {"job": "ten times the steps", **apart(compiling, with_more_days(folder), "240 h")}
    yield {"job": "ten times the buses", **apart(compiling, with_more_buses(folder, 10), "24 h")}
    (folder / "year.memg").write_text(SUPPLIED)
    for days in (36, 366):
        times = pd.date_range("2024-01-01", periods=144 * days, freq="10min", tz="Europe/Berlin")
        pd.DataFrame({"time": times, "load [kW]": times.hour + 0.5}).to_csv(folder / "year.csv", index=False)
        yield {
            "job": f"read and compile {days} days of 10-minute data",
            **apart(compiling, str(folder / "year.memg"), f"{24 * days} h"),
        }
    yield {"job": "check the district in an editor", **apart(editing)}
    yield {"job": "evaluate a sample of the 2 h district, warm", **apart(evaluating, True)}
    yield {"job": "the same, built and solved anew", **apart(evaluating, False)}


if __name__ == "__main__":
    answer_if_asked(globals())
    with tempfile.TemporaryDirectory() as scratch:
        print_table(["job", "time [s]", "MB", "columns"], rows(Path(scratch)))
