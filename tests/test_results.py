"""Saving, opening, verifying and dispatching."""

import json
import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import EXAMPLES, FIXTURES, alter_proof, with_fresh_digests

import memgdsl
from memgdsl.results import tables


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    """A site's offer, whose model files are gone."""
    from memgdsl.tools.starting import new_model

    folder = tmp_path_factory.mktemp("saved")
    result = memgdsl.load(new_model(folder / "site")).solve(causal=True, out=folder / "result")
    shutil.rmtree(folder / "site")
    return result, folder / "result"


@pytest.fixture
def saved(original, tmp_path):
    return shutil.copytree(original[1], tmp_path / "result")


def test_a_result_opens_whole_and_verifies_without_its_files(original, command):
    result, folder = original
    assert memgdsl.open_result(folder).to_dict() == result.to_dict()
    assert command("verify", folder).exit_code == 0
    with xr.open_dataset(folder / "result.nc") as stored:
        np.testing.assert_array_equal(stored["diesel.p"], result["diesel.p"])
    assert pd.read_csv(folder / "tables" / "var_by_step.csv")["diesel.p [kW]"].tolist() == pytest.approx(
        result.to_pandas()["diesel.p [kW]"].tolist()
    )


def test_a_format_1_result_still_opens_verifies_and_dispatches():
    result = memgdsl.open_result(FIXTURES / "format1")
    assert result.to_dict() == json.loads((FIXTURES / "format1" / "result.json").read_text())
    assert memgdsl.verify(FIXTURES / "format1").ok
    set_points = result.controller().step({"offer.instruction": 100})
    assert set_points["diesel.p"] + set_points["battery.output"] == pytest.approx(300)


def alter_json(folder, change):
    stored = json.loads((folder / "result.json").read_text())
    change(stored)
    (folder / "result.json").write_text(json.dumps(stored))


def alter_model(folder):
    file = folder / "inputs" / "files" / "site.memg"
    file.write_text(file.read_text().replace("rating = 400 kW", "rating = 300 kW"))


@pytest.mark.parametrize(
    ("alter", "words"),
    [
        (
            lambda folder: alter_json(
                folder, lambda stored: stored["values"]["offer.p_max"].update(value=500)
            ),
            "`offer.p_max` is not the value",
        ),
        (
            lambda folder: alter_json(
                folder, lambda stored: stored["values"]["offer.p_max"].update(unit="MW")
            ),
            "`offer.p_max` is not the value",
        ),
        (
            lambda folder: alter_json(folder, lambda stored: stored.update(objective=2000)),
            "the objective is given as",
        ),
        (lambda folder: alter_proof(folder, "gains_data", lambda gains: 1.01 * gains), "the rule breaks"),
        (
            lambda folder: alter_proof(folder, "rule_constant", lambda constant: 1.01 * constant),
            "the rule breaks",
        ),
        (
            lambda folder: alter_proof(folder, "column_high", lambda high: high + 1),
            "not those of the saved model",
        ),
        (alter_model, "not those of the saved model"),
    ],
)
def test_verify_rejects_what_was_altered(saved, command, alter, words):
    alter(saved)
    done = command("verify", with_fresh_digests(saved))
    assert done.exit_code == 4 and words in done.stderr


def test_a_damaged_proof_is_a_clear_fault(saved, command):
    (saved / "proof.npz").write_bytes((saved / "proof.npz").read_bytes()[:999])
    done = command("verify", saved)
    assert done.exit_code == 2 and "damaged" in done.stderr


@pytest.mark.parametrize(
    "change",
    [
        {"objective": "N/A"},
        {"objective": float("nan")},
        {"bound": float("inf")},
        {"status": "proved"},
        {"gap": "3 %"},
        {"seconds": None},
        {"bound": True},
        {"causal": "no"},
        {"limits": 3},
    ],
)
def test_a_figure_of_the_wrong_kind_is_named(saved, command, change):
    alter_json(saved, lambda stored: stored.update(change))
    done = command("verify", with_fresh_digests(saved))
    assert done.exit_code == 2 and f"damaged: `{next(iter(change))}` cannot be" in done.stderr


