from itertools import permutations

from hypothesis import strategies as st

from reorderd.ordering.dag import Dag


@st.composite
def dags(draw, largest=7):
    count = draw(st.integers(1, largest))
    rows = st.integers(0, 2**largest - 1)
    return Dag([draw(rows) & draw(rows) & (1 << node) - 1 for node in range(count)])


@st.composite
def weighted_dags(draw, largest=7):
    dag = draw(dags(largest))
    return dag, [draw(st.sampled_from([0, 0, 1, 2, 7, 50, 1000])) for _ in dag.order]


def obeys(dag, order):
    seen = 0
    for node in order:
        if dag.parents[node] & ~seen:
            return False
        seen |= 1 << node
    return sorted(order) == sorted(dag.order)


def valid_orders(dag):
    return [order for order in permutations(dag.order) if obeys(dag, order)]
