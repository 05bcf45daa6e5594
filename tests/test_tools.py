"""Starting a model, looking up components, formatting and importing."""

import json
import random
import re

import numpy as np
import pytest
from helpers import MODELS, ROOT

import memgdsl
from memgdsl.diagnostics import Source
from memgdsl.syntax.formatter import formatted

SOURCES = sorted([*(ROOT / "stdlib").glob("*.memg"), *MODELS.rglob("*.memg")])


def test_a_new_model_runs_at_once_to_a_proved_offer(command, tmp_path):
    assert command("new", tmp_path / "my site").exit_code == 0
    result = json.loads(command("run", tmp_path / "my site" / "my site.memg", "--json").stdout)
    assert result["status"] in ("optimal", "robust") and result["values"]["offer.p_max"]["value"] > 0
    assert command("new", tmp_path / "my site").exit_code == 2


def test_the_library_shows_inherited_inputs_and_equations(command, write):
    shown = command("library", "DieselGenerator").stdout
    assert all(
        words in shown
        for words in (
            "ramp_up: kW/min in 0 .. inf = inf",
            "How fast `p` can rise",
            "constraint lowest[t]",
            "bus: Bus (required)",
        )
    )
    assert "did you mean `DieselGenerator`" in command("library", "Dieselgenerator").stderr
    folder = write("# Moves water.\ncomponent Pump {}", "lib/water.memg").parent
    assert re.search(r"import water\n  Pump +Moves water", command("library", "--path", folder).stdout)


def test_every_component_and_parameter_is_documented_and_the_reference_is_current(command):
    components = json.loads(command("library", "--json").stdout)
    ports = {one["name"] for one in components}
    assert all(one["about"] for one in components)
    assert [
        item["name"]
        for one in components
        for item in one["inputs"]
        if not item["about"] and item["type"] not in ports
    ] == []
    assert command("library", "--markdown").stdout.strip() in (ROOT / "docs" / "library.md").read_text(
        "utf-8"
    )


def test_the_shipped_sources_are_formatted(command):
    done = command("fmt", "--check", ROOT / "stdlib", MODELS)
    assert (done.exit_code, done.stdout) == (0, "")


@pytest.mark.parametrize("file", SOURCES, ids=lambda file: file.stem)
def test_formatting_undoes_any_indentation_and_extra_spaces(file):
    text, chance = file.read_text("utf-8"), random.Random(0)
    lines = [
        " " * chance.randrange(5)
        + (line.strip() if re.search('[#"]', line) else re.sub(" ", "  ", line.strip()))
        for line in text.split("\n")
    ]
    assert formatted(Source("", "\n".join(lines).replace("\n\n", "\n\n\n"))) == text


def test_fmt_keeps_comments_and_meaning_and_leaves_a_broken_file_alone(command, write):
    file = write(
        "\n\n#  top\nlet a=2 m ^ 2#square\nlet b=-2 m^2+ - a\nif a>0{\n\n# inside\nlet c=[1,2,\n3][ 2 ]*5%\n\n}\n# end"
    )
    before = memgdsl.load(file).solve().to_dict()["values"]
    assert [command("fmt", *flags, file).exit_code for flags in (["--check"], [], ["--check"])] == [1, 0, 0]
    assert (
        file.read_text()
        == "#  top\nlet a = 2 m ^ 2  #square\nlet b = -2 m^2 + -a\nif a > 0 {\n  # inside\n  let c = [1, 2,\n    3][2] * 5 %\n}\n# end\n"
    )
    assert memgdsl.load(file).solve().to_dict()["values"] == before
    broken = write("let a=(1")
    assert (command("fmt", broken).exit_code, broken.read_text()) == (2, "let a=(1")


@pytest.fixture
def imported(command, tmp_path):
    import pandapower
    import pandapower.networks

    def made(name, **options):
        net = getattr(pandapower.networks, name)(**options)
        pandapower.to_json(net, str(tmp_path / "net.json"))
        found = json.loads(command("import", tmp_path / "net.json", "-o", tmp_path / name, "--json").stdout)
        return net, found

    return made


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "tolerance"),
    [
        ("case33bw", 0.004),
        ("create_cigre_network_lv", 0.015),
        ("simple_mv_open_ring_net", 0.005),
        ("mv_oberrhein", 0.02),
    ],
)
def test_an_imported_radial_network_has_pandapowers_voltages(imported, name, tolerance):
    import pandapower

    net, found = imported(name)
    pandapower.runpp(net, numba=False)
    voltages = np.sqrt(memgdsl.load(found["model"], case="power_flow").solve()["grid.bus.v_squared"][:, 0])
    np.testing.assert_allclose(
        voltages, net.res_bus.vm_pu[voltages.coords[voltages.dims[0]].to_numpy()], atol=tolerance
    )


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["case9", "case30"])
def test_an_imported_meshed_network_has_pandapowers_dc_flows(imported, name):
    import pandapower

    net, found = imported(name)
    pandapower.rundcpp(net, numba=False)
    flows = memgdsl.load(found["model"], case="power_flow").solve()["grid.branch.flow"][:, 0]
    np.testing.assert_allclose(flows[: len(net.line)] / 1000, net.res_line.p_from_mw, atol=1e-5)
    assert memgdsl.load(found["model"]).solve().status == "optimal"


@pytest.mark.filterwarnings("ignore")
def test_the_importer_lists_what_it_leaves_out(imported, command, write):
    _, found = imported("example_multivoltage")
    assert {"trafo3w", "impedance", "xward"} <= {line.partition(":")[0] for line in found["left_out"]}
    assert command("check", found["model"]).exit_code == 0
    assert "not a pandapower network" in command("import", write("{}", "other.json")).stderr


@pytest.mark.filterwarnings("ignore")
def test_the_importer_refuses_a_damaged_network(command, write, tmp_path):
    import pandapower

    net = pandapower.create_empty_network()
    pandapower.create_bus(net, 20)
    net["line"] = net.line.drop(columns="length_km")
    for text, cause in (('{"bus": 1}', "no table of buses"), (pandapower.to_json(net), "length_km")):
        done = command("import", write(text, "damaged.json"), "-o", tmp_path / "made")
        assert done.exit_code == 2 and cause in done.stderr
        assert not (tmp_path / "made").exists()


def test_fmt_keeps_the_bytes_of_a_code_page_that_it_does_not_know(command, tmp_path):
    file, comment = tmp_path / "old.memg", "# Котёл и сеть\n".encode("cp1251")
    file.write_bytes(comment + b"let a=1\n")
    assert (command("fmt", file).exit_code, file.read_bytes()) == (0, comment + b"let a = 1\n")
    file.write_bytes(unreadable := b"# a \x81 b\nlet a=1\n")
    assert (command("fmt", file).exit_code, file.read_bytes()) == (2, unreadable)
