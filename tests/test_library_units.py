"""The library's units, stores and loads, against values worked out by hand."""

import pytest
from helpers import assert_values


def site(parts, horizon="4 h", step="1 h", price="0"):
    """A bus that can buy and sell freely, at `price` in EUR/kWh."""
    return f"""
        import electric, gas, heat, conversion, forecast, carbon, flexibility
        time(horizon = {horizon}, step = {step})
        param price[t] = {price}
        b = Bus()
        grid = ElectricSupply(bus = b, price = price[t] * 1 EUR/kWh, export_price = price[t] * 1 EUR/kWh, export_max = inf)
        {parts}
        minimize operating_cost
    """


def diesel(arguments, **options):
    return site(
        f"dg = DieselGenerator(bus = b, p_min = 180 kW, p_max = 500 kW, marginal_cost = 1 EUR/kWh, {arguments})",
        **options,
    )


@pytest.mark.parametrize("commitment", ["first_stage", "recourse"])
@pytest.mark.parametrize(
    ("arguments", "price", "expected"),
    [
        # It starts although its minimum exceeds its ramp.
        ("ramp_up = 100 kW/h, initial_power = 0", "2", [180, 280, 380, 480]),
        ("ramp_up = 100 kW/h, initial_power = 0, startup_power = 300 kW", "2", [300, 400, 500, 500]),
        ("ramp_down = 150 kW/h, initial_power = 500 kW", "0", [350, 200, 180, 0]),
        ("shutdown_power = 200 kW, initial_power = 500 kW", "0", [180, 0, 0, 0]),
        ("min_up_time = 3 h, initially_on = false", "[9, 0, 0, 0]", [500, 180, 180, 0]),
        # The window is cut short at the end, not dropped.
        ("min_up_time = 3 h, initially_on = false", "[0, 0, 9, 0]", [0, 0, 500, 180]),
        ("min_up_time = 3 h, initially_on = true, initial_duration = 1 h", "0", [180, 180, 0, 0]),
        ("min_down_time = 2 h, initially_on = false, initial_duration = 0", "2", [0, 0, 500, 500]),
        ("min_down_time = 2 h", "[9, 0, 9, 9]", [500, 180, 500, 500]),
        ("startup_cost = 200 EUR", "[9, 0, 9, 9]", [500, 180, 500, 500]),
        ("no_load_cost = 600 EUR/h", "[2, 3, 2, 3]", [0, 500, 0, 500]),
        ("ramp_down = 10 kW/h, min_up_time = 9 h, available = t != 2", "9", [500, 0, 500, 500]),
    ],
)
def test_commitment(solve, commitment, arguments, price, expected):
    result = solve(diesel(f'commitment = "{commitment}", {arguments}', price=price))
    assert_values(result, {"dg.p": expected})
    assert result["dg.on"].attrs["kind"] == ("decide" if commitment == "first_stage" else "var")


def test_an_always_on_unit_has_no_choice(solve):
    assert_values(solve(diesel('commitment = "always_on", available = t < 4')), {"dg.p": [180, 180, 180, 0]})


@pytest.mark.parametrize("step", ["5 min", "10 min", "60 min"])
def test_ramps_and_times_mean_the_same_at_any_step(solve, step):
    ramped = solve(diesel("ramp_up = 1 kW/min, initial_power = 200 kW", step=step, price="2"))
    assert ramped["dg.p"][-1] == pytest.approx(440)
    held = solve(diesel("min_up_time = 3 h, initially_on = true, initial_duration = 1 h", step=step))
    assert held.objective == pytest.approx(2 * 180)


def test_a_capacity_can_be_a_decision(solve):
    parts = """
        decide size: kW in 0 .. 1 MW
        dg = DieselGenerator(bus = b, p_max = size, commitment = "always_on", ramp_up = 100 kW/h)
        constraint need: dg.p[last] >= 300 kW
        operating_cost += size * 1 EUR/kW
    """
    assert_values(solve(site(parts)), {"size": 300})


@pytest.mark.parametrize("kind", ["WindTurbine", "SolarPanel"])
def test_renewables_are_capped_and_curtailed(solve, kind):
    unit = f"r = {kind}(bus = b, p_max = 50 kW, potential = 20 kW * t, available = t != 4, curtailment_cost = 0.5 EUR/kWh)"
    result = solve(site(unit, price="[-1, 1, 1, 1]"))
    assert_values(result, {"r.p": [0, 40, 50, 0], "r.curtailed": [20, 0, 10, 80]})
    assert result.objective == pytest.approx(-90 + 55)
    assert_values(
        solve(
            site(f"r = {kind}(bus = b, p_max = 50 kW, potential = 20 kW, curtailable = false)", price="-1")
        ),
        {"r.p": 20},
    )


