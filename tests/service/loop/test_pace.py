"""Polls that are unevenly spaced."""

from dataclasses import replace

import numpy as np
import pytest

from reorderd.cli.options import config_from
from reorderd.config import Config, parse_config
from reorderd.planning.traffic import ChainTraffic
from reorderd.rules.model import Chain, Rule
from reorderd.service.loop.pace import has_shifted
from reorderd.service.memory.history import ChainHistory
from reorderd.service.reporting.cpu import CpuMeter
from reorderd.service.reporting.report import ChainReport, Report, TableReport


def test_only_an_interval_that_nobody_set_slows_down():
    unset = [Config(), parse_config("interval:"), config_from({"config": "/dev/null", "interval": None})]
    chosen = [
        Config(interval=10.0),
        parse_config("interval: 10"),
        config_from({"config": "/dev/null", "interval": "10"}),
    ]
    assert all(config.interval == 10.0 for config in unset + chosen)
    assert all(replace(config, apply=True).slows_down for config in unset)
    assert not any(replace(config, apply=True).slows_down for config in chosen)


@pytest.mark.parametrize("gaps", [[4.5, 4.5], [1, 0.25, 4.5, 3.25], [9]])
def test_steady_traffic_gives_the_same_sums_at_any_pace(gaps):
    def sums(gaps):
        history, packets = ChainHistory(), 0
        for gap in [1, *gaps]:
            packets += int(400 * gap)
            chain = Chain("INPUT", "ACCEPT", 2 * packets, [Rule("a", packets)])
            history.follow(chain)
            history.count(chain, Config().decay, gap)
        return [*history.hits, history.policy_hits]

    assert sums(gaps) == pytest.approx(sums([1] * 9))


def test_a_shift_is_neither_noise_nor_more_of_the_same_nor_a_trifle():
    def table(**chains):
        return {name: ChainTraffic(list(exits), 0, sum(exits), 0) for name, exits in chains.items()}

    rng, rates = np.random.default_rng(1), 20_000 / np.arange(1, 1001) ** 1.2
    before = table(A=rng.poisson(rates), B=[90, 0])
    assert not has_shifted(before, table(A=rng.poisson(rates * 5), B=[0, 90]))
    assert has_shifted(before, table(A=rng.poisson(0.8 * rates + 0.2 * np.roll(rates, 500)), B=[90, 0]))


def test_the_cpu_saved_is_priced_by_back_end_and_outlasts_a_table():
    now = [0]
    meter = CpuMeter(lambda: now[0])
    for minute in range(31):
        now[0], evaluations = 60 * minute, 10**9 * min(minute, 25)
        totals = {"original": 3 * evaluations, "live": 2 * evaluations, "proposed": evaluations}
        balance = meter.read("legacy", {"ipv4 filter": totals} if minute < 28 else {})
    assert (balance.total.saved, balance.total.possible) == pytest.approx((125, 250))
    assert (balance.recent.seconds, balance.recent.saved) == pytest.approx((600, 25))


def test_a_frozen_report_shares_nothing_that_can_change():
    def changeable(thing):
        if isinstance(thing, dict | list) or hasattr(thing, "__dict__"):
            yield id(thing)
            parts = (
                thing.values()
                if isinstance(thing, dict)
                else thing
                if isinstance(thing, list)
                else vars(thing).values()
            )
            for part in parts:
                yield from changeable(part)

    report = Report("nft", "apply", "mrf", 10, 0, tables={"t": TableReport(chains={"c": ChainReport(rules=3)})})
    twin = report.frozen()
    assert twin == report
    assert set(changeable(twin)).isdisjoint(changeable(report))
