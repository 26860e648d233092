"""An index leaves nf_tables few more rules to validate than the flat chain does."""

from reorderd.indexing.tree import Guard, count_guards, rules_in
from reorderd.indexing.validation import allowed_walk, quick_to_validate, walked


def staged(guards, rest, first=0):
    """Guards of ten rules each, the later ones stronger, ahead of a rest."""
    stage = [Guard((), list(range(first + 10 * at, first + 10 * at + 10)), gain=at) for at in range(guards)]
    return [*stage, Guard((), rest, goto=True, is_rest=True, gain=float("inf"))]


def test_the_weakest_guards_go_and_no_more_than_must():
    tree, sizes = staged(100, [1000]), [1] * 1000 + [500]
    bounded = quick_to_validate(tree, sizes)
    assert [guard.gain for guard in bounded[:-1] if isinstance(guard, Guard)] == list(range(92, 100))
    assert walked(bounded, sizes) == allowed_walk(sizes) == 5500
    assert rules_in(bounded) == rules_in(tree)


def test_the_tails_of_a_rest_within_a_rest_multiply():
    tree, sizes = staged(50, staged(50, [1000], first=500)), [1] * 1001
    assert walked(tree, sizes) == 500 + 51 * (500 + 51)
    bounded = quick_to_validate(tree, sizes)
    assert walked(bounded, sizes) <= allowed_walk(sizes)
    assert count_guards(bounded) > 10


def test_a_short_rest_costs_no_guard():
    tree = staged(100, [1000])
    assert quick_to_validate(tree, [1] * 1001) is tree
