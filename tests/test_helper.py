"""The second process in which large tables are solved."""

import itertools
import os
import sys
from contextlib import closing

import pytest

from memgdsl.robust.helper import Helper, HelperEnded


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


@pytest.mark.parametrize("program", ["no such program", "true"])
def test_the_work_stays_here_if_no_python_can_start(monkeypatch, program):
    monkeypatch.setattr(sys, "executable", program)
    with closing(Helper(True)) as helper:
        assert list(helper.items(process_numbers, 1)) == [os.getpid()]


@pytest.mark.parametrize(("produce", "failure"), [(out_of_memory, MemoryError), (killed, HelperEnded)])
def test_a_failure_there_is_raised_here(produce, failure):
    with closing(Helper(True)) as helper, pytest.raises(failure):
        list(helper.items(produce))
