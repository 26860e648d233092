"""Files for iptables-restore that no iptables-save printed, held against what iptables makes of them."""

import random
import re
import subprocess

import pytest

from reorderd.errors import InputError
from reorderd.rules.dumps.reader import parse
from tests.helpers import LONG, dump, meanings
from tests.kernel.host import run
from tests.kernel.lists import AddressList

ADDRESSES = ("10.1/16", "10/8", "010.0x10.1.9", "10.2.3", "10.1.1.1,10.2/16", '"10.0.0.9, 10.0.0.8"', "0/0", "9.9.9.9")
LIVE = dump("INPUT -p esp -j DROP", "OUTPUT -p ah -j DROP", "FORWARD -j OLD", "OLD -j DROP", chains=["OLD"])


def random_file(rng):
    lines = ["*filter", *rng.choice([[], [], ["-F", "-X"]]), ":A - [0:0]"]
    for serial in range(rng.randint(1, 9)):
        chain, number = rng.choice(["INPUT", "INPUT", "OUTPUT", "A"]), rng.randint(1, 3)
        sides = [rng.choice(flags) + rng.choice(ADDRESSES) for flags in (["-s ", "--src "], ["-d ", "--destination "])]
        spec = f"{' '.join(rng.sample(sides, 2))} -m comment --comment n{serial} -j DROP"
        edits = [f"-A {chain} {spec}", f"-I {chain} {spec}"] * 4 + [f"--insert {chain} {number} {spec}"] * 2
        edits += [f"-R {chain} {number} -p {serial + 200}", f"-D {chain} {number}", f"-F {chain}", "-Z"]
        edits += ["-F", f"-N B{serial}\n-I {chain} -j B{serial}", "-A A -j DROP\n-D A -j DROP"]
        lines.append(rng.choice(edits))
    return "\n".join([*lines, "COMMIT", ""])


def loaded(host, text, *flags):
    host.restore(LIVE)
    run(host.tool("-restore"), "-w", *flags, stdin=text)
    return parse(host.save(), family="ipv4").tables[0]


def gist(table):
    return {
        name: [(rule.region, rule.comments, rule.target) for rule in meanings(chain.specs)]
        for name, chain in table.chains.items()
        if chain.rules
    }


def test_a_file_is_read_as_it_loads_and_written_so_that_it_loads_the_same(host):
    compared = 0
    for seed in range(400 if LONG else 25):
        text = random_file(random.Random(seed))
        if host.name == "nft" and "\n-R" in text:  # iptables-nft 1.8.9 crashes on a rule of the same file.
            continue
        try:
            file = parse(text, family="ipv4")
        except InputError as error:
            if "back ends differ" not in str(error):
                with pytest.raises(AssertionError):
                    loaded(host, text)
            continue
        assert parse(file.render({}), family="ipv4").tables == file.tables, text
        assert gist(file.tables[0]) == gist(loaded(host, text)), text
        for flags in [[]] if file.notes else [[], ["--noflush"]]:
            assert loaded(host, file.render({}), *flags) == loaded(host, text, *flags), text
            compared += 1
    assert compared > 10


def test_a_list_of_ipv6_addresses_and_one_that_iptables_refuses():
    specs = parse(dump("INPUT -d ::1,fd00::/8 -j DROP", "INPUT ! -s ::2,::3")).tables[0].chains["INPUT"].specs
    assert specs == ["-d ::1 -j DROP", "-d fd00::/8 -j DROP", "! -s ::2,::3"]


@pytest.mark.parametrize("appended", [0, 60])
def test_an_index_of_inserted_rules_keeps_its_place_among_the_live_ones(cli, host, appended):
    """Under --noflush, what is inserted goes ahead of the live ACCEPT, and what is appended behind it."""
    rules = AddressList(host)
    ahead, behind = rules.listed[appended:], rules.listed[:appended]
    lines = [f"-A INPUT -d {rules.address(number)} -j DROP" for number in behind]
    lines += [f"-I INPUT -d {rules.address(number)} -j DROP" for number in ahead]
    text = "\n".join(["*filter", *lines, "COMMIT", ""])
    indexed = cli("plan", "-", "--index", "INPUT", "--output", "-", stdin=text).stdout
    host.load("INPUT -j ACCEPT")
    run(host.tool("-restore"), "-w", "--noflush", stdin=indexed)
    assert len(host.specs()) < 25
    assert [number for number in rules.listed if rules.send(number)] == behind


def test_guard_chains_outlast_the_files_own_flush_and_delete(cli, host):
    rules = AddressList(host)
    text = rules.text("LIST").replace("*filter\n", "*filter\n--flush\n-X\n")
    indexed = cli("plan", "-", "--index", "LIST", "--output", "-", stdin=text).stdout
    for _ in range(2):
        run(host.tool("-restore"), "-w", "--noflush", stdin=indexed)
    assert rules.is_indexed("LIST")
    assert not rules.wrong_verdicts()


@pytest.mark.parametrize("spelling", ["198.51.100.{0},203.0.113.{0}", "127.{0}.0/24"])
def test_comma_lists_and_short_prefixes_are_indexed(cli, spelling):
    text = dump(*(f"INPUT -s {spelling.format(number)} -j DROP" for number in range(1, 65)))
    assert "a new index" in cli("plan", "-", "--index", "INPUT", stdin=text).stdout


@pytest.mark.parametrize(
    "text",
    [
        "for n in 1 2; do iptables --append INPUT -s 192.0.2.$n -j DROP; echo added; done\n",
        "*filter\n-A INPUT -s 192.0.2.1,192.0.2.2,192.0.2.3 -j DROP\n-D INPUT -s 192.0.2.3/32 -j DROP\nCOMMIT\n",
    ],
)
def test_the_command_in_the_message_makes_a_dump_and_leaves_this_firewall_alone(cli, nft, tmp_path, text):
    (tmp_path / "it's $mine").write_text(text)
    (command,) = re.findall(r"sudo (unshare .*)", cli("plan", "it's $mine", status=2).stderr)
    subprocess.run(["sh", "-c", command], check=True, timeout=60)
    assert len(parse((tmp_path / "it's $mine.dump").read_text()).tables[0].chains["INPUT"].rules) == 2
    assert "192.0.2" not in nft.save() + run("iptables-legacy-save")
