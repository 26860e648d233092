"""Files whose rule numbers, or whose -I and -X lines, mean different things on different machines."""

import random
import re
import subprocess

import pytest

from reorderd import check_tables, context_of, parse
from reorderd.errors import InputError, UnsafeOrderError
from tests.helpers import LONG, dump

LIVE = dump("INPUT -m comment --comment live -j LOG", "INPUT -j ACCEPT", "OUTPUT -j LOG")
TESTS = ["", "", "-s 10.0.0.1,10.0.0.2", "-s office", "--ds office", "-4", "-6", "--ipv6"]
BANS = [f"-s 127.3.{number * 7 % 250}.{number} -j DROP" for number in range(1, 61)]


def table(*lines):
    return "\n".join(["*filter", *lines, "COMMIT", ""])


def load(host, text, *flags):
    """Load the file where the name `office` has two addresses. Return whether that worked."""
    hosts = host.scratch / "hosts"
    hosts.write_text("127.0.0.11 office\n127.0.0.12 office\n")
    script = 'mount --bind "$0" /etc/hosts && RESOLV_MULTI=on exec "$@"'
    command = ["unshare", "-m", "sh", "-c", script, hosts, host.tool("-restore"), "-w", *flags]
    return not subprocess.run(command, input=text, text=True, capture_output=True, timeout=60).returncode


def over_live_rules(host, text, *flags):
    host.restore(LIVE)
    return parse(host.save(), family="ipv4").tables if load(host, text, *flags) else None


def lines_in_order(tables):
    """A name's two rules follow each other, and either may be the first."""
    return {name: [spec.replace(".12/", ".11/") for spec in chain.specs] for name, chain in tables[0].chains.items()}


def random_edits(rng):
    lines = [*rng.choice([[], [], ["-X"], ["-F", "-X"], ["-F INPUT", "-X"]]), ":A - [0:0]"]
    for serial in range(rng.randint(2, 6)):
        chain = rng.choice(["INPUT", "INPUT", "A"])
        spec = f"{rng.choice(TESTS)} -m comment --comment n{serial} -j DROP"
        number = rng.choice(["1", "2", "02", "0x2", '"2"']) if serial else "1"
        edits = [f"-I {chain} {spec}"] * 5 + [f"-A {chain} {spec}", f"-I {chain} {number} {spec}"] * 2
        lines.append(rng.choice([*edits, f"-D {chain} {number} {rng.choice(['', '-6'])}"]))
    return table(*lines)


def test_a_file_is_refused_or_written_without_numbers_so_that_it_loads_the_same(host):
    compared = 0
    for seed in range(600 if LONG else 40):
        text = random_edits(random.Random(seed))
        try:
            file = parse(text, family="ipv4")
        except InputError:
            continue
        output = file.render({})
        assert not re.search(r"(?m)^-[IRD] \w+ +[^- ]", output), text
        for flags in [[]] if file.notes else [[], ["--noflush"]]:
            theirs, ours = (over_live_rules(host, each, *flags) for each in (text, output))
            assert lines_in_order(ours) == lines_in_order(theirs), text
            compared += 1
    assert compared > 30


def test_a_plan_keeps_each_rule_on_its_side_of_the_live_rules(cli, host):
    others = ["-s office -j DROP", "-6 -j DROP", "-4 -p udp -j ACCEPT", "-s 127.3.0.0/20 -j RETURN", "-j DROP"]
    for seed in range(150 if LONG else 4):
        rng = random.Random(seed)
        specs = [rng.choice([ban, ban.replace("DROP", "RETURN")]) if seed % 2 else ban for ban in BANS]
        for other in rng.sample(others, 2):
            specs.insert(rng.choice([0, 0, len(specs), rng.randrange(len(specs))]), other)
        share = rng.choice([1, 1, 0.9, 0.1])
        lines = [f"[{rng.randrange(999)}:0] -{'I' if rng.random() < share else 'A'} INPUT {spec}" for spec in specs]
        text = table(*["-X"] * rng.randrange(2), *lines)
        output = cli("plan", "-", *["--index", "INPUT"] * (seed % 3 < 2), "--output", "-", stdin=text).stdout
        theirs, ours = (over_live_rules(host, each, "--noflush") for each in (text, output))
        assert check_tables(theirs, ours, context_of) == [], text


@pytest.mark.parametrize(
    ("first", "edit", "cause"),
    [
        ("-I INPUT -s office -j DROP", "-I INPUT 2 -j ACCEPT", "counts line 2, which names the host `office`"),
        ("-A INPUT -d office -j DROP", "-D INPUT 1", "counts line 2, which names the host `office`"),
        ("-I INPUT -6 -j DROP", "-R INPUT 1 -j ACCEPT", "counts line 2, which has -6"),
        ("-I INPUT -m homemade -4", "-I INPUT 2 -j ACCEPT", "counts line 2, which has `-4`"),
        ("-I INPUT -j DROP", "-D INPUT 1 -6", "this line has -6"),
        ("-X\n-I INPUT 1 -j DROP", "-I INPUT 2 -j ACCEPT", "after the -X above"),
    ],
)
def test_a_number_that_depends_on_the_machine_is_refused_with_its_line(cli, tmp_path, first, edit, cause):
    text = table(first, edit)
    (tmp_path / "rules").write_text(text)
    (tmp_path / "plain").write_text(table())
    for command in (["plan", "rules", "--output", "written"], ["verify", "plain", "rules"], ["save", "rules"]):
        said = cli(*command, status=2).stderr
        assert f"line {text.splitlines().index(edit) + 1}: " in said
        assert cause in said
        assert "unshare" in said
    assert not (tmp_path / "written").exists()


def test_verify_sees_a_rule_that_changes_sides_with_the_live_rules(cli, tmp_path):
    first, second = BANS[:2]
    (tmp_path / "before").write_text(table(f"-I INPUT {first}", f"-I INPUT {second}"))
    cli("verify", "before", "-", stdin=table(f"-I INPUT 1 {first}", f"-I INPUT 2 {second}"))
    for command in ("-I", "-A"):
        after = table(f"{command} INPUT {second}", f"-A INPUT {first}")
        assert "--noflush" in cli("verify", "before", "-", stdin=after, status=UnsafeOrderError.exit_code).stdout


@pytest.mark.parametrize("clearing", [["-F", "-X"], ["-F INPUT", "-F BL", "-X"], ["-F INPUT", "-F BL"]])
def test_an_index_that_cannot_be_loaded_twice_gets_a_note(cli, host, tmp_path, clearing):
    (tmp_path / "flat").write_text(table(*clearing, ":BL - [0:0]", "-A INPUT -j BL", *(f"-A BL {ban}" for ban in BANS)))
    planned = cli("plan", "flat", "--index", "BL", "--output", "indexed").stdout
    host.iptables("-N BL")
    loads_twice = all(load(host, (tmp_path / "indexed").read_text(), "--noflush") for _ in range(2))
    assert loads_twice == ("--noflush" not in planned) == ("--noflush" not in cli("verify", "flat", "indexed").stdout)
    assert "--noflush" not in cli("verify", "flat", "flat").stdout


def test_verify_reads_a_padded_port_as_its_extension_does(cli, tmp_path):
    for protocol, status in (("udp", UnsafeOrderError.exit_code), ("tcp", 0)):
        rules = [f"INPUT -p {protocol} --dport 0053 -j DROP", f"INPUT -p {protocol} --dport 53 -j ACCEPT"]
        (tmp_path / "before").write_text(dump(*rules))
        cli("verify", "before", "-", stdin=dump(*reversed(rules)), status=status)
