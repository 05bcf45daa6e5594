"""The report, as a browser shows it."""

import os
import re
import shutil
import subprocess

import pytest
from helpers import EXAMPLES

import memgdsl
from memgdsl.tools.starting import new_model


def page_of(subject, folder):
    memgdsl.write_report(subject, folder / "page.html")
    return (folder / "page.html").read_text("utf-8")


def test_an_offers_page_renders_offline_in_chromium(command, tmp_path):
    browser = shutil.which("chromium") or shutil.which("chromium-browser")
    if browser is None:
        assert not os.environ.get("CI"), "Chromium is not installed"
        pytest.skip("Chromium is not on PATH")
    result = memgdsl.load(new_model(tmp_path / "site")).solve(causal=True, out=tmp_path / "out")
    assert command("report", tmp_path / "out", "-o", tmp_path / "page.html").exit_code == 0
    quiet = [
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags = [
        "--headless",
        *quiet,
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0),
    ]
    shown = subprocess.run(
        [browser, *flags, "--dump-dom", (tmp_path / "page.html").as_uri()],
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    ).stdout
    headings = [
        "Answer",
        "What was proved",
        "What limits it",
        "Networks",
        "Worst scenario",
        "Dispatch",
        "Storage levels",
        "Convergence",
        "Inputs",
    ]
    assert re.findall("<h2>(.*?)</h2>", shown) == headings
    assert (
        f"this answer: {result['offer.p_min'].item():.0f} to {result['offer.p_max'].item():.0f} kW" in shown
    )
    assert "direct: " in shown and "10:30" in shown and shown.count("<svg") >= 6
    assert not re.search(r"<script|<link|(src|href)=\"(?!#|data:)", shown)


@pytest.mark.parametrize("name", ["location", "arbitrage", "inventory", "belgium"])
def test_any_model_gets_a_page(name, tmp_path):
    result = memgdsl.load(EXAMPLES / f"{name}.memg").solve()
    assert f"{result.objective:.6g}" in page_of(result, tmp_path)


def test_an_infeasible_model_shows_its_conflict(solve, tmp_path):
    assert "cannot all hold" in page_of(solve("var x in 0 .. 1\nconstraint c: x >= 2"), tmp_path)


def test_a_users_text_stays_text(solve, tmp_path):
    page = page_of(
        solve(
            'time(horizon = 2 h, step = 1 h)\nvar x[["<script>a</script>", "$\\\\x$"], t] in 0 .. 1\n# </pre><img src=x>'
        ),
        tmp_path,
    )
    assert "<script>" not in page and "<img" not in page and "&lt;script&gt;" in page


def test_a_sweep_gets_a_comparison(tmp_path):
    memgdsl.sweep(EXAMPLES / "table4.memg", vary=["load_error=5 %,12 %,x"], out=tmp_path / "out", jobs=1)
    page = page_of(tmp_path / "out", tmp_path)
    assert "Comparison" in page and "load_error=12 %" in page and "not declared" in page
