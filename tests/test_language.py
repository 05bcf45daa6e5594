"""What the language means, against values worked out by hand."""

import math

import numpy as np
import pytest
from helpers import assert_values

import memgdsl

HOURS = "time(horizon = 4 h, step = 1 h)\n"


@pytest.mark.parametrize(
    ("declaration", "value", "unit"),
    [
        ("x: kW = 0.5 MW + 250 W", 500.25, "kW"),
        ("x: kW = 100 kW/10min * 30 min", 300, "kW"),
        ("x: kW = 2 kg/s * 4182 J/(kg*K) * (70 degC - 30 degC)", 334.56, "kW"),
        ("x: degC = 70 degC - 5 K", 65, "degC"),
        ("x: degC = (3 * 70 degC + 30 °C) / 4", 60, "degC"),
        ("x = 0.3 EUR/kWh * 2 MW * 30 min", 300, "EUR"),
        ("x: money = 3 USD", 3, "USD"),
        ("x: m3 = 30 m3/h * 20 min", 10, "m3"),
        ("x: % = 1 / 8", 12.5, "%"),
        ("x = 50 % * 4", 2, ""),
        ("x = -2 ^ 2 + 2 ^ -1", -3.5, ""),
        ("x = sqrt((3 m)^2 + (4 m)^2)", 5, "m"),
        ("x = floor(0.3 / 0.1) + ceil(2.1) + round(2.5)", 9, ""),
        ("x = exp(log(2)) * sin(pi / 2) + cos(0) + abs(-1)", 4, ""),
        ("x = max(1 kW, 0.002 MW, 0)", 2, "kW"),
        ("x = sum(i * j for i in 1 .. 3 for j in 1 .. i if j != 2)", 15, ""),
        ("x = min(i ^ 2 - 4 * i for i in 0 .. 5)", -4, ""),
        ("x = 1 if 2 < 3 <= 3 and not false else 1 / 0", 1, ""),
        ("x = [4, 5, 6][2]", 5, ""),
        ("x: kW = sum(1 kW for i in 1 .. 0)", 0, "kW"),
    ],
)
def test_constant_expressions(solve, declaration, value, unit):
    found = solve(f"let {declaration}")["x"]
    assert (found.item(), found.attrs["unit"]) == (pytest.approx(value), unit)


def test_declarations_come_in_any_order(solve):
    chain = [f"let a{i} = a{i + 1} + 1" for i in range(300)]
    assert_values(solve("\n".join([*chain, "param a300 = 0"])), {"a0": 300})


def test_lists_nest_in_index_order_and_scalars_fill(solve):
    result = solve("""
        set rows = ["b", "a"]
        param grid[rows, k in 1 .. 3] = [[1, 2, 3], 7]
        let copy[r in rows, k in 1 .. 3 if k > 1 or r == "b"] = grid[r, k]
    """)
    assert_values(result, {"copy": [[1, 2, 3], [math.nan, 7, 7]]})
    assert result["copy"].dims == ("rows", "k")
    assert result.to_dict()["values"]["copy"]["value"][1][0] is None


@pytest.mark.parametrize(
    ("before", "expected"), [("9", [9, 9, 1, 2]), ("cyclic", [3, 4, 1, 2]), ("t", [-1, 0, 1, 2])]
)
def test_before_gives_the_values_ahead_of_the_horizon(solve, before, expected):
    assert_values(solve(f"{HOURS}param x[t] before {before} = t\nlet y[t] = x[t - 2]"), {"y": expected})


def test_a_variable_without_a_range_is_free(solve):
    assert_values(solve("var x\nconstraint c: -5 <= x <= 3\nminimize x"), {"x": -5})


def test_components_inherit_nest_and_add_to_totals(solve):
    result = solve("""
        total weight: kg
        component Part {
          param mass: kg = 1 kg
          weight += mass
        }
        component Axle extends Part {
          param wheels = 2
          wheel[k in 1 .. wheels] = Part(mass = k * 500 g)
        }
        axle[i in 1 .. 2] = Axle(mass = 10 kg, wheels = 2 * i)
        if weight_limit > 0 { weight -= 1 kg }
        param weight_limit = 1
        let all_up = weight
        require weight == 25.5 kg, "a total of constants is a constant"
    """)
    assert_values(result, {"all_up": 25.5})


def test_instances_of_one_statement_take_their_own_branches(solve):
    result = solve("""
        component Choice {
          param whole: bool
          if whole { decide x: integer in 0 .. 2.5 } else { var x in 0 .. 2.5 }
        }
        c[i in 1 .. 3] = Choice(whole = i != 2)
        maximize sum(c[i].x for i in 1 .. 3)
    """)
    assert_values(result, {"c.x": [2, 2.5, 2]})


def test_a_parameter_takes_a_decision_and_t(solve):
    result = solve(f"""
        {HOURS}
        component Unit {{
          param size: kW
          param need[t]: kW
          var p[t]: kW in need[t] .. size
        }}
        decide built: kW
        unit = Unit(size = built, need = t * 10 kW)
        minimize built
    """)
    assert_values(result, {"built": 40})


