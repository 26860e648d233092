"""The choice of tests for a slow guest."""

import time
from functools import cache
from types import SimpleNamespace

import pytest

from tests.kernel.sampling import schedule, stopped_after


@cache
def quick_function(name):
    return lambda host: host.daemon()


def starting(host):
    host.start()


def slow_function(host):
    starting(host)


class Item:
    def __init__(self, path, function, *fixtures, seconds=1, marked=False, **parameters):
        self.path, self.name, self.fixturenames, self.seconds = path, function, fixtures, seconds
        self.nodeid = f"tests/kernel/{path}::{function}"
        self.function = function if callable(function) else quick_function(function)
        self.callspec = SimpleNamespace(params=parameters)
        self.get_closest_marker = lambda _: marked


def run(items, seconds):
    ran = []
    for item in schedule(items, seconds, clock=lambda: sum(each.seconds for each in ran)):
        ran.append(item)
    return ran


def in_all_variants(path):
    return [
        Item(path, function, host=backend, family=family)
        for function in "fgh"
        for backend in ("legacy", "nft")
        for family in ("ipv4", "ipv6")
    ]


def test_without_any_time_the_marked_tests_and_one_of_each_file_still_run():
    first, second = in_all_variants("a"), in_all_variants("b")
    marked = [Item("c", function, marked=True) for function in "fg"]
    assert set(run([*first, *second, Item("c", "e"), *marked], 0)) == {first[0], second[3], *marked}


def test_a_file_meets_its_other_back_end_and_family_before_quick_files_go_on():
    both, quick = in_all_variants("a"), [Item("b", at, seconds=0.1) for at in range(30)]
    assert run(both + quick, 2) == [both[0], quick[0], both[7]]


def test_a_slow_file_does_not_take_the_others_time():
    slow, quick = ([Item(path, at, seconds=cost) for at in range(30)] for path, cost in (("a", 10), ("b", 1)))
    assert set(run(slow + quick, 40)) == {*slow[:2], *quick[:20]}


def test_tests_that_start_processes_come_last_unless_their_file_has_no_other():
    items = [Item("a", slow_function), Item("a", "f"), Item("b", slow_function), Item("c", "f"), Item("c", "g")]
    assert run(items, 100) == [*items[1:], items[0]]


def test_a_folder_is_one_kind_whose_files_take_turns():
    items = [Item(path, path + function) for path in ("folder/a", "folder/b", "c") for function in "fg"]
    assert run(items, 0) == [items[0], items[4]]
    assert run(items, 3)[2] == items[2]


def test_a_test_that_overruns_is_skipped_with_the_reason():
    with pytest.raises(pytest.skip.Exception, match="--minutes=inf"), stopped_after(0.01):
        time.sleep(60)


def test_with_time_enough_every_test_runs_once_and_each_function_before_any_repeats():
    items = [Item("a", function, count=count) for function in "fg" for count in range(3)]
    ran = run(items, float("inf"))
    assert [item.name for item in ran] == list("fgfgfg")
    assert set(ran) == set(items)
