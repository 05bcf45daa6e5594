"""Runs the tests in the project's environment. Arguments go to pytest."""

import os
import sys

from environment import ROOT, hand_over

os.chdir(ROOT)
hand_over("dev", ["-m", "pytest", "-q", "-n", "auto", "--dist", "loadfile", *sys.argv[1:]])
