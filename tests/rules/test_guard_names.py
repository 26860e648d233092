import re

import pytest

from reorderd import Config, make_plan, parse
from reorderd.rules.guard_names import OLD_SERIES, guard_name, is_guard_name, least_size, series_of, was_named_for
from tests.helpers import dump

NET = "-s 192.0.2.0/24"
SPELLINGS = ("-s ::ffff:c000:200/120", "-s ::ffff:192.0.2.0/120")


def indexed(specs, *others):
    file = parse(dump(*(f"INPUT {spec}" for spec in specs), *others))
    return file.render({}, make_plan(file.tables, Config(index=("INPUT",))).rewrites)


def names_in(text):
    return set(re.findall(r"(?m)^:(RD-\S+)", text))


def test_a_name_spells_nothing_and_fits_the_kernel():
    for attempt in range(2000):
        name = guard_name(str(attempt), NET, attempt, size=attempt, rank=attempt % 5)
        assert re.fullmatch("RD-[JQXZ][jqxzJQXZ]{24}", name)
        assert not re.search(r"(?i)(.)\1", name)
        assert (least_size(name), was_named_for(name, NET)) == (min(attempt, 127), True)


def test_a_name_is_tied_to_its_test_and_its_series():
    name = guard_name("seed", NET, 0)
    assert not was_named_for(name, "-s 192.0.2.0/25")
    assert series_of(guard_name(name, "", 1)) == series_of(name) != series_of(guard_name("other", NET, 0))


def test_the_format_is_fixed():
    assert guard_name("seed", NET, 0, size=9, rank=1) == "RD-QxqzJZXqjzxZqjzqZJZQXqjXj"


def test_a_name_does_not_depend_on_how_an_address_is_printed():
    assert len({guard_name("seed", test, 0) for test in SPELLINGS}) == 1


@pytest.mark.parametrize("name", ["RD-iwk4ptmfk5lltpwy5", "RD-blv33m65s3jwcrjg3"], ids=["Python 3.11", "Python 3.13"])
@pytest.mark.parametrize("test", SPELLINGS)
def test_an_old_name_is_read_whichever_python_made_it(name, test):
    assert (is_guard_name(name), series_of(name), was_named_for(name, test)) == (True, OLD_SERIES, True)
    assert not was_named_for(name, test.replace("/120", "/121"))


def test_the_same_input_gives_the_same_file_and_any_other_shares_no_name():
    specs = [f"-s 10.0.{number % 16}.{number}/32 -j DROP" for number in range(200)]
    first = indexed(specs)
    assert first == indexed(specs)
    assert len(names_in(first)) > 10
    for other in (indexed(specs[1:]), indexed(specs[::-1]), indexed(specs, "OUTPUT -j LOG")):
        assert names_in(first).isdisjoint(names_in(other))
