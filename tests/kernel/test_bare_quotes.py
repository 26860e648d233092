"""iptables prints some names bare, even if they hold a quotation mark."""

import pytest

from tests.kernel.host import run
from tests.kernel.lists import AddressList


@pytest.mark.parametrize("name", ['a"b', '"a', 'a\\"b"'])
def test_such_a_name_keeps_no_chain_from_getting_an_index(host, cli, name):
    listed, state = AddressList(host), ("--state-dir", host.state_dir)
    listed.load("LIST")
    for command in (
        ["-N", name],
        ["-A", "INPUT", "-i", name, "-j", name],
        ["-A", name, "-m", "recent", "--name", name, "--rcheck", "-j", "DROP"],
        ["-A", name, "-m", "comment", "--comment", 'two "lines"\n-A a"b', "-j", "LOG", "--log-prefix", name],
        *(["-A", name, "-s", f"192.0.2.{number}", "-j", "DROP"] for number in range(40)),
    ):
        run(host.tool(), "-w", *command)
    before = run(host.tool(), "-S")
    said = cli("apply", "--index", "LIST", "--index", name, *state).stdout
    assert said.count("a new index") == 2
    assert "opaque" not in said
    assert listed.is_indexed("LIST")
    assert not listed.wrong_verdicts()
    cli("restore", *state)
    assert run(host.tool(), "-S") == before
