"""The library on published networks, and its largest errors against the simulators' results in fixtures/."""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from helpers import EXAMPLES, FIXTURES, MODELS

import memgdsl

DATA, OWN = (MODELS / "data").as_posix(), FIXTURES.as_posix()


def solved(source, **inputs):
    with tempfile.TemporaryDirectory() as folder:
        (file := Path(folder, "model.memg")).write_text(source, encoding="utf-8")
        result = memgdsl.load(file, **inputs).solve()
    assert result.status == "optimal"
    return result


def largest_error(found, reference, column):
    return float(np.abs(found.to_numpy()[:, 0] - pd.read_csv(FIXTURES / reference)[column]).max())


def barry_error(point, cooling):
    """In K, over the supply and the return temperatures."""
    share, supply = {"design": (1, 70), "part_load": (0.6, 80)}[point]
    result = solved(f"""
        import heat
        time(horizon = 1 h, step = 1 h)
        table nodes = read("{DATA}/heat_nodes.csv")
        table pipes = read("{DATA}/heat_pipes.csv")
        node[nodes] = HeatNode()
        pipe[p in pipes] = HeatPipe(
          from_node = node[p.from_node], to_node = node[p.to_node], mass_flow = p.mass_flow,
          length = p.length, loss_coefficient = p.heat_loss_coefficient, cooling = "{cooling}",
        )
        load[n in nodes] = HeatLoad(node = node[n], demand = {share} * n.heat_load)
        plant[n in [1, 31, 32]] = HeatSupply(node = node[n])
        constraint source[n in [1, 31, 32]]: node[n].supply_temperature[1] == {supply} degC
    """)
    sides = ("supply_temperature", "return_temperature")
    return max(
        largest_error(result[f"node.{side}"], f"barry_{point}.csv", f"{side} [degC]") for side in sides
    )


def ieee33_error():
    """In per unit."""
    result = solved(f"""
        import powerflow
        time(horizon = 1 h, step = 1 h)
        table buses = read("{OWN}/ieee33_buses.csv")
        table lines = read("{OWN}/ieee33_lines.csv")
        bus[b in buses] = VoltageBus(voltage = 12.66 kV, v_min = 1 if b == 1 else 0.8, v_max = 1)
        line[l in lines if l.in_service == 1] = DistFlowLine(from_bus = bus[l.from_bus], to_bus = bus[l.to_bus], resistance = l.r, reactance = l.x)
        load[b in buses] = Load(bus = bus[b], demand = b.p_load)
        reactive_load[b in buses] = ReactiveLoad(bus = bus[b], demand = b.q_load)
        grid = ElectricSupply(bus = bus[1])
        reactive_grid = ReactiveSupply(bus = bus[1])
    """)
    return largest_error(np.sqrt(result["bus.v_squared"]), "ieee33_voltages.csv", "v [pu]")


def gas11_errors(segments):
    """Of the pressures in mbar, and of the flows in kg/s, with all 14 pipes open both ways."""
    result = solved(f"""
        import gas
        time(horizon = 1 h, step = 1 h)
        table nodes = read("{DATA}/gas_nodes.csv")
        table pipes = read("{DATA}/gas_pipes.csv")
        param density = 0.744 kg/m3
        node[n in nodes] = GasNode(regime = "high", pressure_min = 1.08825 bar if n == 1 else 1 bar, pressure_max = 1.08825 bar)
        pipe[p in pipes] = GasPipe(
          from_node = node[p.from_node], to_node = node[p.to_node], flow_max = 20 m/s * pi * p.diameter^2 / 4,
          weymouth = (p.weymouth_c / density)^2, two_way = true, segments = {segments},
        )
        load[n in nodes] = GasLoad(node = node[n], demand = n.load / density)
        well = GasSupply(node = node[1])
    """)
    pressures = 1000 * (np.sqrt(result["node.pressure_squared"]) - 1.01325)
    flows = result["pipe.flow"] * 0.744 / 3600
    return largest_error(pressures, "gas11_pressures.csv", "p_gauge [mbar]"), largest_error(
        flows, "gas11_flows.csv", "flow [kg/s]"
    )


def belgium_error(segments):
    """The least cost, and the error in bar with the reference's supplies and its two chosen pressures."""
    cost = memgdsl.load(EXAMPLES / "belgium.memg", set={"segments": segments}).solve().objective
    result = solved(
        f"""
        import "{EXAMPLES.as_posix()}/belgium.memg"
        table reference = read("{OWN}/belgium_pressures.csv")
        constraint same[n in nodes if n.supply_max > 0]: supply[n].bought[1] == reference[n].injection
        constraint ends: mains.node[16].pressure_squared[1] == (50 bar)^2 and mains.node[18].pressure_squared[1] == (63 bar)^2
        constraint idle[p in [10, 11]]: mains.outlet[p].pressure_squared[1] == mains.node[8].pressure_squared[1]
    """,
        set={"segments": segments, "mains.node.pressure_max": "80 bar", "mains.node.pressure_min": 0},
    )
    return cost, largest_error(
        np.sqrt(result["mains.node.pressure_squared"]), "belgium_pressures.csv", "p_weymouth [bar]"
    )
