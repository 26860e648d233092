"""The daemon beside other programs that change the rules."""

import random
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.helpers import LONG, peer, port, wait_until
from tests.indexing.chains import block_list
from tests.kernel.host import http, metric, run
from tests.kernel.lists import AddressList
from tests.kernel.programs.machine import Machine

PORTS = range(7000, 7020)
SPECS = [port(number) for number in PORTS]


def commits(daemon):
    return daemon.log().count(" committed ")


def test_outside_inserts_and_deletes_that_race_commits_all_hold(host):
    host.load(*(f"INPUT {spec}" for spec in SPECS), "INPUT -p tcp -j BANS", chains=["BANS"])
    config = host.scratch / "config.yaml"
    config.write_text("half_life_polls: 0.3\n")
    daemon = host.start("--apply", "--interval", "0.005", "--config", config)
    least_changes, least_commits = (1000, 200) if LONG else (150, 30)
    expected, changes, done = {"INPUT": set(), "BANS": set()}, [], threading.Event()

    def write(chain):
        """Rules in INPUT get traffic too, so that the daemon moves the very rules that are being deleted."""
        rng = random.Random(chain)
        for serial in range(20_000):
            if done.wait(rng.uniform(0, 0.03)):
                return
            if len(expected[chain]) > rng.randint(2, 8):
                spec = rng.choice(sorted(expected[chain]))
                host.iptables(f"-D {chain} {spec}")
                expected[chain].remove(spec)
            else:
                spec = f"-p udp -m udp --dport {7100 + serial % 8} -m comment --comment n{serial} -j DROP"
                host.iptables(f"{rng.choice(['-I', '-A'])} {chain} {spec}")
                expected[chain].add(spec)
            changes.append(chain)
            assert {spec for spec in host.specs(chain) if "comment" in spec} == expected[chain]

    rng = random.Random(1)
    with ThreadPoolExecutor() as pool:
        writers = [pool.submit(write, chain) for chain in expected]
        try:
            wait_until(
                lambda: (
                    any(w.done() for w in writers)
                    or (len(changes) >= least_changes and commits(daemon) >= least_commits)
                ),
                lambda: host.send(rng.choice([*PORTS, *range(7100, 7108)]), 200),
                seconds=600,
            )
        finally:
            done.set()
        for writer in writers:
            writer.result()
    print(f"{host.name}: {len(changes)} outside changes raced {commits(daemon)} commits")
    assert sorted(host.specs()) == sorted([*SPECS, "-p tcp -j BANS", *expected["INPUT"]])
    assert sorted(host.specs("BANS")) == sorted(expected["BANS"])
    assert 'reorderd_commits_total{result="error"} 0.0' in http("/metrics")
    host.reorderd("restore")
    assert [spec for spec in host.specs() if spec in SPECS] == SPECS


def test_a_called_chain_that_never_rests_does_not_starve_its_caller(host):
    host.load("INPUT -p tcp -j BANS", *(f"INPUT {spec}" for spec in SPECS), chains=["BANS"])
    tool = f"{host.tool()} -w"
    loop = f"for n in $(seq 3000); do {tool} -I BANS -p tcp --dport $n -j DROP; {tool} -D BANS 1; done"
    churn = host.background(["sh", "-c", loop], "churn")
    daemon = host.daemon()
    for number in (7019, 7010, 7005):
        wait_until(lambda n=number: host.specs()[0] == port(n), lambda n=number: (host.send(n), daemon.poll()))
    assert churn.poll() is None
    assert metric(daemon, "reorderd_commits_total", result="success") >= 3


@pytest.fixture
def plain_iptables(host):
    """A directory in which the plain command names mean this test's back end."""
    directory = host.scratch / "bin"
    directory.mkdir()
    for name in (stem + suffix for stem in ("iptables", "ip6tables") for suffix in ("", "-save", "-restore")):
        (directory / name).symlink_to(shutil.which(f"xtables-{host.name}-multi"))
    return directory


@pytest.fixture
def fail2ban(host, plain_iptables):
    """The real server, with one jail for UDP port 7018, and its client."""
    scratch, config = host.scratch, host.scratch / "fail2ban"
    shutil.copytree(peer("etc/fail2ban"), config, ignore=shutil.ignore_patterns("jail.d"))
    (scratch / "auth.log").touch()
    (config / "fail2ban.local").write_text(
        f"[Definition]\nsocket={scratch}/s\npidfile={scratch}/pid\ndbfile=None\nlogtarget=STDOUT\nallowipv6=no\n"
    )
    (config / "jail.local").write_text(
        f"[sshd]\nenabled=true\nbackend=polling\nusedns=no\nignoreself=false\nlogpath={scratch}/auth.log\n"
        "banaction=iptables-multiport[protocol=udp,blocktype=DROP]\nprotocol=udp\nport=7018\n"
    )
    environment = ["env", f"PYTHONPATH={peer('usr/lib/python3/dist-packages')}", f"PATH={plain_iptables}:/usr/bin:/bin"]

    def client(*arguments):
        return run(*environment, "/usr/bin/python3", peer("usr/bin/fail2ban-client"), "-c", config, *arguments)

    command = [*environment, "/usr/bin/python3", peer("usr/bin/fail2ban-server"), "-c", config, "-f", "start"]
    server = host.background(command, "fail2ban")
    wait_until(lambda: "Jail 'sshd' started" in server.log() or server.poll() is not None)
    return server, client


