"""The library's networks, against closed forms and a simulator's results."""

import math

import pytest
from helpers import assert_values
from published import barry_error


def test_a_line_limits_what_reaches_a_bus(solve):
    result = solve("""
        import electric
        time(horizon = 1 h, step = 1 h)
        b[1 .. 2] = Bus()
        line = Line(from_bus = b[2], to_bus = b[1], rating = 60 kW)
        supply[i in 1 .. 2] = ElectricSupply(bus = b[i], price = i * 1 EUR/kWh)
        load = Load(bus = b[2], demand = 100 kW)
        minimize operating_cost
    """)
    assert_values(result, {"line.flow": [-60], "supply.bought": [[60], [40]]})


def gas(
    pipe, near="pressure_max = 75 mbar", far="pressure_min = 25 mbar", ends="from_node = near, to_node = far"
):
    return f"""
        import gas
        time(horizon = 1 h, step = 1 h)
        near = GasNode({near})
        far = GasNode({far})
        pipe = GasPipe({ends}, flow_max = 400 m3/h, {pipe})
        cheap = GasSupply(node = near)
        dear = GasSupply(node = far, price = 1 EUR/m3)
        load = GasLoad(node = far, demand = 1000 m3/h)
        minimize operating_cost
    """


LOW = "weymouth = (200 m3/h)^2 / 50 mbar"


@pytest.mark.parametrize(
    ("model", "flow"),
    [
        (gas("weymouth = none"), 400),
        (gas(LOW), 200),
        (gas(LOW + ", convex = false"), 200),
        (gas(LOW + ", two_way = true", ends="from_node = far, to_node = near"), -200),
        (
            gas(
                "weymouth = (100 m3/h / 10 bar)^2",
                'regime = "high", pressure_max = 50 bar',
                'regime = "high", pressure_min = 40 bar, pressure_max = 50 bar',
            ),
            300,
        ),
    ],
)
def test_pressure_limits_the_flow_by_weymouths_law(solve, model, flow):
    assert_values(solve(model), {"pipe.flow": [flow]})


def test_the_error_of_the_segments_falls_as_they_are_added(solve):
    exact = 200 * math.sqrt(2)
    flows = [
        solve(gas(f"weymouth = (200 m3/h)^2 / 25 mbar, segments = {n}"))["pipe.flow"].item()
        for n in (2, 4, 32)
    ]
    assert flows[0] < flows[1] < flows[2] < exact
    assert flows[2] == pytest.approx(exact, rel=1e-3)


def test_linepack_shifts_gas_in_time_and_conserves_it(solve):
    result = solve("""
        import gas
        time(horizon = 2 h, step = 1 h)
        node[1 .. 2] = GasNode(pressure_min = 1 bar, pressure_max = 3 bar)
        pipe = GasPipe(from_node = node[1], to_node = node[2], flow_max = 400 m3/h, weymouth = (1e6 m3/h)^2 / 1 bar, linepack = 10 m3/bar)
        well = GasSupply(node = node[1], price = t * 1 EUR/m3)
        load = GasLoad(node = node[2], demand = 100 m3/h)
        minimize operating_cost
    """)
    assert_values(result, {"well.bought": [120, 80]}, 1e-5)


def heat(pipe, horizon="1 h", source="80 degC"):
    return f"""
        import heat
        time(horizon = {horizon}, step = 1 h)
        node[1 .. 2] = HeatNode(specific_heat = 4000 J/(kg*K))
        pipe = HeatPipe(from_node = node[1], to_node = node[2], mass_flow = 1 kg/s, {pipe})
        plant = HeatSupply(node = node[1])
        load = HeatLoad(node = node[2], demand = 80 kW)
        constraint source[t]: node[1].supply_temperature[t] == ({source})
    """


@pytest.mark.parametrize(("cooling", "kept"), [("exponential", math.exp(-0.1)), ("linear", 0.9)])
def test_a_pipe_cools_towards_the_ground(solve, cooling, kept):
    result = solve(heat(f'length = 800 m, loss_coefficient = 0.5 W/(m*K), cooling = "{cooling}"'))
    arriving = 10 + 70 * kept
    back = 10 + (arriving - 20 - 10) * kept
    assert_values(result, {"node.supply_temperature": [[80], [arriving]], "plant.bought": [4 * (80 - back)]})


def test_the_water_in_a_pipe_smooths_a_step_and_conserves_energy(solve):
    result = solve(heat("water_mass = 3600 kg", "2 h", "80 degC if t == 1 else 68 degC"))
    # Each step moves half way to the inlet: a = (b + 80) / 2 and b = (a + 68) / 2.
    assert_values(result, {"pipe.supply_outlet": [76, 72]})
    assert result["plant.bought"].sum() == pytest.approx(160)


@pytest.mark.parametrize("point", ["design", "part_load"])
def test_barry_island_agrees_with_pandapipes(point):
    assert barry_error(point, "exponential") < 1e-3


def test_each_stream_keeps_its_limits_before_it_mixes(solve):
    source = """
        import heat
        time(horizon = 1 h, step = 1 h)
        node[i in 1 .. 3] = HeatNode(supply_min = 60 degC if i == 3 else 0 degC, return_max = 45 degC if i == 3 else 150 degC)
        pipe[i in 1 .. 2] = HeatPipe(from_node = node[i], to_node = node[3], mass_flow = i * 1 kg/s)
        plant[i in 1 .. 2] = HeatSupply(node = node[i], price = i * 1 EUR/kWh)
        load = HeatLoad(node = node[3], demand = 4.182 kW * 3 * 30)
        minimize operating_cost
    """
    # The dear plant's stream is at 60 °C, 15 K above the return; the cheap one makes up the rest.
    assert_values(solve(source), {"node.supply_temperature": [[105], [60], [75]]})
