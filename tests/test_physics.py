"""Power and gas flow against simulators' results. docs/validation.md states the errors."""

import numpy as np
import pytest
from helpers import assert_values
from published import barry_error, belgium_error, gas11_errors, ieee33_error


def test_lindistflow_is_within_a_hundredth_of_the_ac_voltages():
    assert 0 < ieee33_error() < 0.01


def test_linear_cooling_is_close_but_not_exact():
    assert barry_error("design", "exponential") < 1e-3 < barry_error("design", "linear") < 0.1


def test_the_meshed_gas_network_nears_pandapipes_as_segments_are_added():
    coarse, fine = gas11_errors(2), gas11_errors(16)
    assert fine[0] < min(0.5, coarse[0] / 10) and fine[1] < coarse[1]


def test_the_belgian_pressures_near_the_exact_ones_as_segments_are_added():
    (cost, coarse), (_, fine) = belgium_error(4), belgium_error(32)
    assert cost == pytest.approx(91.05624)
    assert fine < min(0.1, coarse / 10)


def test_dc_flow_splits_by_reactance(solve):
    result = solve("""
        import powerflow
        time(horizon = 1 h, step = 1 h)
        b[i in 1 .. 3] = AngleBus(voltage = 10 kV, is_reference = i == 1)
        line[i in 1 .. 3] = DcFlowLine(from_bus = b[[1, 2, 1][i]], to_bus = b[[2, 3, 3][i]], reactance = [1, 2, 1][i] * 1 ohm)
        grid = ElectricSupply(bus = b[1])
        load = Load(bus = b[3], demand = 1 MW)
    """)
    assert_values(result, {"line.flow": [[250], [250], [750]], "b.angle": [[0], [-0.0025], [-0.0075]]})


@pytest.mark.parametrize(
    ("line", "flow"),
    [("resistance = 19 ohm", 500), ("resistance = 0, rating = 100 kVA", 100 - 30 * np.tan(np.pi / 8))],
)
def test_voltage_and_apparent_power_limit_a_line(solve, line, flow):
    result = solve(f"""
        import powerflow
        time(horizon = 1 h, step = 1 h)
        b[i in 1 .. 2] = VoltageBus(voltage = 10 kV, v_max = 1)
        line = DistFlowLine(from_bus = b[1], to_bus = b[2], reactance = 0, {line})
        supply[i in 1 .. 2] = ElectricSupply(bus = b[i], price = i * 1 EUR/kWh)
        source = ReactiveSupply(bus = b[1])
        load = Load(bus = b[2], demand = 1 MW)
        coil = ReactiveLoad(bus = b[2], demand = 30 kvar)
        minimize operating_cost
    """)
    assert_values(result, {"line.flow": [flow]})


def test_a_compressor_lifts_by_its_ratio_and_burns_its_share(solve):
    result = solve("""
        import gas
        time(horizon = 1 h, step = 1 h)
        node[i in 1 .. 2] = GasNode(regime = "high", pressure_max = [40, 99][i] * 1 bar)
        lift = GasCompressor(from_node = node[1], to_node = node[2], ratio_max = 1.5, fuel_share = 2 %)
        well = GasSupply(node = node[1])
        load = GasLoad(node = node[2], demand = 100 m3/h)
        maximize node[2].pressure_squared[1]
    """)
    assert_values(result, {"node.pressure_squared": [[1600], [3600]], "well.bought": [102]})


@pytest.mark.parametrize(("convex", "flow", "warnings"), [("true", 0, 1), ("false", 100, 0)])
def test_slack_in_a_mesh_is_warned_of(solve, convex, flow, warnings):
    result = solve(f"""
        import gas
        time(horizon = 1 h, step = 1 h)
        node[1 .. 2] = GasNode(pressure_max = 75 mbar)
        pipe[1 .. 2] = GasPipe(from_node = node[1], to_node = node[2], flow_max = 400 m3/h, weymouth = (200 m3/h)^2 / 10 mbar, convex = {convex})
        well = GasSupply(node = node[1])
        load = GasLoad(node = node[2], demand = 200 m3/h)
        minimize pipe[1].flow[1]
    """)
    assert result.objective == pytest.approx(flow)
    assert [
        ("valve" in one.message and "`pipe[1].no_valve[1]`" in one.hint) for one in result.diagnostics
    ] == [True] * warnings
