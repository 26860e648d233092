"""The paper's theorems, held against the exact optimum."""

from itertools import product
from statistics import mean

import networkx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from reorderd.ordering import Delete, DetList, Insert, RandList, StaticList, offline_optimum
from reorderd.ordering.bitsets import members
from tests.ordering.strategies import dags, obeys, valid_orders


@st.composite
def problems(draw, largest=5):
    dag = draw(dags(largest))
    needs = {node: members(dag.parents[node]) for node in dag.order}
    return dag, needs, draw(st.lists(st.sampled_from(dag.order), max_size=25))


@st.composite
def transitive_problems(draw):
    """Nodes come and go, out of a universe whose dependencies are transitive."""
    universe = draw(dags(5))
    earlier = [set(members(row)) for row in universe.ancestors]
    nodes = [node for node in universe.order if draw(st.booleans())]
    present, requests = set(nodes), []
    for node in draw(st.lists(st.sampled_from(universe.order), max_size=20)):
        if node not in present:
            later = tuple(other for other in present if node in earlier[other])
            requests.append(Insert(node, tuple(earlier[node] & present), later))
            present.add(node)
        elif draw(st.integers(0, 3)):
            requests.append(node)
        else:
            requests.append(Delete(node))
            present.remove(node)
    return universe.order, nodes, {node: earlier[node] & set(nodes) for node in nodes}, requests


def served(online, requests):
    for request in requests:
        online.serve(request)
    return online


def by_the_definition(order, needs, node):
    """MRF as the paper states it."""
    order.remove(node)
    blocker = max(needs[node], key=order.index, default=None)
    order.insert(0 if blocker is None else order.index(blocker) + 1, node)
    if blocker is not None:
        by_the_definition(order, needs, blocker)


@given(problems(9))
def test_det_is_mrf_and_swaps_less_than_it_accesses(problem):
    dag, needs, requests = problem
    online, expected = DetList(dag.order, needs), list(dag.order)
    for node in requests:
        before, access, exchange = online.order, online.access_cost, online.exchange_cost
        online.access(node)
        by_the_definition(expected, needs, node)
        inversions = sum(before.index(a) > before.index(b) for at, a in enumerate(expected) for b in expected[at:])
        assert online.order == expected
        assert obeys(dag, online.order)
        assert online.exchange_cost - exchange == inversions < online.access_cost - access == before.index(node) + 1


@given(st.lists(st.integers(0, 5)))
def test_without_edges_det_is_move_to_front(requests):
    expected = list(dict.fromkeys([*reversed(requests), *range(6)]))
    assert served(DetList(range(6)), requests).order == expected


@given(problems())
def test_det_is_within_4_and_rand_within_3(problem):
    dag, needs, requests = problem
    best = offline_optimum(dag.order, needs, requests).total_cost
    assert best <= served(DetList(dag.order, needs), requests).total_cost <= 4 * best
    every_start = (dict(enumerate(bits)) for bits in product((0, 1), repeat=len(dag.order)))
    runs = [served(RandList(dag.order, needs, bits=bits), requests) for bits in every_start]
    assert best <= mean(run.total_cost for run in runs) <= 3 * best
    assert all(obeys(dag, run.order) and run.exchange_cost <= run.access_cost for run in runs)


def test_the_bounds_hold_against_an_adversary_that_always_asks_for_the_last_node():
    needs = {2: [0], 4: [3]}
    online, requests = DetList(range(5), needs), []
    for _ in range(200):
        requests.append(online.order[-1])
        online.access(requests[-1])
    assert 1.5 < online.total_cost / offline_optimum(range(5), needs, requests).total_cost <= 4


@given(transitive_problems())
def test_both_are_within_4_with_insertions_and_deletions(problem):
    universe, nodes, needs, requests = problem
    best = offline_optimum(nodes, needs, requests).total_cost
    assert best <= served(DetList(nodes, needs), requests).total_cost <= 4 * best
    starts = list(product((0, 1), repeat=len(universe)))
    runs = (RandList(nodes, needs, bits=dict(enumerate(bits)), seed=seed) for seed, bits in enumerate(starts))
    assert best <= mean(served(run, requests).total_cost for run in runs) <= 4 * best
    assert served(StaticList(nodes, needs), requests).exchange_cost == 0


@settings(max_examples=40)
@given(problems(4))
def test_the_optimum_is_the_shortest_path_through_all_orders(problem):
    dag, needs, requests = problem
    orders, graph = valid_orders(dag), networkx.DiGraph()
    for step, node in enumerate(requests):
        for order in orders:
            graph.add_edge((step, order), (step + 1, order), weight=order.index(node) + 1)
            for other in orders:
                differing = [at for at in dag.order if order[at] != other[at]]
                if len(differing) == 2 and differing[1] - differing[0] == 1:
                    graph.add_edge((step, order), (step, other), weight=1)
    graph.add_edges_from((((len(requests), order), "end") for order in orders), weight=0)
    expected = networkx.dijkstra_path_length(graph, (0, tuple(dag.order)), "end")
    assert offline_optimum(dag.order, needs, requests).total_cost == expected


def test_the_papers_non_transitive_insertion_takes_n_over_2_squared_swaps():
    hosts, ports = ["10.1.1.1", "10.1.1.2", "10.1.1.3"], ["445", "17", "18"]
    deny = Insert("deny", after=tuple(hosts), before=tuple(ports))
    online = served(DetList(ports + hosts), [deny])
    assert online.order == [*hosts, "deny", *ports]
    assert (online.access_cost, online.exchange_cost) == (6, 9)
    assert offline_optimum(ports + hosts, {}, [deny]).exchange_cost == 9


@given(dags(8), st.data())
def test_any_insertion_gives_a_valid_order_or_changes_nothing(dag, data):
    needs = {node: members(dag.parents[node]) for node in dag.order}
    after, before = (data.draw(st.sets(st.sampled_from(dag.order), max_size=3)) for _ in range(2))
    edges = [(a, b) for b in needs for a in needs[b]] + [(a, "new") for a in after] + [("new", b) for b in before]
    online = DetList(dag.order, needs)
    if networkx.is_directed_acyclic_graph(networkx.DiGraph(edges)):
        online.insert("new", after=after, before=before)
        online.access(online.order[-1])
        assert all(online.order.index(a) < online.order.index(b) for a, b in edges)
    else:
        with pytest.raises(ValueError, match="cycle"):
            online.insert("new", after=after, before=before)
        assert (online.order, online.total_cost) == (dag.order, 0)


def test_rand_moves_on_every_other_request():
    online = RandList("abc", bits={"c": 1})
    assert served(online, "c").order == list("abc")
    assert served(online, "c").order == list("cab")


def test_mrf_goes_deeper_than_pythons_stack():
    online = DetList(range(3001), {node: [node - 1] for node in range(2, 3001)})
    assert served(online, [3000]).order[:2] == [1, 0]