def test_fail2ban_bans_and_unbans_beside_the_daemon(host, fail2ban):
    server, client = fail2ban
    host.load(*(f"INPUT {spec}" for spec in SPECS))
    daemon = host.start("--apply")
    client("set", "sshd", "banip", "127.0.0.1")
    wait_until(lambda: host.send(7018, 5) == 0)
    others = [f"192.0.2.{number}" for number in range(1, 61)]
    for start, hot in zip(range(0, 60, 20), (7019, 7012, 7005), strict=True):
        client("set", "sshd", "banip", *others[start : start + 20])
        host.heat(hot)
    wait_until(lambda: len(host.specs("f2b-sshd")) == 62)
    wait_until(lambda: "127.0.0.1" in host.specs("f2b-sshd")[0], lambda: host.send(7018))
    client("set", "sshd", "unbanip", "127.0.0.1", *others[:30])
    host.heat(7016)
    assert sorted(host.specs("f2b-sshd")) == sorted(["-j RETURN", *(f"-s {ip}/32 -j DROP" for ip in others[30:])])
    assert host.send(7018, 5) == 5
    client("stop")
    assert sorted(host.specs()) == SPECS
    assert "ERROR" not in server.log()
    assert daemon.poll() is None


def test_fail2ban_finds_its_rules_although_every_chain_may_be_indexed(host, fail2ban):
    server, client = fail2ban
    own = [line.removeprefix("INPUT ") for line in block_list()]
    host.load(*(f"INPUT {spec}" for spec in own))
    others = [f"192.0.2.{number}" for number in range(1, 61)]
    client("set", "sshd", "banip", "127.0.0.1", *others)
    wait_until(lambda: len(host.specs("f2b-sshd")) == 62)
    daemon = host.start("--apply", "--index", "*")
    wait_until(lambda: "committed an index for ipv4 filter INPUT" in daemon.log())
    assert len(host.specs()) < 20
    assert any(spec.endswith("-j f2b-sshd") for spec in host.specs())
    assert (len(host.specs("f2b-sshd")), host.send(7018, 5)) == (62, 0)
    client("set", "sshd", "unbanip", "127.0.0.1", *others[:30])
    client("set", "sshd", "banip", "192.0.2.99")
    wait_until(lambda: len(host.specs("f2b-sshd")) == 32)
    assert host.send(7018, 5) == 5
    client("stop")
    assert "f2b" not in host.save()
    assert "ERROR" not in server.log()
    assert "iptables-ipset" in daemon.log()
    host.reorderd("restore")
    assert host.specs() == own


def test_netfilter_persistent_reloads_and_saves_beside_an_index(host, plain_iptables):
    # The scripts have their paths built in, so the test runs copies that lead to its own directory.
    root = host.scratch
    (root / "plugins").mkdir()
    paths = {"/usr/share/netfilter-persistent/plugins.d": root / "plugins", "/etc/iptables": root, "/etc/default": root}
    for source, copy in (
        ("usr/sbin/netfilter-persistent", root / "persistent"),
        ("usr/share/netfilter-persistent/plugins.d/15-ip4tables", root / "plugins/15-ip4tables"),
    ):
        text = peer(source).read_text().replace("PATH=", f"PATH={plain_iptables}:")
        for old, new in paths.items():
            text = text.replace(old, str(new))
        copy.write_text(text)
        copy.chmod(0o755)
    rules = AddressList(host)
    rules.load()
    daemon = host.daemon(index=("INPUT",))
    host.reorderd("save", "--state-dir", host.state_dir, "--output", root / "rules.v4")
    run(root / "persistent", "reload")
    assert (host.specs(), rules.guard_chains()) == (rules.specs, [])
    wait_until(rules.is_indexed, daemon.poll)
    run(root / "persistent", "save")
    run(root / "persistent", "reload")
    for _ in range(3):
        daemon.poll()
    assert metric(daemon, "reorderd_commits_total", result="success") == 2
    assert rules.is_indexed()
    assert not rules.wrong_verdicts()
    host.reorderd("restore")
    assert host.specs() == rules.specs


def test_ufw_adds_deletes_and_reloads_beside_the_daemon(host):
    machine = Machine(host)
    machine.set_up_ufw([])

    def ufw(arguments):
        machine.run(f"ufw {arguments}")

    for number in range(7000, 7006):
        ufw(f"allow {number}/udp")
    ufw("--force enable")
    config = host.scratch / "config.yaml"
    # ufw's stock rules hold a limit that would space legacy commits 1,000 s apart; see test_rule_state.
    config.write_text("allow_state_reset: true\nmin_saving: 0.01\n")
    daemon = host.start("--apply", "--index", "*", "--config", config)
    host.heat(7005, "ufw-user-input")
    ufw("allow 7010/udp")
    host.heat(7010, "ufw-user-input")
    ufw("delete allow 7010/udp")
    ufw("insert 1 deny from 127.0.0.1 to any port 7004 proto udp")
    assert [host.send(number, 3) for number in (7010, 7004, 7005)] == [0, 0, 3]
    ufw("reload")
    host.heat(7003, "ufw-user-input")
    assert [host.send(number, 3) for number in (7010, 7004, 7005)] == [0, 0, 3]
    host.reorderd("restore", "--config", config)
    restored = host.specs("ufw-user-input")
    ufw("reload")
    assert restored == host.specs("ufw-user-input")
    assert daemon.poll() is None
