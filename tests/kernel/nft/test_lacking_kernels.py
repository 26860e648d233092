"""Kernels older than any that can be booted here, imitated by what the real one is told or allowed to answer."""

import errno
import socket

import pytest

from reorderd.errors import KernelError
from reorderd.kernel import netlink
from reorderd.kernel.nft import dumps, encoding
from reorderd.kernel.nft import protocol as nft_protocol
from tests.helpers import port

SPECS = [port(7000 + number) for number in range(100)]


@pytest.fixture
def loaded(nft):
    nft.load(*(f"INPUT {spec}" for spec in SPECS))
    nft.send(7099)
    return nft


@pytest.mark.parametrize("index", [(), ("--index", "INPUT")], ids=["order", "index"])
def test_no_commit_where_the_generation_is_not_checked(loaded, cli, monkeypatch, index):
    opening = encoding.batch_opening
    for module in (encoding, dumps):  # To the kernel, generation 0 means any.
        monkeypatch.setattr(module, "batch_opening", lambda _: opening(0))
    before = loaded.counted()
    assert "INPUT" in cli("plan", "--backend", "nft", *index).output
    refusal = cli("apply", "--backend", "nft", "--state-dir", loaded.state_dir, *index, status=3)
    assert "does not check the generation id" in refusal.output
    assert loaded.counted() == before


def test_socket_options_that_only_help_may_be_missing(loaded, monkeypatch):
    for option in ("NETLINK_CAP_ACK", "SO_MEMINFO"):
        monkeypatch.setattr(netlink, option, 9999)
    daemon = loaded.daemon()
    loaded.send(7099)
    daemon.poll()
    assert loaded.specs() == [SPECS[-1], *SPECS[:-1]]


def test_a_kernel_without_nf_tables_is_named_as_the_cause(nft, monkeypatch):
    unknown = netlink.plain_request(nft_protocol.NFT_MSG_GETGEN | 0xFF00, socket.AF_UNSPEC)
    monkeypatch.setattr(dumps, "GENERATION_REQUEST", unknown)
    with pytest.raises(KernelError, match="this kernel has no nf_tables"):
        nft.backend().snapshot("ipv4", "filter")


def test_a_kernel_without_netfilter_netlink_can_still_use_legacy(legacy, monkeypatch):
    legacy.load(f"INPUT {SPECS[0]}")
    monkeypatch.setattr(netlink, "NETLINK_NETFILTER", 31)
    with pytest.raises(KernelError, match="no netfilter netlink") as raised:
        netlink.Netlink()
    assert raised.value.__cause__.errno == errno.EPROTONOSUPPORT
    assert legacy.backend().snapshot("ipv4", "filter").has_rules
