"""Where iptables prints or reads something in an unexpected way, the drop-in asks it, or changes nothing."""

import pytest

from reorderd.dropin.real import Real
from tests.kernel.dropin.running import LIST, flat, libraries_without, result_of
from tests.kernel.host import run

nft_only = pytest.mark.parametrize("host", ["nft"], indirect=True)


@pytest.fixture
def without_time(host, monkeypatch):
    return lambda: monkeypatch.setenv("XTABLES_LIBDIR", str(libraries_without("time", host.scratch)))


def test_an_unprintable_rule_elsewhere_hides_nothing(host, drop_in, indexed, without_time):
    indexed(more=["OUTPUT -m time --weekdays Mon"])
    without_time()
    drop_in(f"-C INPUT {LIST[9]}")
    drop_in(f"-D INPUT {LIST[9]}")
    drop_in(f"-D INPUT {LIST[9]}", 1)
    assert flat(drop_in) == LIST[:9] + LIST[10:]
    assert drop_in.in_process([], "-save").status == result_of([host.tool("-save")]).status


def test_an_indexed_chain_that_cannot_be_printed_is_not_taken_for_empty(host, drop_in, indexed, without_time):
    indexed()
    (host.state_dir / "state.json").unlink()
    if host.name == "nft":
        run("nft", "add rule ip filter INPUT ct state invalid drop")
    else:
        host.iptables("-A INPUT -m time --weekdays Mon")
        without_time()
    show = ("nft", "-s", "list ruleset") if host.name == "nft" else (host.tool(), "-nL")
    before = run(*show)
    for line in ("-D INPUT 2", "-I INPUT 2 -j DROP", f"-D INPUT {LIST[9]}", f"-C INPUT {LIST[9]}", "-Z INPUT"):
        assert "cannot print" in drop_in(line, 4)
    assert run(*show) == before


@nft_only
def test_a_native_rule_stops_only_commands_on_its_own_indexed_chain(host, drop_in, indexed):
    indexed(more=["OUTPUT -d 192.0.2.1", "OUTPUT -d 192.0.2.2"])
    run("nft", "add rule ip filter OUTPUT ct state invalid drop")
    for line in ("-D OUTPUT -d 192.0.2.1", "-D OUTPUT 1", f"-D INPUT {LIST[9]}"):
        drop_in(line)
    run("nft", "add rule ip filter INPUT ct state invalid drop")
    before = run("nft", "-s", "list ruleset")
    assert "cannot print" in drop_in("-D INPUT 2", 4)
    assert run("nft", "-s", "list ruleset") == before


@nft_only
def test_a_native_base_chain_shows_no_guards(host, drop_in, cli):
    if "v1.8.7" in host.iptables("--version"):
        pytest.skip("iptables 1.8.7 itself crashes on such a table")
    host.load(*(f"INPUT {spec}" for spec in LIST))
    run("nft", "add chain ip filter native { type filter hook input priority 5; }")
    expected = {line: host.iptables(line) for line in ("-S", "-nL", "-S INPUT", "-nL INPUT", "-S INPUT 3")}
    cli("apply", "--config", drop_in.config, "--index", "INPUT")
    assert ":RD-" in host.save()
    assert {line: drop_in(line) for line in expected} == expected


@pytest.mark.parametrize("name", ['"ssh', 'a" "b', 'x --comment "', "two\nlines"])
def test_a_name_that_is_printed_bare_swallows_no_rule(host, drop_in, indexed, name):
    indexed(more=["FORWARD -j DROP"])
    drop_in(["-I", "INPUT", "-m", "recent", "--name", name, "--rcheck", "-j", "DROP"])
    drop_in(f"-D INPUT {LIST[9]}")
    expected = host.iptables("-S INPUT 1") + "".join(f"-A INPUT {spec}\n" for spec in LIST[:9] + LIST[10:])
    assert drop_in("-S INPUT").endswith(expected)
    assert f"{expected}-A FORWARD -j DROP\nCOMMIT\n" in drop_in.in_process([], "-save").output


