"""An index that is committed although rules have been added since it was planned."""

import pytest

from reorderd.errors import UnsafeOrderError
from reorderd.kernel import writing
from reorderd.rules.rewrite import Rewrite
from tests.kernel.rewriting import block_list, block_list_index, snapshot

FIRST, LAST = "-s 10.9.0.1/32 -j DROP", "-s 10.9.0.2/32 -j DROP"
TOP, GUARD_CHAINS = block_list_index(16)
INDEX = Rewrite({"INPUT": TOP, **GUARD_CHAINS})


def planned_before(host, *commands):
    host.load(*block_list(16))
    planned = snapshot(host)
    for command in commands:
        host.iptables(command)
    return planned


def write(host, planned):
    return writing.write(host.backend(), planned, INDEX, {"INPUT": list(range(16))}, ())


def test_new_bans_keep_their_places_around_it(host):
    assert write(host, planned_before(host, f"-I INPUT {FIRST}", f"-A INPUT {LAST}"))
    assert host.specs() == [FIRST, *(guard.spec for guard in TOP), LAST]
    hidden = [f"INPUT {spec}" for name in GUARD_CHAINS for spec in host.specs(name)]
    assert hidden == block_list(16)


@pytest.mark.parametrize("command", ["-I INPUT -j ACCEPT", f"-I INPUT 5 {FIRST}", "-D INPUT 16"])
def test_any_other_change_stops_it(host, command):
    planned = planned_before(host, command)
    before = host.specs()
    assert write(host, planned) is None
    assert host.specs() == before


def test_a_wrong_fit_fails_the_check(host, monkeypatch):
    planned = planned_before(host, f"-I INPUT {FIRST}")
    before = host.specs()
    monkeypatch.setattr(writing, "_prepended", lambda *_: 0)
    with pytest.raises(UnsafeOrderError):
        write(host, planned)
    assert host.specs() == before
