"""What polls, commits and outside changes cost among 10,000 live rules."""

import contextlib
import random
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median

import numpy as np

from benchmarks.measuring import Targets, usage_of
from reorderd.config import Config
from reorderd.demo import firewall
from reorderd.demo.namespace import enter_new_namespace
from reorderd.demo.traffic import Sender, zipf_weights
from reorderd.kernel.backend import Reorder
from reorderd.kernel.detect import choose_backend
from reorderd.planning.plan import verify_orders
from reorderd.planning.planner import TablePlanner
from reorderd.rules.dumps.reader import read_file
from reorderd.rules.model import Rule
from reorderd.service.loop.daemon import Daemon

_ROUNDS = 7
_SETTLING_POLLS, _SETTLED_POLLS, _MOST_POLLS = 10, 14, 100


def _timed(action: Callable[[], object], clock: Callable[[], float] = time.perf_counter) -> float:
    started = clock()
    action()
    return clock() - started


def run(targets: Targets, scratch: Path, path: Path) -> None:
    _steady_poll(targets, scratch)
    for backend in ("nft", "legacy"):
        _commit(targets, scratch, path, backend)
    _outside_insert(targets, path)


def _steady_poll(targets: Targets, scratch: Path) -> None:
    enter_new_namespace(scratch)
    rules = firewall.generate(10_000)
    firewall.load("nft", [rule.spec for rule in rules])
    config = Config(apply=True, backend="nft", listen=None, state_dir=scratch / "poll", min_commit_interval=0)
    with contextlib.ExitStack() as stack:
        sender, daemon = Sender(stack), stack.enter_context(Daemon(lambda: config))
        sender.aim(rules, zipf_weights(len(rules), 1))
        polls, saves, commits, since_commit = [], [], 0, 0
        while since_commit < _SETTLING_POLLS + _SETTLED_POLLS and len(polls) < _MOST_POLLS:
            sender.send_for(0.5)
            polls.append(_timed(daemon.poll, time.process_time))
            saves.append(usage_of("iptables-nft-save", "-c").cpu_seconds)
            # A larger sample can still bring a better order, and a daemon that commits has not settled.
            since_commit = since_commit + 1 if daemon.latest.commits["success"] == commits else 0
            commits = daemon.latest.commits["success"]
    print(f"  {commits} commits in {len(polls)} polls, and none in the last {since_commit}")
    poll, save = np.mean(polls[-_SETTLED_POLLS:]), np.mean(saves[-_SETTLED_POLLS:])
    targets.at_most(f"CPU of a settled poll, {poll:.3f} s, over iptables-nft-save -c, {save:.3f} s", poll / save, 1.5)


def _commit(targets: Targets, scratch: Path, path: Path, name: str) -> None:
    enter_new_namespace(scratch)
    rng, restores, commits, checks = random.Random(1), [], [], []
    backend = choose_backend(Config(backend=name)).backend
    for _ in range(_ROUNDS):
        restores.append(usage_of(f"iptables-{name}-restore", "-c", path).seconds)
        table = backend.snapshot("ipv4", "filter")
        dag = TablePlanner(table, Config()).analysis("INPUT").dag
        order = dag.pull_forward(rng.sample([node for node in dag.order[200:] if not dag.parents[node]], 100))
        checks.append(_timed(partial(verify_orders, table, {"INPUT": order}, Config())))
        commits.append(_timed(partial(backend.commit, table, {"INPUT": Reorder(order)})))
        assert backend.snapshot("ipv4", "filter").chains["INPUT"].specs[0] == table.chains["INPUT"].specs[order[0]]
    commit, restore = median(commits), median(restores)
    what = f"{name} commit of 100 moves with its read-back, {commit:.3f} s, over a full restore, {restore:.3f} s"
    if name == "nft":
        targets.at_most(what, commit / restore, 0.25)
        print(f"         the independent check before it, which holds no lock: {median(checks):.3f} s")
    else:
        print(f"         {what}: {commit / restore:.3g}")


def _outside_insert(targets: Targets, path: Path) -> None:
    (table,) = read_file(path).tables
    planners = []

    def analyse() -> None:
        planners[:] = [TablePlanner(table, Config())]
        planners[0].analysis("INPUT")

    def insert(number: int) -> None:
        chain = planners[0].table.chains["INPUT"]
        rules = list(chain.rules)
        rules.insert(number * 1500, Rule(f"-s 192.0.2.{number}/32 -j DROP"))
        planners[0] = planners[0].following(
            replace(table, chains=table.chains | {"INPUT": replace(chain, rules=rules)})
        )
        planners[0].analysis("INPUT")

    cold = median(_timed(analyse) for _ in range(3))
    warm = median(_timed(partial(insert, number)) for number in range(_ROUNDS))
    targets.at_most(f"analysis after one insert, {warm:.3f} s, over a cold one, {cold:.3f} s", warm / cold, 0.1)
