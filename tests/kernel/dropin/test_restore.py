"""iptables-restore through the drop-in. The twin test of commands sends it random batches too."""

import re

import pytest

from reorderd.service.memory.directory import StateDirectory
from tests.kernel.dropin.running import LIST, flat, result_of


@pytest.fixture
def restore(drop_in):
    def load(*lines, flags=("--noflush",), status=0):
        text = "\n".join(["*filter", *lines, "COMMIT\n"])
        result = result_of(["iptables-restore", *flags], drop_in.environment, text)
        assert result.status == status, result
        return result.complaint

    return load


def test_lines_count_and_find_the_administrators_rules(host, indexed, restore):
    indexed()
    restore("-D INPUT 2", f"-D INPUT {LIST[9]}", "-R INPUT 1 -j LOG", "-I INPUT 20 -j RETURN")
    kept = ["-j LOG", *LIST[2:9], *LIST[10:]]
    assert host.specs() == [*kept[:19], "-j RETURN", *kept[19:]]


def test_adding_rules_leaves_the_index_and_waits_for_nothing(host, drop_in, indexed, restore):
    indexed()
    with StateDirectory(host.state_dir).commit_lock():
        restore("-I INPUT -j LOG", "-A INPUT -j DROP", ":OWN - [0:0]", "-A OWN -j DROP", "-D OWN 1")
    assert ":RD-" in host.save()
    assert flat(drop_in) == ["-j LOG", *LIST, "-j DROP"]


@pytest.mark.parametrize("flush", ["-F INPUT", "--flush"])
def test_a_flush_takes_the_guard_chains_along_or_nothing_happens(host, indexed, restore, flush):
    indexed([spec.replace("ACCEPT", "SUB") for spec in LIST], chains=["SUB"])
    before = host.iptables("-S")
    said = restore(flush, "-X SUB", "-D OUTPUT 1", status=1)
    assert re.search(r"line [45] failed", said)  # iptables-nft 1.8.7 names the COMMIT.
    assert host.iptables("-S") == before
    restore(flush, "-X SUB")
    assert "-N" not in host.iptables("-S")


def test_a_saved_index_loads_over_itself(host, drop_in, cli, restore):
    host.load(*(f"BL {spec}" for spec in LIST), chains=["BL"])
    cli("apply", "--config", drop_in.config, "--index", "BL")
    before = host.iptables("-S")
    restore(*(line for line in host.save().splitlines() if line[0] in ":["))
    assert host.iptables("-S") == before
    assert flat(drop_in, "BL") == LIST


def test_rules_in_unused_guard_chains_are_kept_when_they_go(host, indexed, restore):
    indexed([spec.replace("ACCEPT", "SUB") for spec in LIST], chains=["SUB"])
    host.iptables("-F INPUT")
    said = restore("-X SUB")
    (copy,) = (host.state_dir / "removed-rules").iterdir()
    assert str(copy) in said
    assert copy.read_text().count("-j SUB") == 64


def test_an_unban_goes_on_with_a_damaged_state_but_a_number_does_not(host, indexed, restore):
    indexed()
    (host.state_dir / "state.json").write_text("{")
    assert "damaged" in restore("-D INPUT 10", status=4)
    restore(f"-D INPUT {LIST[9]}")
    assert sorted(host.specs()) == sorted(LIST[:9] + LIST[10:])
