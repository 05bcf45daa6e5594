"""The parts beyond the paper's, and the direct method, against values worked out by hand."""

import math

import numpy as np
import pytest
from helpers import EXAMPLES, assert_values
from scipy.optimize import linprog

import memgdsl


def plant(parts, horizon="1 h", price="1"):
    return f"""
        import conversion, flexibility, forecast
        time(horizon = {horizon}, step = 1 h)
        b = Bus()
        grid = ElectricSupply(bus = b, price = ({price}) * 1 EUR/kWh)
        {parts}
        minimize operating_cost
    """


def test_a_heat_pump_lifts_heat_from_its_source(solve):
    parts = """
        node[1 .. 2] = HeatNode()
        river = HeatSupply(node = node[1])
        pump = HeatPump(bus = b, source_node = node[1], heat_node = node[2], p_max = 50 kW, cop = 2 + t)
        rooms = HeatLoad(node = node[2], demand = 120 kW)
    """
    assert_values(solve(plant(parts, "2 h")), {"pump.p": [40, 30], "river.bought": [80, 90]})


def test_a_chiller_rejects_its_cooling_and_its_power(solve):
    parts = """
        node[1 .. 2] = HeatNode()
        servers = CoolingLoad(node = node[1], demand = 100 kW)
        chiller = Chiller(bus = b, cold_node = node[1], heat_node = node[2], p_max = 50 kW, cop = 4)
        pool = HeatLoad(node = node[2], demand = 200 kW)
        boiler = HeatSupply(node = node[2])
    """
    assert_values(solve(plant(parts)), {"chiller.p": [25], "boiler.bought": [75]})


def test_hydrogen_carries_power_to_a_dearer_hour(solve):
    parts = """
        h2 = GasNode()
        warm = HeatNode()
        maker = Electrolyser(bus = b, hydrogen_node = h2, heat_node = warm, p_max = 100 kW, efficiency = 60 %, heat_ratio = 0.2)
        cell = FuelCell(bus = b, hydrogen_node = h2, heat_node = warm, p_max = 100 kW, efficiency = 50 %, heat_ratio = 0.5)
        tank = GasStorage(node = h2, capacity = 99 m3, discharge_max = 99 m3/h, initial_level = 0)
        rooms = HeatLoad(node = warm, demand = 50 kW)
        boiler = HeatSupply(node = warm)
        lights = Load(bus = b, demand = 40 kW)
    """
    expected = {"tank.level": [20, 0], "cell.p": [0, 30], "boiler.bought": [30, 35], "grid.bought": [140, 10]}
    assert_values(solve(plant(parts, "2 h", "[1, 10][t]")), expected)


def test_a_fleet_charges_for_its_journey_and_feeds_back_what_is_left(solve):
    parts = """
        fleet = VehicleFleet(
          bus = b, capacity = 100 kWh, charge_max = 50 kW, discharge_max = 50 kW, initial_level = 10 kWh, efficiency = 0.8,
          connected = [1, 0, 1][t], driving = [0, 20, 0][t] * 1 kW, level_min = 5 kWh,
        )
        lights = Load(bus = b, demand = 40 kW)
    """
    assert_values(
        solve(plant(parts, "3 h", "[1, 1, 10][t]")), {"fleet.level": [50, 30, 5], "fleet.p": [50, 0, -20]}
    )


@pytest.mark.parametrize("step", ["10 min", "1 h"])
def test_a_building_cools_along_the_exact_curve_at_any_step(solve, step):
    result = solve(f"""
        import heat
        time(horizon = 2 h, step = {step})
        node = HeatNode()
        plant = HeatSupply(node = node, heat_min = 10 kW, heat_max = 10 kW)
        house = Building(node = node, heat_capacity = 20 kWh/K, conductance = 2 kW/K, outside = 0 degC, gains = 2 kW, temperature_min = 5 degC)
    """)
    assert result["house.temperature"][-1] == pytest.approx(6 + 15 * math.exp(-0.2))


def test_the_direct_method_adds_up_nameplates_at_the_forecast(write):
    source = """
        import conversion, flexibility, forecast
        time(horizon = 20 min, step = 10 min)
        b = Bus()
        h = HeatNode()
        e = ForecastError(size = 10 %)
        dg = DieselGenerator(bus = b, p_min = 100 kW, p_max = 500 kW, ramp_up = 10 kW/min, ramp_down = 7 kW/min)
        out = DieselGenerator(bus = b, p_max = 900 kW, available = false)
        eb = ElectricBoiler(bus = b, heat_node = h, p_min = 20 kW, p_max = 200 kW, ramp_up = 5 kW/min, efficiency = 1)
        backup = HeatSupply(node = h)
        rooms = HeatLoad(node = h, demand = 300 kW)
        store = ElectricStorage(bus = b, capacity = 99 kWh, discharge_max = 30 kW, initial_level = 50 kWh)
        pv = SolarPanel(bus = b, p_max = 99 kW, potential = 40 kW * t * e.factor[t])
        load = Load(bus = b, demand = 60 kW * t * e.factor[t])
        offer = FlexibilityBus(bus = b)
        maximize offer.flexibility
    """
    result = memgdsl.load(write(source)).solve(gap=0.2)
    found = [result[f"offer.direct_{name}"].item() for name in ("p_max", "p_min", "ramp_up", "ramp_down")]
    assert found == pytest.approx(
        [500 - 20 + 30 + 80 - 120, 100 - 200 - 30 - 60, 10 + 18 + 6 + 4, 7 + 5 + 6 + 4]
    )


def test_each_period_offers_its_own_range(solve):
    result = solve("""
        import flexibility
        time(horizon = 2 h, step = 30 min)
        b = Bus()
        pv = SolarPanel(bus = b, p_max = 1 MW, potential = 100 kW * t)
        load = Load(bus = b, demand = 10 kW * t)
        offer = PeriodFlexibilityBus(bus = b)
        maximize offer.flexibility
    """)
    assert_values(result, {"offer.p_min": [-10, -30], "offer.p_max": [90, 270]}, 1e-4)


def test_the_sizing_example_is_sized_for_its_darkest_and_busiest_day():
    hours = np.arange(1, 25)
    sun, need = (
        0.7 * np.maximum(0, np.sin((hours - 6.5) * np.pi / 12)),
        1.15 * (100 + 50 * ((hours > 17) & (hours < 23))),
    )
    eye, none, column = np.eye(24), np.zeros((24, 24)), np.ones((24, 1))
    output = np.roll(eye, 1, axis=0) - eye
    # The columns are the three sizes, then the solar output, the diesel output and the level in each hour.
    limits = [
        [-sun[:, None] * [1, 0, 0], eye, none, none],
        [-column * [0, 0, 1], none, eye, none],
        [-column * [0, 1, 0], none, none, eye],
        [-column * [0, 0.5, 0], none, none, output],
        [-column * [0, 0.5, 0], none, none, -output],
    ]
    cost = np.concatenate([[0.3, 0.15, 0.2], np.zeros(24), np.full(24, 0.35), np.zeros(24)])
    expected = linprog(
        cost, np.block(limits), np.zeros(120), np.block([0 * column * [0, 0, 0], eye, eye, output]), need
    ).fun
    result = memgdsl.load(EXAMPLES / "sizing.memg").solve()
    assert (result.status, result.objective) == ("optimal", pytest.approx(expected))
