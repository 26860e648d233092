"""How long the daemon waits between polls.

Its memory is measured in intervals of the config, however often it really polls: a poll that comes after three
intervals ages the history, a back-off and an absence as three polls would.
"""

from collections.abc import Mapping

import numpy as np

from reorderd.config import Config
from reorderd.planning.traffic import ChainTraffic
from reorderd.service.loop.decision import drift

SETTLED_SECONDS = 45.0
"""Leaves time within a minute for one more poll, if the first cannot be acted on."""
_QUIET_POLLS = 2
_CLEAR_SHARE_OF_CHAIN = 0.1
_CLEAR_SHARE_OF_TABLE = 0.01


def seconds_to_next_poll(config: Config, quiet_polls: int) -> float:
    settled = config.slows_down and quiet_polls >= _QUIET_POLLS
    return max(SETTLED_SECONDS, config.interval) if settled else config.interval


def has_shifted(before: Mapping[str, ChainTraffic], fresh: Mapping[str, ChainTraffic]) -> bool:
    """Return True if some chain's latest packets leave it at clearly other rules than the earlier ones did."""
    costs = {}
    for name, traffic in fresh.items():
        if any(traffic.exits):
            now = np.array(traffic.exits, float)
            costs[name] = now, now @ np.arange(1, len(now) + 1) + traffic.passing * len(now)
    table_cost = sum(cost for _, cost in costs.values())
    for name, (now, cost) in costs.items():
        least = max(_CLEAR_SHARE_OF_CHAIN * cost, _CLEAR_SHARE_OF_TABLE * table_cost)
        if cost > least and name in before and len(before[name].exits) == len(now):
            then = np.array(before[name].exits, float)
            if drift(then, now) > least:
                return True
    return False
