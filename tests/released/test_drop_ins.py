"""The scripts that release a767226's `reorderd drop-ins` wrote still work when they call today's code."""

import shlex
import sys
from pathlib import Path

import pytest

import reorderd
from tests.helpers import dump
from tests.kernel.dropin.running import DropIn, result_of
from tests.released.observe import THIRD

ADDRESSES = {"ipv4": "198.51.100.{}", "ipv6": "2001:db8::{}"}
# `{7}` is the seventh address. The first few find their rules hidden, and a number puts the chain back.
COMMANDS = [
    "-w -C LIST -s {7} -j DROP",
    "-D LIST -s {7} -j DROP",
    "-C LIST -s {7} -j DROP",
    "-I LIST 1 -s {90} -j DROP",
    "-S LIST",
    "-D LIST 20",
    "-nL LIST --line-numbers",
]


def install_old_scripts(directory):
    directory.mkdir(exist_ok=True)
    home = Path(reorderd.__file__).parents[1]
    for script in (THIRD / "drop-ins").iterdir():
        text = script.read_text().replace("@PYTHON@", shlex.quote(sys.executable))
        (directory / script.name).write_text(text.replace("@HOME@", shlex.quote(str(home))))
        (directory / script.name).chmod(0o755)


def saved_rules(text):
    return [line for line in text.splitlines() if line.startswith("-A")]


@pytest.mark.parametrize("family", ADDRESSES)
def test_they_do_on_an_indexed_chain_what_iptables_does_on_the_flat_one(cli, host, family):
    host.family = family
    addresses = list(map(ADDRESSES[family].format, range(100)))
    flat = dump("INPUT -j LIST", *(f"LIST -s {address} -j DROP" for address in addresses[1:61]), chains=["LIST"])
    commands = [line.format(*addresses).split() for line in COMMANDS]
    host.restore(flat)
    expected = [saved_rules(result_of([host.tool("-save")]).output)]
    expected += [result_of([host.tool(), *words])[:2] for words in commands]

    host.restore(flat)
    cli("apply", "--index", "LIST", "--backend", host.name, "--state-dir", host.state_dir)
    assert "RD-" in host.save()
    drop_in = DropIn(host)
    install_old_scripts(drop_in.directory)
    got = [saved_rules(drop_in.through_the_directory([], "-save").output)]
    got += [drop_in.through_the_directory(words)[:2] for words in commands]
    assert got == expected


def test_they_are_recognised_and_renewed(cli, tmp_path):
    install_old_scripts(tmp_path / "old")
    for directory in ("old", "new"):
        cli("drop-ins", tmp_path / directory)
    old, new = ({path.name: path.read_text() for path in (tmp_path / name).iterdir()} for name in ("old", "new"))
    assert old.items() <= new.items()
