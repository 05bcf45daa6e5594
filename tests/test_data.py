"""Files as people save them give the same result as a clean one, or an error that places the fault."""

import pytest
from helpers import FIXTURES, assert_values

import memgdsl

MODEL = """
    time(horizon = {horizon}, step = {step}{more})
    series day = read("day.csv"{options})
    let x[t] = day.load[t]
"""


def model(horizon="2 h", step="1 h", more="", options=""):
    return MODEL.format(horizon=horizon, step=step, more=more, options=options)


CLEAN = "time,load [kW]\n2024-03-15 00:00,1500.5\n2024-03-15 01:00,2.25\n"
SAME = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "old mac line ends": CLEAN.replace("\n", "\r").encode(),
    "german spreadsheet": "sep=;\nZeit;Load (kW);Größe\n15.03.2024 00:00;1.500,5;x\n15.03.2024 01:00;2,25;\n".encode(
        "cp1252"
    ),
    "us dates in two columns": b'Date,Time,LOAD [kW]\n3/15/2024,12:00 AM,"1,500.5"\n3/15/2024,1:00 AM,2.25\n',
    "title, footer and reversed rows": b"Meter 7\n\ntime,load [kW]\n2024-03-15T01:00,2.25\n2024-03-15T00:00,1500.5\n\nExported by hand\n",
    "start and end": b"from,to,load [kW]\n2024-03-15 00:00,2024-03-15 01:00,1500.5\n2024-03-15 01:00,2024-03-15 02:00,2.25\n",
    "a unit in capitals, and a row of sums": (CLEAN.replace("kW", "KW") + "Total,1502.75\n").encode(),
    "chinese, with wide digits": "时间,load（kW）\n2024/3/15 0:00,１５００．５\n2024/3/15 1:00,2.25\n".encode(
        "gbk"
    ),
    "a fault outside the horizon": (CLEAN + "2024-03-15 02:00,broken\n").encode(),
}


@pytest.mark.parametrize("form", SAME)
def test_forms_of_one_series(solve, write, form):
    write(SAME[form], "day.csv")
    assert_values(solve(model()), {"x": [1500.5, 2.25]})


@pytest.mark.parametrize(("unit", "expected"), [("kW", [30, 45, 60]), ("kWh", [20, 30, 40])])
def test_rates_are_averaged_and_amounts_shared_out(solve, write, unit, expected):
    write(f"time,load [{unit}]\n2024-01-01 00:00,30\n2024-01-01 00:15,60\n", "day.csv")
    assert_values(solve(model("30 min", "10 min")), {"x": expected})


def test_the_hour_that_occurs_twice_is_two_hours(solve, write):
    write(
        "time,load\n" + "".join(f"2024-10-27 0{hour}:00,{i}\n" for i, hour in enumerate((1, 2, 2, 3))),
        "day.csv",
    )
    assert_values(
        solve(model("4 h", more=', start = "2024-10-27 01:00", zone = "Europe/Berlin"')), {"x": [0, 1, 2, 3]}
    )


def test_a_files_offsets_are_matched_to_the_models_zone(solve, write):
    write("time,load\n" + "".join(f"2024-01-01T0{hour}:00Z,{hour}\n" for hour in range(4)), "day.csv")
    assert_values(solve(model(more=', start = "2024-01-01 02:00+01:00"')), {"x": [1, 2]})


GAP = "time,load [kW]\n2024-01-01 00:00,1\n2024-01-01 01:00,n/a\n2024-01-01 02:00,5\n"


@pytest.mark.parametrize(("option", "expected"), [('"interpolate"', 3), ("2 MW", 2000)])
def test_a_missing_value_is_filled_only_on_request(solve, faults, write, option, expected):
    write(GAP, "day.csv")
    assert "day.csv:3:18: error: row 3, column `load [kW]`: the value is missing" in str(
        faults(model("3 h"))[0]
    )
    assert_values(solve(model("3 h", options=f", missing = {option}")), {"x": [1, expected, 5]})


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("time,load\n03/04/2024 00:00,1\n03/04/2024 01:00,2\n", 'dates = "day-first"'),
        ("time;load\n2024-01-01 00:00;1.234\n2024-01-01 01:00;2.345\n", 'decimal = ","'),
        (
            "time,load\n2024-01-01 00:00,1\n2024-01-01 00:00,2\n2024-01-01 01:00,2\n",
            "already covered by row 2",
        ),
        ("time,load\n2024-01-01 00:00,1\n2024-01-01 00:30,2\n", "covers"),
        ("time,lod\n2024-01-01 00:00,1\n2024-01-01 01:00,2\n", "did you mean `lod`"),
        ("time,load\n2024-01-01 00:00,1\n2024-01-01 01:00,2,5\n", "more cells"),
    ],
)
def test_what_is_unclear_is_refused(faults, write, content, words):
    write(content, "day.csv")
    assert words in str(faults(model())[0])


def test_tables_are_matched_by_label_not_position(solve, write):
    write("bus,size\n2,20\n1,10\n", "a.csv")
    write("line,bus\nx,1\ny,2\n", "b.csv")
    result = solve(
        'table a = read("a.csv")\ntable b = read("b.csv")\nparam s[i in a] = i.size\nlet x[l in b] = s[l.bus]'
    )
    assert_values(result, {"x": [10, 20]})


def test_a_repeated_key_is_refused(faults, write):
    write("bus,size\n1,20\n1,10\n", "a.csv")
    assert "already in row 2" in str(faults('table a = read("a.csv")')[0])


def test_sources_from_windows_editors_and_word_processors(solve):
    source = "param größe = −5 °C\r\nlet x: K = 20 °C − größe\r\nlet word = “a”\r\n"
    for encoding in ("utf-8-sig", "utf-16"):
        assert_values(solve(source.encode(encoding)), {"x": 25})


@pytest.mark.parametrize(
    ("word", "page"), [("Süd", "cp1252"), ("变电站一号", "gbk"), ("Подстанция", "cp1251")]
)
def test_a_guessed_code_page_is_warned_of_and_can_be_named(write, word, page):
    write(f"id,name\n1,{word}\n".encode(page), "a.csv")
    guessed, named = (
        memgdsl.load(write(f'table a = read("a.csv"{option})\nlet x = a[1].name'))
        for option in ("", f', encoding = "{page}"')
    )
    assert ["not UTF-8" in one.message for one in guessed.warnings] == [True]
    assert (named.warnings, named.solve()["x"].item()) == ((), word)
    assert (guessed.solve()["x"].item() == word) == (page != "cp1251")


def test_a_workbook_reads_like_its_text(solve, write):
    write((FIXTURES / "day.xlsx").read_bytes(), "day.xlsx")
    assert_values(solve(model().replace("day.csv", "day.xlsx")), {"x": [1500.5, 2.25]})
