"""Regenerates the paper's studies on the district, as tables and figures. Finished solves are not repeated.

python scripts/studies.py [--horizon "1 h"] [--start "2016-01-25 00:00"] [--out studies]
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

import memgdsl
from memgdsl.results.words import number

MODELS = Path(__file__).resolve().parent.parent / "models"
STUDY = MODELS / "district_study.memg"
ERRORS = [(0, 0), (5, 5), (12, 18), (15, 20), (30, 30)]
EVALUATED = [(6, 9), (12, 18), (18, 27), (24, 36)]
Row = dict[str, Any]


def errors(load: int, renewable: int) -> dict[str, str]:
    return {"load_error": f"{load} %", "renewable_error": f"{renewable} %"}


def offer(result: memgdsl.Result, prefix: str = "") -> Row:
    if not result.values:
        return {"status": result.status}
    high, low, up, down = (
        result[f"offer.{prefix}{name}"].item() for name in ("p_max", "p_min", "ramp_up", "ramp_down")
    )
    figures = {
        "p_max [kW]": high,
        "p_min [kW]": low,
        "range [kW]": high - low,
        "up [kW/10min]": 10 * up,
        "down [kW/10min]": 10 * down,
    }
    return figures | ({} if prefix else proof(result))


def proof(result: memgdsl.Result) -> Row:
    return {"objective": result.objective, "bound": result.bound, "status": result.status}


class Studies:
    def __init__(self, settings: dict[str, str], out: Path) -> None:
        self.settings, self.out = settings, out

    def solve(
        self, model: Path = STUDY, more: dict[str, Any] | None = None, **options: Any
    ) -> memgdsl.Result:
        """A grid of one point, since a sweep keeps what it has solved."""
        settings = self.settings | (more or {})
        options = {"causal": True, "gap": 0.02, "time_limit": 90} | options
        (point,) = memgdsl.sweep(
            model, set=settings, vary={"horizon": [settings["horizon"]]}, out=self.out / "runs", **options
        ).points
        if point.result is None:
            raise memgdsl.MemgError(*point.diagnostics)
        return point.result

    def table3(self) -> dict[str, Row]:
        robust, held = self.solve(), self.solve(MODELS / "district_direct.memg", nominal=True, causal=False)
        (self.out / "table3_conflict.txt").write_text("\n".join(map(str, held.diagnostics)) + "\n", "utf-8")
        return {"direct": offer(robust, "direct_") | {"status": held.status}, "robust": offer(robust)}

    def table4(self) -> dict[str, Row]:
        rows = {
            f"{load}/{sun} %": offer(self.solve(more={} if (load, sun) == (12, 18) else errors(load, sun)))
            for load, sun in ERRORS
        }
        return {"deterministic": offer(self.solve(nominal=True)), **rows}

    def table5(self) -> dict[str, Row]:
        return {
            case or "all units": offer(self.solve(case=case))
            for case in (None, *memgdsl.load(STUDY, set=self.settings).cases)
        }

    def table6(self) -> dict[str, Row]:
        return {"deterministic": offer(self.solve(nominal=True)), "robust": offer(self.solve())}

    def table7(self) -> dict[str, Row]:
        rows = {}
        for name, result in (("deterministic", self.solve(nominal=True)), ("robust", self.solve())):
            for load, sun in EVALUATED:
                strict = memgdsl.evaluate(result, samples=400, set=errors(load, sun))
                found = memgdsl.evaluate(
                    result, samples=400, set=errors(load, sun) | {"shedding": "true"}, minimize="waste"
                )
                used, spilled, lost = (
                    found.values[key] for key in ("renewable_used", "renewable_curtailed", "lost_load")
                )
                rows[f"{name} {load}/{sun} %"] = {
                    "fail of 400": strict.failed,
                    "fail with shedding": found.failed,
                    "mean lost [kWh]": lost.mean,
                    "worst lost [kWh]": lost.worst,
                    "used [%]": 100 * used.mean / (used.mean + spilled.mean),
                    "curtailed [%]": 100 * spilled.mean / (used.mean + spilled.mean),
                }
        return rows

    def weights(self) -> dict[str, Row]:
        both = [
            {f"offer.weight_ramp_{way}": weight for way in ("up", "down")} if weight != 1 else {}
            for weight in (0.2, 1, 5)
        ]
        return {
            f"ramp weight {weight}": offer(self.solve(more=more))
            for weight, more in zip((0.2, 1, 5), both, strict=True)
        }

    def carbon(self) -> dict[str, Row]:
        caps = {
            "none": {"cap.lowest": "1060 kg/h", "cap.budget": "inf"},
            "954 kg/h": {},
            "600 kg/h": {"cap.lowest": "600 kg/h"},
        }
        return {name: offer(self.solve(more=more)) for name, more in caps.items()}

    def inertia(self) -> dict[str, Row]:
        """On the cost at the forecast. The pipes end as they start, which no compact rule can promise."""
        kinds = {
            "steady state": {},
            "linepack": {"has_linepack": True},
            "thermal mass": {"has_thermal_mass": True},
        }
        return {
            name: proof(self.solve(MODELS / "district_cost.memg", more, nominal=True, gap=1e-3))
            for name, more in kinds.items()
        }

    def hourly(self) -> dict[str, Row]:
        """The four numbers for single hours through the day."""
        starts = pd.date_range(self.settings["start"], periods=4, freq="6h").strftime("%Y-%m-%d %H:%M")
        return {
            start: offer(
                self.solve(more={"horizon": "1 h", "start": f'"{start}"'} if i else {"horizon": "1 h"})
            )
            for i, start in enumerate(starts)
        }

    def periods(self) -> dict[str, Row]:
        """A range for each of several hours in a row, from one commitment and one rule."""
        result = self.solve(MODELS / "district_hourly.memg", {"horizon": "3 h"})
        ends = zip(result["offer.p_max"].to_numpy(), result["offer.p_min"].to_numpy(), strict=True)
        return {
            f"hour {i}": {"p_max [kW]": high, "p_min [kW]": low, **proof(result)}
            for i, (high, low) in enumerate(ends, 1)
        }


def draw(file: Path, table: pd.DataFrame, columns: list[str]) -> None:
    figure = Figure((8, 3.5), layout="constrained")
    table[columns].plot.bar(ax=figure.subplots(), rot=30)
    figure.savefig(file)


def as_markdown(table: pd.DataFrame) -> str:
    def cell(content: Any) -> str:
        return (
            ""
            if pd.isna(content)
            else number(round(content, 1))
            if isinstance(content, float)
            else str(content)
        )

    rows = [
        ["", *table.columns],
        ["---"] * (table.shape[1] + 1),
        *([name, *map(cell, row)] for name, row in table.iterrows()),
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--horizon", default="1 h")
    parser.add_argument("--start", default="2016-01-25 00:00")
    parser.add_argument("--out", default="studies", type=Path)
    given = parser.parse_args()
    studies = Studies({"horizon": given.horizon, "start": given.start}, given.out)
    jobs: list[Callable[[], dict[str, Row]]] = [
        *(studies.table3, studies.table4, studies.table5, studies.table6, studies.table7),
        *(studies.weights, studies.carbon, studies.inertia, studies.hourly, studies.periods),
    ]
    for job in jobs:
        table, name = pd.DataFrame.from_dict(job(), orient="index"), job.__name__
        table.to_csv(given.out / f"{name}.csv")
        print(f"## {name}\n\n{as_markdown(table)}\n", flush=True)
        plot = partial(draw, table=table)
        if "range [kW]" in table:
            plot(given.out / f"{name}.svg", columns=["range [kW]", "up [kW/10min]", "down [kW/10min]"])
        elif "used [%]" in table:
            plot(given.out / "figure6.svg", columns=["mean lost [kWh]", "worst lost [kWh]"])
            plot(given.out / "figure7.svg", columns=["used [%]", "curtailed [%]"])


if __name__ == "__main__":
    main()