def test_tables_give_members_attributes_and_units(solve, write):
    write("site,Size (MW),length [m],kind,spare\nnorth,2,30,wind,\nsouth,0.5,,sun,1\n", "data/sites.csv")
    result = solve("""
        table sites = read("data/sites.csv")
        let size[s in sites]: kW = s.size if s.kind != "coal" else 0
        let length: m = sum(s.length for s in sites if s.length != none)
        let south = sites["south"].spare
    """)
    assert_values(result, {"size": [2000, 500], "length": 30, "south": 1})
    assert list(result["size"]["sites"]) == ["north", "south"]


SETTABLE = """
    component Unit {
      param size[k in 1 .. 2]: kW = 1 kW
      param on: bool = true
      let total_size = on * sum(size[k] for k in 1 .. 2)
    }
    param label = "a"
    let shown = label
    unit[1 .. 3] = Unit(size = 2 kW)
    case off { unit[2].on = false }
"""


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"case": "off"}, [4, 0, 4]),
        ({"set": {"unit.size": "1 MW"}}, [2000] * 3),
        ({"set": {"unit[3].size[1]": "5 kW"}}, [4, 4, 7]),
        ({"set": {"unit[1].size": ["1 kW", "9 kW"]}}, [10, 4, 4]),
        ({"case": "off", "set": {"unit[2].on": True}}, [4, 4, 4]),
    ],
)
def test_replacements(solve, options, expected):
    assert_values(solve(SETTABLE, **options), {"unit.total_size": expected})


def test_text_can_be_set_without_quotes(solve):
    assert solve(SETTABLE, set={"label": "2016-01-27 06:00"})["shown"].item() == "2016-01-27 06:00"


def test_imports_are_relative_to_their_file_and_path_adds_a_library(write):
    write("k,v\n1,7\n", "parts/data.csv")
    write('table data = read("data.csv")\nlet seven = data[1].v', "parts/part.memg")
    library = write("component Gift { let value = 35 }", "mine/gifts.memg").parent
    model = write('import "parts/part.memg"\nimport gifts\ngift = Gift()\nlet x = seven + gift.value')
    assert_values(memgdsl.load(model, path=[library]).solve(), {"x": 42})


@pytest.mark.parametrize(
    ("goal", "objective", "integers"),
    [
        ("minimize abs(x - 1) + 0.1 * x", 0.1, 0),
        ("maximize abs(x - 1)", 4, 2),
        ("maximize min(x, 2 - x)", 1, 0),
        ("minimize min(x, 2 - x)", -3, 2),
        ("minimize max(abs(x + 2), abs(x - 2))", 2, 0),
        ("minimize piecewise(x^2, segments = 7) - 2.5 * x", -1.5, 0),
        ("maximize piecewise(x^2, segments = 7) - 2 * x", 15, 6),
        ("minimize piecewise(x * abs(x), segments = 7) - 3.5 * x", -3, 6),
    ],
)
def test_binaries_appear_only_where_a_use_is_not_convex(write, goal, objective, integers):
    model = memgdsl.load(write(f"var x in -3 .. 4\n{goal}"))
    assert model.solve().objective == pytest.approx(objective)
    assert model.size()["stages"]["var"]["integer"] == integers


def test_a_let_reports_the_true_function_where_its_rows_are_slack(solve):
    result = solve(
        "var x in -3 .. 4\nlet size = abs(x)\nlet square = piecewise(x^2, segments = 7)\nconstraint c: size <= 9\nminimize x"
    )
    assert_values(result, {"size": 3, "square": 9})


def test_nominal_holds_only_the_values_that_have_one(solve):
    source = "decide x\nuncertainty u {\nuncertain a in 0 .. 5 nominal 1\nuncertain b in 0 .. 2\n}\nconstraint c: x >= a + b\nminimize x"
    assert (solve(source).objective, solve(source, nominal=True).objective) == (
        pytest.approx(7),
        pytest.approx(3),
    )


def test_islands_are_warned_of(write):
    model = memgdsl.load(
        write(
            f"import electric\n{HOURS}network n {{\nb[1 .. 3] = Bus()\nl = Line(from_bus = b[1], to_bus = b[2], rating = 1 kW)\n}}"
        )
    )
    assert ["2 islands" in one.message and "n.b[3]" in one.hint for one in model.warnings] == [True]


def test_timestamps_follow_real_time_across_a_clock_change(solve):
    result = solve(
        'time(horizon = 3 h, step = 1 h, start = "2022-03-27 01:00", zone = "Europe/Berlin")\nlet x[t] = t'
    )
    assert result.timestamps == [
        f"2022-03-27T0{hour}" for hour in ("1:00:00+01:00", "3:00:00+02:00", "4:00:00+02:00")
    ]
    assert np.array_equal(result["x"].indexes["time"].hour, [1, 3, 4])
