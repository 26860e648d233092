"""`save` prints the rules flat, and changes nothing."""

import re
from pathlib import Path

import pytest

from tests.cli.commands.test_index import ALL_TABLES, FILES, index, uncounted
from tests.helpers import dump, port
from tests.indexing.chains import block_list


def rules_of(text):
    return re.findall(r"(?m)^(?:\[\d+:\d+\] )?(?:-A|--append) (.*)", text)


@pytest.mark.parametrize("name", FILES)
def test_an_indexed_file_gives_its_rules_back(cli, name):
    text = FILES[name][0]
    output = index(cli, text, *ALL_TABLES)[1]
    cli("save", "out", "--output", "flat")
    flat = Path("flat").read_text()
    assert sorted(rules_of(flat)) == sorted(rules_of(text))
    assert "\n:RD-" not in flat
    assert Path("out").read_text() == output
    cli("verify", "fw", "flat")


def test_counters_come_only_on_request(cli):
    text = dump((7, f"INPUT {port(1)}"), f"INPUT -c 3 4 {port(2)}", policy="DROP [5:300]").replace("[0:0] -A", "-A")
    assert "[7:420] -A INPUT" in cli("save", "-", "-c", stdin=text).stdout
    assert cli("save", "-", stdin=text).stdout == uncounted(
        dump(f"INPUT {port(1)}", f"INPUT {port(2)}", policy="DROP [0:0]")
    )


def test_an_altered_part_is_printed_as_it_is_with_a_warning(cli):
    output = index(cli, dump(*block_list(100)))[1]
    name = re.search(r":(RD-\S+)", output)[1]
    result = cli("save", "-", stdin=output.replace("COMMIT", f"-A {name} -j LOG\nCOMMIT"))
    assert f"-A {name} -j LOG" in result.stdout
    assert f"{name} is printed as it is" in result.stderr


def test_a_bad_file_leaves_the_output_alone(cli):
    Path("rules.v4").write_text("old")
    cli("save", "-", "--output", "rules.v4", stdin="*filter\n-A NOWHERE -j DROP\n", status=2)
    assert Path("rules.v4").read_text() == "old"


def test_live_it_gives_the_administrators_order(cli, host):
    rules = [*block_list(100), f"OUTPUT {port(1)}", f"OUTPUT {port(2)}"]
    host.load(*rules[:-1], (999, rules[-1]))
    flags = ["--backend", host.name, "--state-dir", host.state_dir]
    cli("apply", "--index", "INPUT", *flags)
    live = rules_of(host.save())
    assert host.specs("OUTPUT") == [port(2), port(1)]
    assert len(live) > len(rules)
    assert rules_of(cli("save", *flags).stdout) == rules
    assert f"[999:59940] -A {rules[-1]}" in cli("save", "-c", *flags).stdout
    assert rules_of(host.save()) == live
