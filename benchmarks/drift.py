"""Drifting traffic. The daemon's own logic runs against simulated counters, so that runs repeat exactly."""

import math
import tempfile
from contextlib import nullcontext
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks.packets import RULES, best_plan
from reorderd.config import Config
from reorderd.demo import firewall
from reorderd.demo.traffic import zipf_weights
from reorderd.service.firewall import Firewall
from reorderd.service.loop.watcher import TableWatcher
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.reporting.logs import Notices
from reorderd.service.reporting.report import Report
from tests.fake_backend import FakeBackend

_PHASES, _POLLS_PER_PHASE, _PACKETS_PER_POLL = 4, 30, 50_000
_SPECS = [rule.spec for rule in firewall.generate(RULES)]
_RULE_NUMBERS = {spec: number for number, spec in enumerate(_SPECS)}
# Each scenario's weights for a phase, and how far each rule's rate swings from poll to poll (log-normal).
_SCENARIOS = {
    "shifting": (lambda phase: zipf_weights(RULES, phase), 0.0),
    "shifting, bursty": (lambda phase: zipf_weights(RULES, phase), 1.0),
    "steady": (lambda _: zipf_weights(RULES, 0), 0.0),
    "uniform": (lambda _: [1.0] * RULES, 0.0),
    "first rule takes 99.9%": (lambda _: [999.0 * RULES] + [1.0] * (RULES - 1), 0.0),
}


@cache
def _polls(scenario: str) -> list[tuple[np.ndarray, list[int]]]:
    """Each poll's hits, and the best order for its phase."""
    weights_of, swing = _SCENARIOS[scenario]
    rng, polls = np.random.default_rng(1), []
    for phase in range(_PHASES):
        weights = np.array(weights_of(phase)) / sum(weights_of(phase))
        best = best_plan(_SPECS, weights.tolist()).order
        for _ in range(_POLLS_PER_PHASE):
            polls.append((rng.poisson(_PACKETS_PER_POLL * weights * rng.lognormal(0, swing, RULES)), best))
    return polls


def _per_packet(scenario: str, orders: list) -> float:
    hits = [hits for hits, _ in _polls(scenario)]
    evaluations = sum(counts[order] @ np.arange(1, RULES + 1) for counts, order in zip(hits, orders, strict=True))
    return evaluations / np.sum(hits)


def _follow(scenario: str, **settings: object) -> str:
    kernel, report, orders = FakeBackend(INPUT=_SPECS), Report("", "", "", 0, 0), []
    config = Config(apply=True, seed=1, **settings)

    def clock() -> float:
        return len(orders) * config.interval

    with tempfile.TemporaryDirectory() as directory:
        live = Firewall(kernel, config, StateDirectory(Path(directory)))
        watcher = TableWatcher(live, "ipv4", "filter", report, Notices(), live.save_state, clock)
        watcher.poll(math.inf, nullcontext)
        for hits, _ in _polls(scenario):
            orders.append([_RULE_NUMBERS[spec] for spec in kernel.specs()])
            for position, rule in enumerate(orders[-1]):
                kernel.hit("INPUT", position, int(hits[rule]))
            watcher.poll(math.inf, nullcontext)
    return f"{_per_packet(scenario, orders):.1f} ({report.commits['success']})"


def run() -> None:
    print(f"Evaluations per packet (commits) over {_PHASES} phases of {_POLLS_PER_PHASE} polls")
    print("traffic | original | mrf | rand | sidney | best for each phase")
    for scenario in _SCENARIOS:
        original = _per_packet(scenario, [np.arange(RULES)] * len(_polls(scenario)))
        best = _per_packet(scenario, [order for _, order in _polls(scenario)])
        followed = " | ".join(_follow(scenario, algorithm=algorithm) for algorithm in ("mrf", "rand", "sidney"))
        print(f"{scenario} | {original:.1f} | {followed} | {best:.1f}", flush=True)


def run_tuning() -> None:
    scenarios = ("shifting", "shifting, bursty", "steady")
    print(f"half_life_polls | min_saving | {' | '.join(scenarios)}")
    settings = [(half_life, Config().min_saving) for half_life in (0.5, 1, 2, 4, 8)]
    for half_life, saving in settings + [(Config().half_life_polls, saving) for saving in (0, 0.03, 0.1, 0.3)]:
        results = (_follow(scenario, half_life_polls=half_life, min_saving=saving) for scenario in scenarios)
        print(f"{half_life:g} | {saving:g} | {' | '.join(results)}", flush=True)
