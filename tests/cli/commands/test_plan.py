import json
import os
import subprocess
import sys
from html.parser import HTMLParser
from pathlib import Path

import pytest

from reorderd.demo import firewall
from reorderd.demo.traffic import zipf_weights
from tests.helpers import dump, port

RULES = dump(
    (1, f"INPUT {port(1)}"),
    (0, "INPUT -s 192.0.2.0/24 -p tcp -j DROP"),
    (9, f"INPUT {port(2)}"),
    (90, "INPUT -p tcp -j ACCEPT"),
    (1, f"OUTPUT {port(1)}"),
    (2, f"OUTPUT {port(2)}"),
)
NASTY = '\x1b[2J\x07\x9b\u202e<script>alert(1)</script>&\\"\r'
NASTY_RULES = dump(
    (1, f"INPUT {port(1)}"),
    (1, f'INPUT -p tcp -m comment --comment "{NASTY}" -m <b>\x1b -j DROP'),
    (99, f'INPUT -p tcp -m comment --comment "{NASTY}" -j ACCEPT'),
)


@pytest.fixture
def rules(cli):
    Path("fw").write_text(RULES)
    return "fw"


def test_the_text_shows_moves_costs_and_blockers(cli, rules):
    lines = cli("plan", rules).stdout.splitlines()
    assert lines[0] == "ipv4 filter INPUT: 3.88 -> 2.11 rule evaluations per packet"
    assert lines[2].split(None, 3) == ["4", "2", "90.0%", "-p tcp -j ACCEPT"]
    assert "ipv4 filter OUTPUT: 1.67 -> 1.33 rule evaluations per packet" in lines
    assert "Total: 3.82 -> 2.09 rule evaluations per packet, 45.3% fewer (1.83x)" in lines
    assert any(line.startswith("  ipv4 filter INPUT rule 2: moving it would save") for line in lines)


def test_json_from_standard_input(cli):
    data = json.loads(cli("plan", "-", "--json", "--algorithm", "sidney", stdin=RULES).stdout)
    assert data["chains"][0]["moves"][0] == {"from": 4, "to": 2, "share": 0.9, "rule": "-p tcp -j ACCEPT"}
    assert 1 < data["total"]["lower_bound"] <= data["total"]["after"] < data["total"]["before"]


def test_the_output_has_the_same_lines_verifies_and_is_settled(cli, rules):
    cli("plan", rules, "--output", "new")
    new = Path("new").read_text()
    assert new != RULES
    assert sorted(new.splitlines()) == sorted(RULES.splitlines())
    assert "Safe" in cli("verify", rules, "new").stdout
    assert "Nothing to move" in cli("plan", "new", "--output", "again").stdout
    assert Path("again").read_text() == cli("plan", rules, "--output", "-").stdout == new


def test_a_wrong_plan_is_loud_and_writes_nothing(cli, rules, monkeypatch):
    monkeypatch.setattr("reorderd.planning.analysis._MAX_PAIRWISE_RULES", 0)
    monkeypatch.setattr("reorderd.planning.analysis.dependencies", lambda rules: [0] * len(rules))
    result = cli("plan", rules, "--output", "new", "--html", "page", status=1)
    assert "FAILED verification" in result.stderr
    assert "rule 4 may not pass rule 2" in result.stderr
    assert os.listdir() == ["fw"]


def test_a_large_plan_fits_two_screens_unless_all_is_asked_for(cli):
    specs = [rule.spec for rule in firewall.generate(1000)]
    Path("big").write_text(firewall.as_dump(specs, [int(1e6 * weight) for weight in zipf_weights(1000, 1)]))
    assert len(cli("plan", "big").stdout.splitlines()) < 60 < 500 < len(cli("plan", "big", "--all").stdout.splitlines())


def test_other_tables_are_opt_in(cli):
    text = dump((1, f"PREROUTING {port(1)}"), (5, f"PREROUTING {port(2)}"), table="raw")
    assert "not planned: ipv4 raw" in cli("plan", "-", stdin=text).stdout
    assert "ipv4 raw PREROUTING: 1.83 -> 1.17" in cli("plan", "-", "--table", "raw", stdin=text).stdout


