import numpy as np
import pytest

from reorderd.config import Config
from reorderd.planning.planner import ChainPlan
from reorderd.planning.traffic import ChainTraffic
from reorderd.service.loop.decision import Backoff, Proposal, pays_back

CONFIG = Config()


def traffic(exits):
    return ChainTraffic(list(exits), 0, sum(exits), sum(exits))


def sorted_proposal(exits):
    order = sorted(range(len(exits)), key=lambda at: -exits[at])
    return Proposal(ChainPlan("C", [""] * len(exits), traffic(exits), order), [])


@pytest.mark.parametrize("mean", [0.1, 1, 20, 5000])
def test_sorting_the_noise_of_uniform_traffic_is_not_worth_a_commit(mean):
    proposal = sorted_proposal(np.random.default_rng(1).poisson(mean, 2000).tolist())
    assert proposal.plan.saving > 0
    assert not proposal.is_worthwhile(CONFIG)


def test_a_saving_must_pay_for_the_commit():
    busy, idle = sorted_proposal([0] * 99 + [5000]), sorted_proposal([0] * 99 + [10])
    assert busy.is_worthwhile(CONFIG)
    assert idle.is_worthwhile(CONFIG)
    assert pays_back([busy], 100, CONFIG)
    assert not pays_back([idle], 100, CONFIG)


def test_only_a_shift_outdates_a_proposal():
    rng, rates = np.random.default_rng(1), 20_000 / np.arange(1, 1001) ** 1.2
    proposal = sorted_proposal(rng.poisson(rates).tolist())
    assert not proposal.is_outdated(traffic(rng.poisson(rates)), CONFIG)
    assert not proposal.is_outdated(traffic(rates / 50), CONFIG)
    assert proposal.is_outdated(traffic(rng.poisson(np.roll(rates, 500))), CONFIG)


def test_the_backoff_doubles_and_forgets():
    backoff, waits = Backoff(), []
    for poll in (1, 3, 5, 40, 110, 9000):
        backoff.note_commit(min(poll, 500))
        waits.append(backoff.note_undo(poll + 1))
    assert waits == [0, 0, 30, 60, 120, 0]
