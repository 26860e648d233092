"""The daemon's own loop with default settings, on the kernel's rules and counters but on a made-up clock."""

import json
import re
import time
import urllib.request
from itertools import pairwise

import pytest
from prometheus_client.openmetrics.parser import text_string_to_metric_families

from reorderd.config import Config
from reorderd.service.loop.daemon import Daemon
from reorderd.service.loop.supervisor import Stop, Supervisor
from reorderd.service.loop.watcher import TableWatcher
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.reporting.server import health_problem
from tests.helpers import port, wait_until
from tests.kernel.host import http, metric

SPECS = [port(7000 + number) for number in range(40)]


class Timeline(Supervisor):
    """Sleeping takes no time. Each second of it sends packets to `port`, and does what `events` has for it."""

    def __init__(self, host, monkeypatch):
        super().__init__()
        self.host, self.now, self.port, self.events = host, 0.0, 7039, {}
        self.polls, self.fronts = [], {}
        epoch = time.time()
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(time, "time", lambda: epoch + self.now)
        monkeypatch.setattr(TableWatcher.__init__, "__defaults__", (time.monotonic,))
        host.load(*(f"INPUT {spec}" for spec in SPECS))

    def run(self, seconds, **settings):
        self._end = seconds
        settings["payback_seconds"] = 10**6  # The traffic is only a trickle.
        config = Config(apply=True, backend=self.host.name, state_dir=self.host.state_dir, listen=None, **settings)
        with Daemon(lambda: config, self) as self.daemon, pytest.raises(Stop):
            self.daemon.run()

    def notify(self, *assignments):
        if assignments[0].startswith("STATUS="):
            self.polls.append(self.now)
            self.fronts.setdefault(self.host.specs()[0], self.now)

    def sleep_until(self, moment):
        while self.now < moment and not self.reload_wanted:
            if self.now >= self._end:
                raise Stop
            self.events.pop(self.now, lambda: None)()
            self.host.send(self.port, 20)
            self.now += 1
            assert health_problem(self.daemon.latest) is None

    def gaps(self, after=0):
        return [later - earlier for earlier, later in pairwise(self.polls) if earlier >= after]


@pytest.fixture
def timeline(nft, monkeypatch):
    return Timeline(nft, monkeypatch)


def test_it_slows_down_once_the_order_stands(timeline):
    timeline.run(170)
    assert timeline.gaps() == [10, 10, 10, 45, 45, 45]
    assert metric(timeline.daemon, "reorderd_poll_interval_seconds") == 45
    assert metric(timeline.daemon, "reorderd_packets_total", chain="INPUT") == 20 * 165
    assert metric(timeline.daemon, "reorderd_estimated_cpu_saved_seconds") == pytest.approx(20 * 155 * 39 * 26e-9)


def test_an_interval_that_was_set_is_kept(timeline):
    timeline.run(100, interval=10.0)
    assert timeline.gaps() == [10] * 10


@pytest.mark.parametrize("moment", [75, 76, 85, 95, 103, 110, 115, 119])
@pytest.mark.parametrize("number", [7001, 7030], ids=["near", "far"])
def test_a_shift_is_followed_within_a_minute_whenever_it_comes(timeline, moment, number):
    timeline.events[moment] = lambda: setattr(timeline, "port", number)
    timeline.run(moment + 60)
    assert port(number) in timeline.fronts


def test_a_reload_of_the_rules_is_followed_within_a_minute(timeline):
    timeline.events[75] = lambda: timeline.host.load(*(f"INPUT {spec}" for spec in SPECS))
    timeline.run(135)
    assert timeline.host.specs()[0] == port(7039)


@pytest.mark.parametrize(("chain", "gaps"), [("OUTPUT", [45, 10, 10, 45]), ("DOCKER", [45, 45])])
def test_only_a_change_to_a_managed_chain_quickens_it(timeline, chain, gaps):
    timeline.host.iptables("-N DOCKER")
    timeline.events[80] = lambda: timeline.host.iptables(f"-A {chain} -p tcp -j ACCEPT")
    timeline.run(190)
    assert timeline.gaps(after=75) == gaps


@pytest.mark.parametrize("event", ["resume", "reload", "pause ends"])
def test_it_is_quick_again_after(timeline, event):
    directory = StateDirectory(timeline.host.state_dir)
    if event == "pause ends":
        directory.pause(82)
    elif event == "resume":
        timeline.events = {80: lambda: directory.pause(None), 81: directory.resume}
    else:
        timeline.events = {81: lambda: setattr(timeline, "reload_wanted", True)}
    timeline.run(105)
    assert len([moment for moment in timeline.polls if moment > 81]) == 3


def test_a_back_off_lasts_as_long_at_the_settled_pace(timeline):
    for moment in (15, 45, 75):
        timeline.events[moment] = lambda: timeline.host.load(*(f"INPUT {spec}" for spec in SPECS))
    timeline.run(430)
    assert 45 in timeline.gaps()
    assert 380 <= timeline.daemon.latest.tables["ipv4 filter"].last_commit - timeline.daemon.latest.started <= 425


def test_a_chain_that_is_gone_is_forgotten_as_soon_at_the_settled_pace(timeline):
    host, remembered = timeline.host, []
    host.iptables("-N web")
    host.iptables("-A web -j DROP")
    timeline.events = {74: lambda: (host.iptables("-F web"), host.iptables("-X web"))}
    for moment in (160, 230):
        timeline.events[moment] = lambda: remembered.append(
            "web" in timeline.daemon._firewall.state.tables["ipv4 filter"].chains
        )
    timeline.run(231)
    assert remembered == [True, False]


def test_status_and_the_metrics_set_the_cpu_saved_beside_the_cpu_used(nft):
    nft.load(*(f"INPUT {spec}" for spec in SPECS))
    nft.start("--apply")
    nft.heat(7039)
    wait_until(
        lambda: re.search(r"(?m)^reorderd_estimated_cpu_saved_seconds (?!0.0$)", http("/metrics")),
        lambda: nft.send(7039),
    )
    assert re.search(r"CPU: +saved an estimated [\d.]+% of a core.* and used [\d.]+%", nft.reorderd("status"))
    cpu = json.loads(nft.reorderd("status", "--json"))["cpu"]
    assert cpu["used_seconds"] > cpu["saved_seconds"] > 0
    request = urllib.request.Request(
        "http://127.0.0.1:9877/metrics", headers={"Accept": "application/openmetrics-text; version=1.0.0"}
    )
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request, timeout=10) as reply:
        names = {family.name for family in text_string_to_metric_families(reply.read().decode())}
    assert {"reorderd_cpu_seconds", "process_cpu_seconds"} <= names


def test_a_chain_that_takes_a_ban_every_few_seconds_does_not_keep_it_quick(timeline):
    timeline.host.iptables("-N bans")
    for moment in range(1, 200, 8):
        timeline.events[moment] = lambda at=moment: timeline.host.iptables(f"-I bans -s 10.0.0.{at} -j DROP")
    timeline.run(200)
    assert timeline.gaps(after=60) == [45, 45]
