"""Turning hit counts into a request sequence for MRF, with work that does not grow with the counts."""

import math
import random
from collections.abc import Sequence

from reorderd.ordering.dag import Dag
from reorderd.ordering.mrf import MrfList

DEFAULT_BUDGET = 30_000.0
"""In MRF steps."""


def replay(
    dag: Dag, hits: Sequence[float], *, budget: float = DEFAULT_BUDGET, bits: random.Random | None = None
) -> list[int]:
    """Return the list after DET, or RAND if there is a source of `bits`, has served the hits.

    Nodes are requested from the lowest to the highest of hits / (1 + ancestors), so the most rewarding
    one ends in front. Each is requested until it stands right behind its ancestors or its hits are spent.
    The budget goes to the last nodes. The others go straight to where enough requests would take them.
    """
    depth = [ancestors.bit_count() for ancestors in dag.ancestors]
    # Among equals the later node is served first, which leaves them in their order.
    requested = [node for node in reversed(dag.order) if hits[node] > 0]
    requested.sort(key=lambda node: hits[node] / (1 + depth[node]))

    first_served, expected = len(requested), 0.0
    while first_served and expected < budget:
        first_served -= 1
        expected += (1 + depth[requested[first_served]]) * (2 + len(dag.order) / 2000)
    served = MrfList(dag, dag.pull_forward(reversed(requested[:first_served])))
    for turn in range(first_served, len(requested)):
        node = requested[turn]
        bit = bits.getrandbits(1) if bits else 0
        for _ in range(math.ceil(hits[node])):
            if served.position(node) == depth[node]:
                break
            if served.work >= budget:
                return dag.pull_forward(reversed(requested[turn:]), served.order)
            if not bit:
                served.move_recursively_forward(node)
            if bits:
                bit ^= 1
    return served.order
