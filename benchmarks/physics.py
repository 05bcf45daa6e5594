"""The library's errors against simulators, and the mismatch when the district's set points meet an AC power flow."""

import sys
from collections.abc import Iterator

import numpy as np
import pandapower
import pandapower.networks
import pandas as pd
from measuring import MODELS, Figures, print_table

import memgdsl

sys.path.insert(0, str(MODELS.parent / "tests"))
import published

# The bus of each unit, and whether it gives or takes power.
UNITS = {"dg1.p": 6, "dg2.p": 25, "gt1.p": 14, "gt2.p": 30, "pv.p": 33, "wind.p": 18, "ess.output": 12}
UNITS |= {"p2g1.p": -22, "p2g2.p": -20, "eb1.p": -8, "eb2.p": -24, "eb3.p": -4}


def errors() -> Iterator[Figures]:
    for point in ("design", "part_load"):
        for cooling in ("exponential", "linear"):
            yield {
                "network": f"Barry Island, {point}, {cooling}",
                "largest error": published.barry_error(point, cooling),
                "unit": "K",
            }
    yield {"network": "IEEE 33-bus, LinDistFlow", "largest error": published.ieee33_error(), "unit": "pu"}
    for segments in (2, 4, 8, 16):
        yield {
            "network": f"11-node gas, {segments} segments",
            "largest error": published.gas11_errors(segments)[0],
            "unit": "mbar",
        }
    for segments in (4, 8, 16, 32):
        yield {
            "network": f"Belgium, {segments} segments",
            "largest error": published.belgium_error(segments)[1],
            "unit": "bar",
        }


def replays() -> Iterator[Figures]:
    """Loads keep the feeder's published power factors, and the units run at a power factor of one."""
    result = memgdsl.load(MODELS / "district.memg", set={"horizon": "1 h"}).solve(causal=True, gap=0.1)
    buses, week = pd.read_csv(MODELS / "data" / "buses.csv"), pd.read_csv(MODELS / "data" / "winter_week.csv")
    for end in ("p_max", "p_min"):
        for error in (0.12, -0.12):
            instruction, net = result[f"offer.{end}"].item(), pandapower.networks.case33bw()
            set_points = result.controller().step({"instruction": instruction, "electric_error.error": error})
            net.load["scaling"] = [
                0.3 * (1 + error) * week[f"{buses.profile[bus]} [pu]"][0] for bus in net.load.bus
            ]
            for name, bus in UNITS.items():
                pandapower.create_sgen(net, abs(bus) - 1, np.sign(bus) * set_points[name] / 1000)
            pandapower.runpp(net, numba=False)
            exported, losses = -1000 * net.res_ext_grid.p_mw.sum(), 1000 * net.res_line.pl_mw.sum()
            yield {
                "instruction [kW]": instruction,
                "load error": f"{error:+.0%}",
                "mismatch [kW]": instruction - exported,
                "losses [kW]": losses,
                "voltages [pu]": f"{net.res_bus.vm_pu.min():.3f} to {net.res_bus.vm_pu.max():.3f}",
            }


if __name__ == "__main__":
    print_table(["network", "largest error", "unit"], errors())
    print_table(
        ["instruction [kW]", "load error", "mismatch [kW]", "losses [kW]", "voltages [pu]"], replays()
    )
