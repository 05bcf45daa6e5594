"""Runs `memgdsl` with these arguments in the project's environment. With none, it proves the district's offer."""

import sys

from environment import ROOT, hand_over

MAIN_JOB = ["run", str(ROOT / "models" / "district.memg"), "--set", "horizon=4 h", "--causal", "--gap", "3%"]

hand_over("", ["-m", "memgdsl", *(sys.argv[1:] or MAIN_JOB)])