def test_the_plan_says_what_it_skipped_did_not_understand_or_could_not_commit(cli):
    text = dump("INPUT -m quota --quota 1", "INPUT -m geoip -j DROP", "INPUT -s gw -j DROP", chains=["DOCKER"])
    output = cli("plan", "-", stdin=text).stdout
    assert "Skipped DOCKER: it belongs to Docker" in output
    assert "-m geoip (1 rule), --source gw (1 rule)" in output
    assert "would refill the quota of INPUT rule 1" in output


@pytest.mark.parametrize(
    "arguments",
    [["plan", "-"], ["plan", "-", "--json"], ["explain", "INPUT", 3, "--file", "-"], ["graph", "INPUT", "--file", "-"]],
)
def test_control_characters_never_reach_the_terminal(cli, arguments):
    output = cli(*arguments, stdin=NASTY_RULES.encode()).stdout_bytes.decode()
    assert "alert(1)" in output
    assert output.replace("\n", "").isprintable()


def test_the_page_is_self_contained_and_escapes_rules(cli):
    cli("plan", "-", "--html", "page", stdin=NASTY_RULES.encode())
    tags, texts = [], []

    class Page(HTMLParser):
        handle_data = staticmethod(texts.append)

        def handle_starttag(self, tag, attributes):
            tags.append(tag)
            assert not {"src", "href"} & dict(attributes).keys()

    Page().feed(Path("page").read_text())
    assert "svg" in tags
    assert "script" not in tags
    assert all(part in "".join(texts) for part in ("<script>alert(1)</script>", "-m <b>", "Verified.", "blockers"))


@pytest.mark.parametrize(
    ("arguments", "stdin", "message"),
    [
        (["plan", "-"], "*filter\n-A INPUT -j DROP\nCOMMIT\n", "no hit counters"),
        (["plan", "missing"], None, "cannot read missing"),
        (["plan", "."], None, "cannot read ."),
        (["plan", "-"], b"\x1f\x8b\x08\0\0\0\0\0" + bytes(range(1, 200)), "compressed"),
        (["plan", "-", "--chain", "INPT"], RULES, "no chain INPT"),
        (["plan", "-", "--output", "no/such/place"], RULES, "cannot write no/such/place"),
        (["plan", "-", "--seed", "x"], RULES, "--seed is `x`"),
        (["run", "--interval", "-1"], None, "--interval is `-1`"),
        (["explain", "INPT", 1, "--file", "-"], RULES, "The chains are: INPUT, FORWARD, OUTPUT"),
        (["explain", "INPUT", 9, "--file", "-"], RULES, "has 4 rules"),
        (["pause", "soon"], None, "not a duration"),
        (["check-config", "-"], "aply: true", "did you mean `apply`"),
    ],
    ids=lambda value: repr(value)[:30],
)
def test_bad_input_gets_one_line(cli, arguments, stdin, message):
    (line,) = cli(*arguments, stdin=stdin, status=2).stderr.splitlines()
    assert message in line


def test_planning_a_file_needs_no_iptables_and_loads_no_kernel_library(rules):
    command = [sys.executable, "-X", "importtime", "-m", "reorderd", "plan", rules, "--config", "/dev/null"]
    done = subprocess.run(command, env={"PATH": "/nowhere"}, capture_output=True, text=True, check=True)
    assert "Total:" in done.stdout
    assert "pyroute2" not in done.stderr
    assert " iptc" not in done.stderr


def test_a_large_saving_is_printed_without_an_exponent(cli):
    bans = [f"BANS -s 10.0.{number >> 8}.{number & 255}/32 -j DROP" for number in range(1000)]
    text = dump((9, "INPUT -j BANS"), (9, "INPUT -j ACCEPT"), *bans, chains=["BANS"])
    assert "would save about 1,000 " in cli("plan", "-", stdin=text).stdout
