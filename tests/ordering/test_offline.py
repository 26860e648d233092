"""The replay, Sidney's decomposition, and the moves between two orders."""

import random
from itertools import combinations

import networkx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reorderd.ordering.bitsets import bitset, members
from reorderd.ordering.closure import best_closure
from reorderd.ordering.dag import Dag, access_cost
from reorderd.ordering.moves import fewest_moves, overtakers, partial_order, swap_count
from reorderd.ordering.mrf import MrfList
from reorderd.ordering.replay import replay
from reorderd.ordering.sidney import sidney
from tests.ordering.strategies import dags, obeys, valid_orders, weighted_dags

orders = st.integers(1, 9).flatmap(lambda count: st.permutations(range(count)))


def crossings(order):
    return {(a, b) for a, b in combinations(order, 2) if a > b}


def random_dag(rng, count, edges):
    return Dag(
        [bitset(rng.randrange(node) for _ in range(rng.randint(0, edges) if node else 0)) for node in range(count)]
    )


@given(st.sets(st.integers(0, 300)))
def test_bitsets_round_trip(numbers):
    assert members(bitset(numbers)) == sorted(numbers)


@given(dags(12))
def test_closure_and_reduction_agree_with_networkx(dag):
    graph = networkx.DiGraph({node: members(dag.parents[node]) for node in dag.order})
    reduced = networkx.transitive_reduction(graph)
    for node in dag.order:
        assert members(dag.ancestors[node]) == sorted(networkx.descendants(graph, node))
        assert dag.direct_parents(node) == sorted(reduced[node])


@given(dags(), st.data())
def test_the_nearest_order_is_valid_and_keeps_a_valid_wish(dag, data):
    wanted = data.draw(st.permutations(dag.order))
    assert obeys(dag, dag.nearest_order(wanted))
    assert (dag.nearest_order(wanted) == wanted) == obeys(dag, wanted)


@given(weighted_dags(12), st.sampled_from([0, 6, 1e9]), st.booleans())
def test_the_replay_obeys_the_dag_on_any_budget(weighted, budget, rand):
    dag, weights = weighted
    assert obeys(dag, replay(dag, weights, budget=budget, bits=random.Random(1) if rand else None))


def test_the_replay_puts_a_hot_node_right_behind_its_ancestors():
    dag = Dag([0, 0, 0b10, 0, 0b1, 0, 0b10100])
    assert replay(dag, [0, 0, 0, 0, 0, 0, 99])[4:] == [6, 3, 5]


def test_one_hit_is_one_request():
    dag = Dag([0, 0, 0, 0b10, 0, 0b1000])
    once = MrfList(dag)
    once.move_recursively_forward(5)
    assert replay(dag, [0, 0, 0, 0, 0, 1]) == once.order != replay(dag, [0, 0, 0, 0, 0, 9])


def test_equal_nodes_keep_their_order():
    assert replay(Dag([0] * 5), [3] * 5) == [0, 1, 2, 3, 4]


def test_the_work_does_not_grow_with_the_hits(monkeypatch):
    rng, requests = random.Random(1), []
    dag, weights = random_dag(rng, 300, 3), [rng.randint(1, 99) for _ in range(300)]
    move = MrfList.move_recursively_forward
    monkeypatch.setattr(MrfList, "move_recursively_forward", lambda *call: requests.append(1) or move(*call))
    work = []
    for scale in (2**10, 2**50):
        requests.clear()
        replay(dag, [weight * scale for weight in weights], budget=2000)
        work.append(len(requests))
    assert 0 < work[0] == work[1] <= 2000


@pytest.mark.parametrize("seed", range(60))
def test_the_best_closure_is_networkxs_minimum_cut(seed):
    rng = random.Random(seed)
    dag = random_dag(rng, 40, 3)
    value = {node: rng.randint(-9, 9) for node in dag.order}
    network = networkx.DiGraph((node, parent) for node in dag.order for parent in members(dag.parents[node]))
    for node, amount in value.items():
        network.add_edge(*(("source", node) if amount > 0 else (node, "sink")), capacity=abs(amount))
    best = sum(max(0, amount) for amount in value.values()) - networkx.minimum_cut_value(network, "source", "sink")
    closure = best_closure(value, dag.ancestors, lambda: None)
    assert sum(value[node] for node in members(closure)) == best
    assert all(dag.parents[node] & ~closure == 0 for node in members(closure))


@given(weighted_dags(6), st.sampled_from([-1, 60]))
def test_sidney_lies_between_its_bound_and_the_replay(weighted, seconds):
    dag, weights = weighted
    order, bound = sidney(dag, weights, seconds=seconds)
    best = min(access_cost(valid, weights) for valid in valid_orders(dag))
    assert obeys(dag, order)
    assert bound - 1e-6 <= best <= access_cost(order, weights) <= access_cost(replay(dag, weights), weights)
    assert seconds < 0 or access_cost(order, weights) <= 2 * bound + 1e-6


def test_sidney_sees_a_shared_blocker_that_the_replay_does_not():
    dag, weights = Dag([0, 0, 0b10, 0b10, 0b10]), [6, 0, 10, 10, 10]
    progress = []
    assert sidney(dag, weights, progress=progress.append).order == [1, 2, 3, 4, 0] != replay(dag, weights)
    assert progress


@given(orders, st.data())
def test_the_fewest_moves_spare_the_fixed_nodes(order, data):
    rising = [set(kept) for size in range(len(order) + 1) for kept in combinations(order, size) if not crossings(kept)]
    fixed = data.draw(st.sampled_from(rising))
    kept = set(order) - set(fewest_moves(order, fixed))
    assert kept in rising
    assert fixed <= kept
    assert len(kept) == max(len(other) for other in rising if fixed <= other)


@given(orders, st.integers(0, 9))
def test_part_of_the_moves_crosses_no_other_pair(order, count):
    moved = fewest_moves(order)
    part, made = partial_order(order, moved, count)
    assert crossings(part) <= crossings(order)
    assert len(made) == min(count, len(moved))
    assert not crossings([node for node in part if node not in made])
    assert count < len(moved) or part == order


def test_swaps_and_overtakers():
    order = random.Random(1).sample(range(600), 600)
    assert swap_count(order) == len(crossings(order))
    assert set(overtakers(order)) == {ahead for ahead, _ in crossings(order)}
