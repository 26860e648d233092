"""Between polls, a back end tells which chains somebody else has changed."""

import os
from pathlib import Path

import pytest

from reorderd.kernel.backend import Reorder
from reorderd.kernel.legacy.blob import existing_tables
from reorderd.kernel.locks import xtables_lock
from reorderd.rules.rewrite import Kept, Rewrite
from tests.helpers import port
from tests.kernel.host import run

RULES = f"""*filter
:bans - [0:0]
:list - [0:0]
:spare - [0:0]
:web - [0:0]
-A INPUT -j bans
-A INPUT -j list
-A list {port(1)}
-A list {port(2)}
-A list -s 192.0.2.1/32
-A list -j web
-A web {port(80)}
COMMIT
"""


def watching(host):
    host.restore(RULES)
    backend = host.backend()
    assert backend.changed_chains("ipv4", "filter") is None
    assert backend.changed_chains("ipv4", "filter") == set()
    return backend, lambda: backend.changed_chains("ipv4", "filter")


def test_each_command_names_its_chain_once_though_it_shifts_all_others(host):
    def called(*chains):
        """nft has one count for a chain's rules and its callers."""
        return set(chains if host.name == "nft" else ())

    _, changed = watching(host)
    for command, chains in {
        "-A bans -s 192.0.2.9 -j DROP": {"bans"},
        f"-R list 1 {port(3)}": {"list"},
        "-R list 4 -j spare": {"list"} | called("web", "spare"),
        "-D INPUT -j list": {"INPUT"} | called("list"),
        "-N fresh": {"fresh"},
        "-X fresh": {"fresh"},
        "-P FORWARD DROP": {"FORWARD"},
        "-F list": {"list"} | called("spare"),
        "-E spare other": {"spare", "other"},
        "-S": set(),
        "-t raw -A OUTPUT -j ACCEPT": set(),
    }.items():
        host.iptables(command)
        assert (changed(), changed()) == (chains, set()), command


def test_a_long_list_that_is_refilled_with_as_many_rules_is_noticed(host):
    _, changed = watching(host)
    for first in (1, 2):
        rules = "".join(f"-A web {port(number)}\n" for number in range(first, first + 1000))
        run(host.tool("-restore"), "--noflush", stdin=f"*filter\n-F web\n{rules}COMMIT\n")
        assert changed() == {"web"}


def test_no_listener_makes_other_writers_commits_dearer(nft):
    backend, _ = watching(nft)
    sockets = [line.split() for line in Path("/proc/thread-self/net/netlink").read_text().splitlines()[1:]]
    assert backend and not [row for row in sockets if row[1] == "12" and int(row[3], 16)]


@pytest.mark.parametrize("as_rewrite", [False, True])
def test_our_own_commit_is_no_news_but_its_undoing_is(host, as_rewrite):
    backend, changed = watching(host)

    def swap():
        table = backend.snapshot("ipv4", "filter")
        if as_rewrite:
            return backend.rewrite(table, Rewrite({"list": [Kept("list", old) for old in (1, 0, 2, 3)]}))
        return backend.commit(table, {"list": Reorder([1, 0, 2, 3])})

    host.iptables("-F web")
    assert swap()
    assert changed() == {"web"}
    assert swap()
    host.iptables("-D list 1")
    host.iptables(f"-I list 2 {port(1)}")
    assert changed() == {"list"}


def test_a_table_that_is_not_there_is_not_made_and_is_noticed_when_it_comes(host):
    backend = host.backend()
    assert [backend.changed_chains("ipv4", "raw") for _ in range(2)] == [None, set()]
    assert not existing_tables("ipv4")
    host.iptables("-t raw -A OUTPUT -j ACCEPT")
    assert backend.changed_chains("ipv4", "raw") != set()


def test_a_legacy_look_needs_no_lock_and_sees_a_writer_that_takes_another(legacy):
    _, changed = watching(legacy)
    with xtables_lock(0):
        run("env", f"XTABLES_LOCKFILE={legacy.scratch}/other.lock", legacy.tool(""), "-F", "web")
        assert changed() == {"web"}


def test_a_legacy_look_follows_a_lock_file_that_was_removed(legacy):
    _, changed = watching(legacy)
    Path(os.environ["XTABLES_LOCKFILE"]).unlink()
    for number in (81, 82):
        legacy.iptables(f"-R web 1 {port(number)}")
        assert changed() == {"web"}
