"""Release e8691a5 made some moves that are now refused. `restore` takes those back, and no others of the kind."""

import json

import pytest

from tests.helpers import port
from tests.kernel.host import run

BY_ADDRESS = "-s 2001:db8::1/128 -j ACCEPT"
SHARED_TABLE = "-m hashlimit --hashlimit-above {}/sec --hashlimit-burst 5 --hashlimit-name shared -j DROP"
PAIRS = {
    "fragments": ("ipv6", BY_ADDRESS, port(2)),
    "a set lookup": ("ipv4", "-m set --match-set listed src -j ACCEPT", port(2)),
    "named state": ("ipv4", f"-i eth0 {SHARED_TABLE.format(1)}", f"-i eth1 {SHARED_TABLE.format(2)}"),
}


def as_the_release_left_it(host, specs, original):
    host.load(*(f"INPUT {spec}" for spec in specs))
    chain = {"rules": host.specs(), "original": original, "hits": [0] * len(specs), "policy_hits": 0}
    chain |= {"own_orders": ["0" * 16], "committing": False}
    table = {"last_commit": {"time": 1, "chains": ["INPUT"], "moves": 1}, "chains": {"INPUT": chain}}
    host.state_dir.mkdir(mode=0o700)
    state = {"version": 1, "backend": host.name, "tables": {f"{host.family} filter": table}}
    (host.state_dir / "state.json").write_text(json.dumps(state))
    return host.specs()


@pytest.mark.parametrize("kind", PAIRS)
def test_restore_swaps_such_a_pair_back(host, kind):
    host.family, first, second = PAIRS[kind]
    run("ipset", "create", "listed", "hash:net")
    live = as_the_release_left_it(host, [second, first], [1, 0])
    said = host.reorderd("restore")
    if (kind, host.name) == ("named state", "nft"):  # There a moved rule would lose its state.
        assert "rule 2 stays behind rule 1" in said
        assert host.specs() == live
    else:
        assert "undid an earlier move" in said
        assert host.specs() == live[::-1]


def test_it_does_so_after_a_new_index_and_an_append_too(host):
    host.family = "ipv6"
    listed = [f"-s 2001:db8:{number:x}::/48 -j DROP" for number in range(1, 200)]
    as_the_release_left_it(host, [port(2), BY_ADDRESS, *listed], [1, 0, *range(2, 201)])
    host.reorderd("apply", "--index", "INPUT")
    host.iptables(f"-A INPUT {port(3)}")
    assert "removed the index" in host.reorderd("restore")
    assert host.specs() == [BY_ADDRESS, port(2), *listed, port(3)]


def test_a_rule_that_was_inserted_before_the_upgrade_keeps_its_effect(host):
    live = as_the_release_left_it(host, [port(2), "-p udp -m udp --dport 1 -j DROP", port(1)], [1, 2, 0])
    assert "as near the original order as is safe" in host.reorderd("restore")
    assert host.specs().index(live[1]) < host.specs().index(live[2])


def test_one_that_is_inserted_after_it_gets_the_whole_check_even_past_later_commits(host):
    host.family = "ipv6"
    host.load(*(f"INPUT {port(number)}" for number in (1, 2, 3)))
    host.send(3, 500)
    host.send(2, 10)
    host.reorderd("apply")
    host.iptables(f"-I INPUT 2 {BY_ADDRESS}")
    host.send(1, 50)
    assert "Committed" in host.reorderd("apply")
    assert host.specs() == [port(3), BY_ADDRESS, port(1), port(2)]
    for _ in range(2):
        assert "fragments" in host.reorderd("restore")
        assert host.specs() == [port(3), BY_ADDRESS, port(1), port(2)]
