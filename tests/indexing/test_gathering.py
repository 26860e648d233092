import random

import pytest

from reorderd.indexing.building.dag_groups import DagGroups, Reachability
from reorderd.ordering.bitsets import bitset, members
from reorderd.ordering.dag import Dag


def has_an_order(parents, groups):
    """Whether the DAG stays acyclic when each group is one node."""
    waiting = [bitset(group) for group in groups]
    waiting += [1 << node for node in range(len(parents)) if not any(node in group for group in groups)]
    placed = 0
    while ready := [bits for bits in waiting if not any(parents[node] & ~(placed | bits) for node in members(bits))]:
        placed |= sum(ready)
        waiting = [bits for bits in waiting if bits not in ready]
    return not waiting


@pytest.mark.parametrize("seed", range(40))
def test_groups_keep_an_order_possible_and_are_the_same_for_long_chains(seed):
    rng, count = random.Random(seed), 60
    density = rng.choice([0.01, 0.04, 0.15])
    parents = [bitset(earlier for earlier in range(node) if rng.random() < density) for node in range(count)]
    short, long = Reachability(Dag(parents).ancestors), Reachability(Dag(parents).ancestors)
    long.knows_descendants = False
    free, groups = list(range(count)), []
    gatherings = [DagGroups(reachability, free) for reachability in (short, long)]
    while len(free) > 8:
        wanted = sorted(rng.sample(free, 8))
        group, same = (gathering.largest_group(wanted) for gathering in gatherings)
        assert group == same
        assert group
        groups.append(group)
        assert has_an_order(parents, groups)
        for gathering in gatherings:
            gathering.add(group)
        free = [node for node in free if node not in group]
