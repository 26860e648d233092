"""The set algebra against brute force, on six-bit fields."""

from hypothesis import given
from hypothesis import strategies as st

from reorderd.rules.meaning.values import common_value, complement, intersection, of_mask, of_ranges

LARGEST = 63
EVERYTHING = set(range(LARGEST + 1))
numbers = st.integers(0, LARGEST)


@st.composite
def tests(draw):
    """A set as a rule could state it, and its members."""
    if draw(st.booleans()):
        ranges = draw(st.lists(st.tuples(numbers, numbers), max_size=4))
        values, members = of_ranges(ranges), {x for low, high in ranges for x in range(low, high + 1)}
    else:
        mask = draw(numbers)
        bits = draw(numbers) & (mask if draw(st.integers(0, 9)) else LARGEST)
        values, members = of_mask(bits, mask, LARGEST), {x for x in EVERYTHING if x & mask == bits}
    return (complement(values, LARGEST), EVERYTHING - members) if draw(st.booleans()) else (values, members)


tests.__test__ = False


def members_of(values):
    return {x for x in EVERYTHING if values.holds(x)}


@given(tests())
def test_a_set_holds_exactly_its_members(test):
    assert members_of(test[0]) == test[1]


@given(tests(), tests())
def test_a_common_value_is_found_exactly_when_there_is_one(first, second):
    found, shared = common_value(first[0], second[0]), first[1] & second[1]
    assert found in shared if shared else found is None


@given(tests(), tests(), tests())
def test_intersections_are_exact(first, second, third):
    result = intersection(intersection(first[0], second[0]), third[0])
    assert members_of(result) == first[1] & second[1] & third[1]
    assert bool(result.ranges) == bool(first[1] & second[1] & third[1])


def test_too_many_patterns_give_a_superset():
    largest = 2**64 - 1
    first, second = (complement(of_mask(0, mask, largest), largest) for mask in (0x5555555555555555, 0xAAAAAAAAAAAA))
    assert intersection(first, second).holds(3)
