"""Signals, checkpoints and resuming."""

import json
import signal
import subprocess
import sys
import time

import pytest
from helpers import EXAMPLES, LONG_RUN

import memgdsl


def started(folder):
    """A run that has proved an answer, kept a checkpoint of it, and is far from its gap."""
    arguments = [
        sys.executable,
        "-m",
        "memgdsl",
        "run",
        LONG_RUN,
        "--set",
        "horizon=24 h",
        "--causal",
        "--gap",
        "0",
        "--out",
        folder,
        "--json",
    ]
    process = subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True)
    while process.poll() is None and not has_answer(folder / "checkpoint.npz"):
        time.sleep(0.2)
    return process


def has_answer(file):
    import numpy as np

    if not file.exists():
        return False
    with np.load(file) as stored:
        return "values" in stored


@pytest.mark.parametrize("sent", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_returns_the_best_so_far(tmp_path, sent):
    with started(tmp_path / "out") as process:
        process.send_signal(sent)
        result = json.loads(process.communicate()[0])
    assert (process.returncode, result["status"], result["reason"]) == (0, "robust", "it was interrupted")
    assert memgdsl.verify(tmp_path / "out").ok and (tmp_path / "out" / "checkpoint.npz").exists()


def test_a_kill_leaves_the_earlier_result_and_a_checkpoint_to_resume_from(tmp_path):
    memgdsl.load(EXAMPLES / "location.memg").solve(out=tmp_path / "out")
    with started(tmp_path / "out") as process:
        process.kill()
    assert memgdsl.open_result(tmp_path / "out").objective == pytest.approx(33680)
    with pytest.raises(memgdsl.OptionError, match="changed since the checkpoint: `--set`"):
        memgdsl.load(LONG_RUN).solve(causal=True, out=tmp_path / "out", resume=True)
    resumed = memgdsl.load(LONG_RUN, set=["horizon=24 h"]).solve(
        causal=True, time_limit=0, out=tmp_path / "out", resume=True
    )
    assert resumed.status == "robust" and memgdsl.verify(tmp_path / "out").ok


def test_a_resumed_search_keeps_its_scenarios_and_reaches_the_same_answer(tmp_path):
    model, whole = (
        memgdsl.load(EXAMPLES / "lot_sizing.memg"),
        memgdsl.load(EXAMPLES / "lot_sizing.memg").solve(),
    )

    def stop_late(progress):
        if progress.iterations >= whole.iterations - 1:
            raise memgdsl.robust.deadline.OutOfTime

    first = model.solve(out=tmp_path / "out", progress=stop_late)
    resumed = model.solve(out=tmp_path / "out", resume=True)
    assert (first.status != "optimal", resumed.status, resumed.objective) == (
        True,
        "optimal",
        pytest.approx(1378.789698),
    )
    assert resumed.iterations - first.iterations < whole.iterations - 1
    assert not (tmp_path / "out" / "checkpoint.npz").exists()


def test_resume_refuses_an_edited_model_and_a_missing_checkpoint(write, tmp_path, command):
    file = write((EXAMPLES / "location.memg").read_text())
    assert "no checkpoint" in command("run", file, "--out", tmp_path / "out", "--resume").stderr
    assert command("run", file, "--out", tmp_path / "out", "--time-limit", 0).exit_code == 4
    file.write_text(file.read_text() + "let more = 1\n")
    done = command("run", file, "--out", tmp_path / "out", "--resume")
    assert done.exit_code == 2 and file.name in done.stderr
