import pytest

from tests.helpers import dump
from tests.kernel.lists import AddressList


@pytest.mark.parametrize("flags", [(), ("--index", "INPUT")], ids=["reordered", "indexed"])
def test_a_rule_can_be_named_by_its_number_in_the_original_order(host, cli, flags):
    listed, state = AddressList(host), ("--state-dir", host.state_dir)
    listed.load()
    listed.send(listed.listed[99], 50)
    cli("apply", *flags, *state)
    host.iptables("-I INPUT -s 192.0.2.1 -j DROP")
    for number in (2, 50, 101, 121):
        said = cli("explain", "INPUT", number, "--original", *state).stdout
        assert said.partition("\n")[0].endswith(listed.specs[number - 2])
        assert f"rule {number} in your original order" in said
    assert "add --original" in cli("explain", "INPUT", 50, *state).stdout
    assert "no rule 122" in cli("explain", "INPUT", 122, "--original", *state, status=2).output
    (host.state_dir / "state.json").write_text("{")
    assert "Traffic" in cli("explain", "INPUT", 50, *state).stdout
    assert "state.json" in cli("explain", "INPUT", 50, "--original", *state, status=3).output


def test_a_file_has_no_original_order(cli):
    said = cli("explain", "INPUT", 1, "--original", "--file", "-", stdin=dump("INPUT -j DROP"), status=2).output
    assert "live firewall" in said
