"""Every example in the manual runs. Within a page, a model's first line names its file for the examples after it."""

import re
import shlex
import shutil

import pytest
from helpers import MODELS, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_examples_of_a_page(page, tmp_path, monkeypatch, command):
    shutil.copytree(MODELS, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text("utf-8"), {}
    for kind, code in re.findall(r"```(memg|csv|python|console)\n(.*?)```", text, re.DOTALL):
        if kind == "python":
            exec(code, names)
        elif kind == "console":
            for line, shown in re.findall(r"^\$ memgdsl (.*)\n((?:[^$].*\n|\n)*)", code, re.MULTILINE):
                done = command(*shlex.split(line))
                assert (done.exit_code == 0) == ("error:" not in shown), done.output
                assert [
                    one
                    for one in shown.splitlines()
                    if one != "…" and one.removesuffix(" …") not in done.output
                ] == [], done.output
        else:
            named = re.match(r"# (\S+\.(?:memg|csv))\n", code)
            file = tmp_path / (named[1] if named else "example.memg")
            file.parent.mkdir(exist_ok=True)
            file.write_text(code, "utf-8")
            assert kind == "csv" or named or command("check", file).exit_code == 0, code
    links = re.findall(r"\]\((?!#|https?:)([^)#]+)", text)
    assert [link for link in links if not (page.parent / link).exists()] == []