def battery(arguments, **options):
    return site(
        f"s = ElectricStorage(bus = b, capacity = 100 kWh, discharge_max = 80 kW, {arguments})", **options
    )


@pytest.mark.parametrize(
    ("arguments", "objective"),
    [
        ("initial_level = 0", 80 * 1 - 80 * 3),
        (
            "initial_level = 0, charge_max = 50 kW, charge_efficiency = 0.9, discharge_efficiency = 0.8",
            50 - 36 * 3,
        ),
        ("initial_level = 100 kWh, level_min = 10 kWh", -10 - 80 * 3),
        ("initial_level = 50 kWh, final_level = 60 kWh", 50 - 40 * 3),
        ("is_cyclic = true", 80 - 80 * 3),
    ],
)
def test_storage(solve, arguments, objective):
    assert solve(battery(arguments, horizon="2 h", price="[1, 3]")).objective == pytest.approx(objective)


@pytest.mark.parametrize("step", ["10 min", "2 h"])
def test_self_discharge_compounds(solve, step):
    result = solve(
        battery("initial_level = 100 kWh, self_discharge = 10 %", step=step)
        + "constraint idle[t]: s.output[t] == 0"
    )
    assert result["s.level"][-1] == pytest.approx(100 * 0.9**4)


@pytest.mark.parametrize(("modes", "burnt"), [("recourse", 0), ("first_stage", 0), ("relaxed", 40)])
def test_a_lossy_store_cannot_burn_energy_unless_relaxed(solve, modes, burnt):
    result = solve(
        battery(
            f'initial_level = 100 kWh, charge_efficiency = 0.5, modes = "{modes}"', horizon="1 h", price="-1"
        )
    )
    assert_values(result, {"s.output": [-burnt]})


@pytest.mark.parametrize(
    ("parts", "words"),
    [
        ("s = ElectricStorage(bus = b, capacity = 1 kWh, discharge_max = 1 kW)", "give `initial_level`"),
        (
            "s = ElectricStorage(bus = b, capacity = 1 kWh, discharge_max = 1 kW, initial_level = 0, is_cyclic = true)",
            "a cyclic store",
        ),
        (
            "s = ElectricStorage(bus = b, capacity = 1 kWh, discharge_max = 1 kW, initial_level = 2 kWh)",
            "outside",
        ),
        ('d = DieselGenerator(bus = b, p_max = 1 kW, commitment = "maybe")', "`commitment` must be"),
        ("d = DieselGenerator(bus = b, p_min = 2 kW, p_max = 3 kW, startup_power = 1 kW)", "never start"),
        (
            "d = DieselGenerator(bus = b, p_max = 3 kW, initially_on = false, initial_power = 1 kW)",
            "initially off",
        ),
        (
            "g = GasNode()\nu = GasTurbine(bus = b, gas_node = g, p_max = 1 kW, efficiency = 0.5, heat_ratio = 2)",
            "exceed",
        ),
        ("l = Line(from_bus = b, to_bus = b, rating = 1 kW)", "itself"),
        ("c = CarbonCap(lowest = 2 kg/h, budget = 1 kg)", "no limits"),
        ("o = FlexibilityBus(bus = b, weight_ramp_down = 0)", "above zero"),
        ("e = ForecastError(size = 5 %, budget = 1 h)", "per_step"),
    ],
)
def test_contradictions_are_refused(faults, parts, words):
    assert words in faults(site(parts))[0].message


