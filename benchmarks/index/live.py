"""Committing an index, and its predicted cost against the kernel's counters."""

import contextlib
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from statistics import median
from unittest import mock

from benchmarks.measuring import Targets, report, usage_of
from reorderd.config import Config
from reorderd.demo import blocklist, firewall
from reorderd.demo.counting import tests_per_packet
from reorderd.demo.crowd import Crowd
from reorderd.demo.namespace import enter_new_namespace
from reorderd.demo.traffic import Sender, zipf_weights
from reorderd.kernel.detect import choose_backend
from reorderd.kernel.legacy import rewrite as legacy_rewrite
from reorderd.kernel.locks import xtables_lock
from reorderd.planning.plan import TablePlan, verify_rewrite
from reorderd.service.firewall import Firewall
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.once import apply_table, plan_live_table

_ROUNDS = 3
_SOURCES = 20_000


def run(targets: Targets, scratch: Path, paths: list[Path]) -> None:
    for backend in ("nft", "legacy"):
        for path in paths:
            _commit(targets, scratch, path, backend)
        _predict_hits(scratch, backend)
        _predict_misses(scratch, backend)


def _plan(scratch: Path, backend: str) -> tuple[Firewall, TablePlan]:
    config = Config(backend=backend, index=("INPUT",), state_dir=Path(tempfile.mkdtemp(dir=scratch)))
    live = Firewall(choose_backend(config).backend, config, StateDirectory(config.state_dir))
    return live, plan_live_table(live, live.look("ipv4", "filter"))


def _commit(targets: Targets, scratch: Path, path: Path, backend: str) -> None:
    restores, commits, cpu, locked, checks = [], [], [], [], []

    @contextlib.contextmanager
    def timed_lock(timeout: float) -> Iterator[None]:
        with xtables_lock(timeout):
            taken = time.perf_counter()
            yield
            locked.append(time.perf_counter() - taken)

    def timed_check(*arguments: object) -> None:
        started = time.perf_counter()
        verify_rewrite(*arguments)
        checks.append(time.perf_counter() - started)

    for _ in range(_ROUNDS):
        enter_new_namespace(scratch)
        restores.append(usage_of(f"iptables-{backend}-restore", "-c", path))
        live, plan = _plan(scratch, backend)
        with (
            mock.patch.object(legacy_rewrite, "xtables_lock", timed_lock),
            mock.patch("reorderd.service.firewall.verify_rewrite", timed_check),
        ):
            started, used = time.perf_counter(), time.process_time()
            apply_table(live, plan)  # The check, the state file, the commit and its read-back.
            commits.append(time.perf_counter() - started)
            cpu.append(time.process_time() - used)
        assert len(live.backend.snapshot("ipv4", "filter").chains) > plan.indexes[0].after.guards
    commit, restore = median(commits), median(usage.seconds for usage in restores)
    what = f"{backend}, {path.stem}: committing the index, {commit:.2f} s, over a full restore, {restore:.2f} s"
    if backend == "nft":
        targets.at_most(what, commit / restore, 10)
    else:
        report(what, commit / restore)
        report("its seconds under the lock", median(locked))
    report("the ratio without the independent check, which holds no lock", (commit - median(checks)) / restore)
    report("the whole ratio in CPU time, for a busy machine", min(cpu) / min(usage.cpu_seconds for usage in restores))


def _report_prediction(what: str, predicted: float, live: Firewall, passing: int = 0) -> None:
    counted = tests_per_packet(live.backend.snapshot("ipv4", "filter"), passing)
    report(f"{what}: predicted tests, {predicted:.1f}, over the kernel's counters', {counted:.1f}", predicted / counted)


def _predict_hits(scratch: Path, backend: str) -> None:
    enter_new_namespace(scratch)
    rules = firewall.generate(2000)
    firewall.load(backend, [rule.spec for rule in rules])
    with contextlib.ExitStack() as stack:
        sender = Sender(stack)
        sender.aim(rules, zipf_weights(len(rules), 1))
        sender.send_for(2)
        live, plan = _plan(scratch, backend)
        apply_table(live, plan)
        subprocess.run([f"iptables-{backend}", "-Z"], check=True)
        sender.send_for(1)
    (index,) = plan.indexes
    _report_prediction(f"{backend}, 2,000 rules, Zipf traffic", index.after.evaluations / index.traffic.packets, live)


def _predict_misses(scratch: Path, backend: str) -> None:
    enter_new_namespace(scratch)
    networks = blocklist.prefixes(10_000)
    firewall.load(backend, blocklist.specs(networks))
    live, plan = _plan(scratch, backend)
    apply_table(live, plan)
    with contextlib.ExitStack() as stack:
        Crowd(stack, blocklist.unlisted(networks, _SOURCES)).send(_SOURCES)
    _report_prediction(f"{backend}, 10,000 prefixes, no match", plan.indexes[0].after.per_miss, live, _SOURCES)
