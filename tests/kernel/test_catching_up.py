"""An index that is committed although rules have been added since it was planned."""

import pytest

from reorderd.kernel import writing
from reorderd.kernel.legacy import newcomers
from reorderd.kernel.nft import encoding
from reorderd.rules.rewrite import Rewrite
from tests.kernel.rewriting import block_list, block_list_index, kept, snapshot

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


@pytest.mark.parametrize("command", [f"-R INPUT 1 {FIRST}", f"-I INPUT 5 {FIRST}", "-D INPUT 16"])
def test_any_other_change_stops_it(host, command):
    planned = planned_before(host, command)
    before = host.specs()
    assert write(host, planned) is None
    assert host.specs() == before


def test_a_wrong_fit_is_not_written(legacy, monkeypatch):
    planned = planned_before(legacy, f"-I INPUT {FIRST}")
    before = legacy.specs()
    monkeypatch.setattr(newcomers, "start_of_run", lambda *_: 0)
    assert write(legacy, planned) is None
    assert legacy.specs() == before


@pytest.mark.parametrize("newcomer", ["-j ACCEPT", "-m quota --quota 5000 -j ACCEPT"])
def test_a_flush_in_the_batch_renews_only_plain_newcomers(nft, newcomer):
    planned = planned_before(nft, f"-A INPUT {newcomer}")
    assert bool(write(nft, planned)) == ("quota" not in newcomer)
    assert nft.specs()[-1] == newcomer


@pytest.mark.parametrize("staying", [0, 3])
def test_bans_that_arrive_between_the_attempts_of_one_commit_keep_their_places(nft, monkeypatch, staying):
    nft.load(*block_list(16 + staying))
    planned, (top, guard_chains) = snapshot(nft), block_list_index(16, first=staying // 2)
    ahead, behind = kept("INPUT", *range(staying // 2)), kept("INPUT", *range(16 + staying // 2, 16 + staying))
    bans, batch = [f"-s 10.9.0.{number}/32 -j DROP" for number in range(12)], encoding.batch
    pending = [f"-{'IA'[number % 2]} INPUT {ban}" for number, ban in enumerate(bans)]
    monkeypatch.setattr(encoding, "batch", lambda *given: (pending and nft.iptables(pending.pop(0))) or batch(*given))
    rewrite = Rewrite({"INPUT": [*ahead, *top, *behind], **guard_chains})
    assert writing.write(nft.backend(), planned, rewrite, {"INPUT": list(range(16 + staying))}, ())
    assert nft.specs() == [*bans[::2][::-1], *rewrite.applied_to(planned).chains["INPUT"].specs, *bans[1::2]]
