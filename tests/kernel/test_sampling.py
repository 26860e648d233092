"""The choice of tests for a slow guest."""

from types import SimpleNamespace

from tests.kernel.sampling import schedule


class Item:
    def __init__(self, path, function, *fixtures, seconds=1, marked=False, **parameters):
        self.path, self.originalname, self.fixturenames, self.seconds = path, function, fixtures, seconds
        self.callspec = SimpleNamespace(params=parameters)
        self.get_closest_marker = lambda _: marked


def run(items, seconds):
    ran = []
    for item in schedule(items, seconds, clock=lambda: sum(each.seconds for each in ran)):
        ran.append(item)
    return ran


def test_without_any_time_each_file_still_meets_its_back_ends_and_families():
    both = [
        Item("a", function, host=backend, family=family)
        for function in "fgh"
        for backend in ("legacy", "nft")
        for family in ("ipv4", "ipv6")
    ]
    others = [Item("b", "f"), Item("b", "g"), Item("c", "f", "nft"), Item("c", "g", "legacy"), Item("c", "h", "nft")]
    marked = [Item("d", function, marked=True) for function in "fg"]
    assert run([*both, *others, *marked], 0) == [both[0], both[7], others[0], others[2], others[3], *marked]


def test_a_slow_file_does_not_take_the_others_time():
    slow, quick = ([Item(path, at, seconds=cost) for at in range(30)] for path, cost in (("a", 10), ("b", 1)))
    assert set(run(slow + quick, 40)) == {*slow[:2], *quick[:20]}


def test_with_time_enough_every_test_runs_once_and_each_function_before_any_repeats():
    items = [Item("a", function, count=count) for function in "fg" for count in range(3)]
    ran = run(items, float("inf"))
    assert [item.originalname for item in ran] == list("fgfgfg")
    assert set(ran) == set(items)
