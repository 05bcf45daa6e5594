"""The second process in which large tables are solved."""

import itertools
import os
import sys
from contextlib import closing

import pytest

import memgdsl
from memgdsl.robust.helper import Helper


def process_numbers(count):
    print("this must not reach the pipe")
    return (os.getpid() for _ in range(count))


def out_of_memory():
    yield 0
    raise MemoryError


def killed():
    yield 0
    os._exit(9)


def test_items_come_from_another_process_which_ends_with_its_helper():
    with closing(Helper(True)) as helper:
        assert list(itertools.islice(helper.items(itertools.count, 5), 2)) == [5, 6]
        one, other = helper.items(process_numbers, 2)
    assert one == other != os.getpid()
    with pytest.raises(ProcessLookupError):
        os.kill(one, 0)


def test_the_work_stays_here_if_no_process_can_start(monkeypatch, tmp_path):
    monkeypatch.setattr(sys, "executable", str(tmp_path / "missing"))
    with closing(Helper(True)) as helper:
        assert list(helper.items(process_numbers, 1)) == [os.getpid()]


@pytest.mark.parametrize(
    ("produce", "failure"), [(out_of_memory, MemoryError), (killed, memgdsl.SolverError)]
)
def test_a_failure_there_is_raised_here(produce, failure):
    with closing(Helper(True)) as helper, pytest.raises(failure):
        list(helper.items(produce))
