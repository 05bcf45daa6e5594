"""Every component, constraint and expectation of the library is in some model that the library's tests solve."""

import subprocess
import sys

from helpers import ROOT

from memgdsl.diagnostics import Source
from memgdsl.resources import STDLIB
from memgdsl.syntax import tree
from memgdsl.syntax.parser import parse_file

LIBRARY_TESTS = [
    "test_library_units.py",
    "test_library_more_units.py",
    "test_library_networks.py",
    "test_physics.py",
]


def test_no_part_of_the_library_goes_untested(tmp_path):
    files, record = [str(ROOT / "tests" / name) for name in LIBRARY_TESTS], tmp_path / "solved.txt"
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", f"--record-solved={record}", *files],
        check=True,
        cwd=ROOT,
    )
    sources = [Source(f"stdlib/{file.name}", file.read_text("utf-8")) for file in STDLIB.glob("*.memg")]
    nodes = [
        node for source in sources for statement in parse_file(source) for node in statement.descendants()
    ]
    declared = {
        str(node.span): node.name.text for node in nodes if isinstance(node, tree.Component | tree.Constraint)
    }
    solved = set(record.read_text().split("\n"))
    assert len(declared) > 80
    assert {place: name for place, name in declared.items() if place not in solved} == {}