def test_converters_and_the_other_carriers_parts(solve):
    parts = """
        g = GasNode()
        h = HeatNode()
        well = GasSupply(node = g, price = 0.5 EUR/m3)
        plant = HeatSupply(node = h, price = 0.1 EUR/kWh, emission_factor = 0.2 kg/kWh)
        gt = GasTurbine(bus = b, gas_node = g, heat_node = h, p_min = 90 kW, p_max = 90 kW, efficiency = 30 %, heat_ratio = 1.5, commitment = "always_on")
        p2g = PowerToGas(bus = b, gas_node = g, p_min = 100 kW, p_max = 100 kW, efficiency = 60 %, commitment = "always_on")
        eb = ElectricBoiler(bus = b, heat_node = h, p_min = 50 kW, p_max = 50 kW, efficiency = 98 %, commitment = "always_on")
        cooking = GasLoad(node = g, demand = 11 m3/h)
        rooms = HeatLoad(node = h, demand = 300 kW)
        lights = Load(bus = b, demand = 7 kW)
        tank = GasStorage(node = g, capacity = 20 m3, discharge_max = 5 m3/h, initial_level = 20 m3, discharge_efficiency = 0.5)
        buffer = HeatStorage(node = h, capacity = 90 kWh, discharge_max = 16 kW, initial_level = 90 kWh)
        let emitted[t] = emissions[t]
    """
    result = solve(site(parts, horizon="1 h", price="1"))
    assert_values(
        result,
        {
            "well.bought": 30 + 11 - 6 - 5,
            "plant.bought": 300 - 135 - 49 - 16,
            "tank.level": 10,
            "emitted": 20,
        },
    )
    assert result.objective == pytest.approx(15 + 10 + (100 + 50 + 7 - 90))


def test_flexible_loads(solve):
    parts = """
        cut = InterruptibleLoad(bus = b, demand = 10 kW, shedding = true, shedding_cost = 2.5 EUR/kWh)
        kept = InterruptibleLoad(bus = b, demand = 10 kW)
        pump = ShiftableLoad(bus = b, demand = 10 kW, p_min = 2 kW, p_max = 25 kW)
        kiln = TranslatableLoad(bus = b, demand = [9 kW, 1 kW, 0, 0], postpone_max = 2 h)
    """
    expected = {
        "cut.shed": [10, 10, 0, 0],
        "kept.shed": 0,
        "pump.p": [2, 2, 11, 25],
        "kiln.p": [0, 0, 9, 1],
        "kiln.shift": 2,
    }
    assert_values(solve(site(parts, price="[4, 3, 2, 1]")), expected)


def test_a_mixed_load_is_worst_when_large_and_mostly_fixed(solve):
    parts = "m = MixedLoad(bus = b, forecast = 100 kW, error = 10 %, interruptible_share = 0.2, share_error = 25 %, shedding = true)"
    assert solve(site(parts, horizon="1 h", price="1")).objective == pytest.approx(110 * (1 - 0.15))


@pytest.mark.parametrize(
    ("arguments", "worst"),
    [("", 1100), (", per_step = true", 1100), (", per_step = true, budget = 1.5 h", 1055)],
)
def test_forecast_errors(solve, arguments, worst):
    parts = f"e = ForecastError(size = 10 %{arguments})\nl = Load(bus = b, demand = 100 kW * e.factor[t])"
    assert solve(site(parts, price="t")).objective == pytest.approx(worst)


@pytest.mark.parametrize(
    ("arguments", "generated"), [("budget = 1000 kg", 4 * 200), ("guaranteed = 500 kg", 1000)]
)
def test_the_carbon_cap_is_at_its_worst(solve, arguments, generated):
    parts = f"""
        dg = DieselGenerator(bus = b, p_max = 1 MW, commitment = "always_on", emission_factor = 0.5 kg/kWh)
        cap = CarbonCap(lowest = 100 kg/h, highest = 300 kg/h, {arguments})
    """
    assert solve(site(parts, price="1")).objective == pytest.approx(-generated)


@pytest.mark.parametrize(("weight", "objective"), [(1, 1200 + 2 * 500 / 3), (4, 400 + 4 * 600)])
def test_the_offer_is_wide_and_slow_or_narrow_and_fast(solve, weight, objective):
    result = solve(
        f"""
        import electric, flexibility
        time(horizon = 40 min, step = 10 min)
        b = Bus()
        slow = DieselGenerator(bus = b, p_max = 1 MW, ramp_up = 10 kW/min, ramp_down = 10 kW/min, commitment = "always_on")
        fast = DieselGenerator(bus = b, p_max = 200 kW, commitment = "always_on")
        offer = FlexibilityBus(bus = b, weight_ramp_up = {weight}, weight_ramp_down = {weight})
        maximize offer.flexibility
        """,
        gap=1e-4,
    )
    assert (result.status, result.objective) == ("optimal", pytest.approx(objective, rel=1e-4))