@pytest.mark.parametrize(
    "rule",
    [
        "-s 10.0.1.70 -p udp -m udp --dport 1:100 -m udp ! --dport 53",
        "-s 10.0.2.70 -ilo",
        "-s 10.0.3.70 -p udp --dport 70000",
        "-s 10.0.4.70 -p udp --dport 0053",
        "--source=10.0.6.70,10.0.6.71",
        "-s 012.0.5.70/255.255.255.255",
    ],
)
def test_a_rule_is_found_however_iptables_prints_it(host, drop_in, cli, rule):
    host.load(*(f"INPUT {spec}" for spec in LIST))
    added, found = (result_of([host.tool(), flag, "INPUT", *rule.split(), "-j", "ACCEPT"]) for flag in ("-A", "-C"))
    cli("apply", "--config", drop_in.config, "--index", "INPUT")
    drop_in(f"-D INPUT {rule} -j ACCEPT", found.status)  # Each version refuses or misses some of these.
    assert (flat(drop_in) == LIST) == (added.status == found.status)


@pytest.mark.parametrize("target", ["DROP", "SUB"])
def test_without_an_address_iptables_answers_for_every_chain(host, drop_in, indexed, monkeypatch, target):
    specs = [f"-p udp -m udp --dport {number} -j {target}" for number in range(1, 100)]
    indexed(specs, chains=["SUB"])
    before, runs, run_real = host.iptables("-S"), [], Real.run
    monkeypatch.setattr(Real, "run", lambda real, words, *more: runs.append(words) or run_real(real, words, *more))
    for number in (1, 50, 99):
        drop_in(f"-C INPUT -p udp --dport 00{number} -j {target}")
    drop_in(f"-C INPUT -p udp --dport 100 -j {target}", 1)
    assert sum("-C" in words for words in runs) <= 4 * 2 < before.count("-N RD-")
    assert host.iptables("-S") == before
    drop_in(f"-D INPUT -p udp --dport 50 -j {target}")
    assert flat(drop_in) == specs[:49] + specs[50:]
    assert ":RD-" in host.save()


@pytest.mark.parametrize(
    "words",
    [
        ["-t", "", "-Z", "INPUT"],
        ["-C", "INPUT", "-s", "10.0.0.1,10.0.0.2", "!", "-d", "192.0.2.1", "-j", "ACCEPT"],
        ["-D", "INPUT", "-s", "10.0.0.1", "-o", "lo", "-j", "ACCEPT"],
        ["-C", "-m", "addrtype", "--dst-type", "LOCAL"],
        ["-D", "", "1"],
        ["-F", ""],
        ["-D", "INPUT", "1", "-F"],
    ],
)
def test_what_iptables_refuses_is_refused_in_its_words(host, drop_in, indexed, words):
    indexed()
    before, expected = host.iptables("-S"), result_of([host.tool(), *words])
    assert expected.status
    assert drop_in.in_process(words) == expected._replace(complaint=expected.complaint.replace(host.tool(), "iptables"))
    assert host.iptables("-S") == before


def test_a_command_in_doubt_runs_on_the_flat_chain(host, drop_in, indexed):
    indexed([f"{spec} -m comment --comment -tnat" for spec in LIST])
    drop_in(f"-D INPUT {LIST[9]} -m comment --comm -tnat")
    assert len(host.specs()) == 63
    assert "10.0.1.1/32" not in host.save()


def test_a_commit_between_two_questions_is_not_taken_for_no_such_rule(host, drop_in, indexed, cli, monkeypatch):
    indexed()
    run_real, pending = Real.run, ["restore"]

    def run_after_a_commit(real, words, *more):
        if "-C" in words and pending:
            cli(pending.pop(), "--config", drop_in.config)
            cli("apply", "--config", drop_in.config, "--index", "INPUT")
        return run_real(real, words, *more)

    monkeypatch.setattr(Real, "run", run_after_a_commit)
    drop_in(f"-C INPUT {LIST[9]}")
    assert not pending