def test_the_advice_for_a_causal_result_with_no_rule_gives_one(command, tmp_path):
    def run(*flags):
        command("run", EXAMPLES / "location.memg", "--causal", *flags, "--out", tmp_path / "result")
        return command("verify", tmp_path / "result")

    advice = run().stderr
    assert "--method affine" in advice and "--causal" not in advice
    assert run("--method", "affine").exit_code == 0


def test_dispatch_follows_a_file_with_nominal_values_for_what_is_left_out(saved, command, write):
    done = command(
        "dispatch", saved, "--observed", write("instruction [MW]\n0.1\n0.3\n", "seen.csv"), "--json"
    )
    values = {name: np.array(value["value"]) for name, value in json.loads(done.stdout)["values"].items()}
    made = values["diesel.p"] + values["battery.output"] + values["solar.p"]
    assert made == pytest.approx([100 + 184, 300 + 184])


def test_set_points_do_not_depend_on_later_values(original, write):
    one, other = (
        original[0].dispatch(write(f"instruction\n0\n100\n{last}\n", "seen.csv"))["diesel.p"]
        for last in (300, -100)
    )
    assert (one == other).to_numpy().tolist() == [True, True, False]


def test_an_observation_outside_the_offer_is_reported_with_its_step_and_size(original, saved, command, write):
    too_high = original[0]["offer.p_max"].item() + 25
    done = command("dispatch", saved, "--observed", write(f"instruction\n300\n{too_high}\n", "seen.csv"))
    assert done.exit_code == 2 and "at step 2" in done.stderr and "by 25 kW" in done.stderr
    controller = original[0].controller()
    controller.step({"instruction": -150})
    with pytest.raises(memgdsl.OutsideSet, match=r"offer\.rise"):
        controller.step({"instruction": 400})
    assert controller.steps_done == 1


def test_out_never_overwrites_a_folder_that_is_not_a_result(command, write):
    notes = write("mine", "work/notes.txt")
    done = command("run", EXAMPLES / "location.memg", "--out", notes.parent)
    assert (done.exit_code, [file.name for file in notes.parent.iterdir()]) == (2, ["notes.txt"])


def test_a_full_disk_leaves_the_earlier_result_whole_and_prints_the_answer(saved, command, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(tables, "write_csv", full)
    done = command("run", EXAMPLES / "location.memg", "--out", saved)
    assert done.exit_code == 2 and "No space left" in done.stderr and "33680" in done.stdout
    assert memgdsl.verify(saved).ok


def test_a_users_own_files_survive_a_new_result(saved, command):
    (saved / "notes.txt").write_text("mine")
    assert command("run", EXAMPLES / "location.memg", "--out", saved).exit_code == 0
    assert (saved / "notes.txt").read_text() == "mine" and not (saved / "proof.npz").exists()


def test_text_stays_text_in_tables(solve, tmp_path):
    solve('let word = "=1+1"').save(tmp_path / "out")
    assert "word,let,'=1+1" in (tmp_path / "out" / "tables" / "timeless.csv").read_text()


def test_frames_take_the_place_of_files_and_are_saved(write, tmp_path):
    file = write(
        'time(horizon = 2 h, step = 1 h)\nseries day = read("gone.csv")\nvar x[t]: kW\nconstraint c[t]: x[t] == day.load[t]'
    )
    frame = pd.DataFrame(
        {"load [MW]": [1.234, 2.5]}, pd.date_range("2026-03-01", periods=2, freq="h", tz="Europe/Berlin")
    )
    result = memgdsl.load(file, data={"day": frame}).solve(out=tmp_path / "out")
    assert result.to_pandas()["x [kW]"].to_dict() == dict(zip(frame.index, [1234, 2500], strict=True))
    assert memgdsl.verify(tmp_path / "out").ok and "optimal" in result._repr_html_()
    with pytest.raises(memgdsl.OptionError, match="did you mean `day`"):
        memgdsl.load(file, data={"days": frame})


@pytest.mark.parametrize(
    ("first", "words"), [("", "a blank row"), ("#DIV/0!", "not a number"), ("inf", "must be finite")]
)
def test_a_lost_observation_never_shifts_the_later_ones(original, write, first, words):
    with pytest.raises(memgdsl.MemgError, match=words):
        original[0].dispatch(write(f"instruction\n{first}\n0\n10\n", "seen.csv"))
