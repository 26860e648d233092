"""The hand-packed netlink messages and the kernel's constants, held against pyroute2's. No kernel is needed."""

import socket
import struct
from enum import EnumMeta
from inspect import isclass
from ipaddress import ip_network

import pytest
from pyroute2 import netlink as their_netlink
from pyroute2.netlink import nfnetlink
from pyroute2.netlink.nfnetlink import nftsocket

from reorderd.kernel import namespace_lock, netlink
from reorderd.kernel.nft import encoding, protocol
from reorderd.kernel.nft.guards import guard_expressions
from reorderd.kernel.nft.messages import chain_from, rule_of
from reorderd.rules.model import Table
from reorderd.rules.rewrite import GuardTest, NewGuard

CHAIN = encoding.ChainRequests(protocol.ChainAddress.of(Table("ipv6", "filter"), "bans"))
NAMES_CHAIN = {"NFTA_CHAIN_TABLE": "filter", "NFTA_CHAIN_NAME": "bans"}
NAMES_RULES = {"NFTA_RULE_TABLE": "filter", "NFTA_RULE_CHAIN": "bans"}
HANDLE = 2**40 + 7
CREATE, APPEND = their_netlink.NLM_F_CREATE, their_netlink.NLM_F_APPEND


def their_constants(owner, seen):
    """pyroute2 has them as plain numbers, in enums, in lists of attributes, and in tables of values."""
    found = {}
    for name, value in vars(owner).items():
        if isinstance(value, int):
            found[name] = value
        elif isinstance(value, EnumMeta):
            found |= value.__members__
        elif name == "nla_map" and isinstance(value, tuple):
            found |= {row[0]: number for number, row in enumerate(value) if isinstance(row[0], str)}
        elif name == "ops" and isinstance(value, dict):
            found |= {word: number for number, word in value.items()}
        elif isclass(value) and value.__module__.startswith("pyroute2") and value not in seen:
            seen.add(value)
            found |= their_constants(value, seen)
    return found


def test_each_constant_has_the_value_that_pyroute2_gives_its_name():
    theirs = {}
    for module in (their_netlink, nfnetlink, nftsocket):
        theirs |= their_constants(module, set())
    ours = vars(netlink) | vars(namespace_lock) | vars(encoding) | vars(protocol)
    shared = {name for name, value in ours.items() if isinstance(value, int) and name in theirs}
    assert {name: ours[name] for name in shared} == {name: theirs[name] for name in shared}
    assert {name for name in ours if name.startswith(("NFT_MSG_", "NFTA_CHAIN_", "NFTA_CMP_"))} <= shared
    assert len(shared) > 70


def decoded(kind, data):
    message = kind(data)
    message.decode()
    return message


def attributes_of(message):
    return {cell[0]: cell[1] for cell in message["attrs"]}


@pytest.mark.parametrize(
    ("data", "kind", "flags", "expected"),
    [
        (encoding.table_request(socket.AF_INET6, b"filter\0"), "GETTABLE", 0, {"NFTA_TABLE_NAME": "filter"}),
        (encoding.chain_list_request(socket.AF_INET6), "GETCHAIN", their_netlink.NLM_F_DUMP, {}),
        (CHAIN.fetch(), "GETCHAIN", 0, NAMES_CHAIN),
        (CHAIN.create(), "NEWCHAIN", CREATE | their_netlink.NLM_F_EXCL, NAMES_CHAIN),
        (CHAIN.remove(), "DELCHAIN", 0x100, NAMES_CHAIN),  # NLM_F_NONREC, which pyroute2 lacks.
        (CHAIN.dump(), "GETRULE", their_netlink.NLM_F_DUMP, NAMES_RULES),
        (CHAIN.flush(), "DELRULE", 0, NAMES_RULES),
        (CHAIN.fetch_rule(HANDLE), "GETRULE", 0, NAMES_RULES | {"NFTA_RULE_HANDLE": HANDLE}),
        (CHAIN.delete(HANDLE), "DELRULE", 0, NAMES_RULES | {"NFTA_RULE_HANDLE": HANDLE}),
        (CHAIN.add_before(b"", HANDLE), "NEWRULE", CREATE, NAMES_RULES | {"NFTA_RULE_POSITION": HANDLE}),
        (CHAIN.add_before(b"", None, echo=True), "NEWRULE", CREATE | APPEND | their_netlink.NLM_F_ECHO, NAMES_RULES),
        (CHAIN.add_behind(b"", HANDLE), "NEWRULE", CREATE | APPEND, NAMES_RULES | {"NFTA_RULE_POSITION": HANDLE}),
        (CHAIN.add_behind(b"", None), "NEWRULE", CREATE, NAMES_RULES),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_pyroute2_reads_each_request_as_it_is_meant(data, kind, flags, expected):
    message = decoded(getattr(nftsocket, f"nft_{kind[3:].lower()}_msg"), data)
    assert message["header"]["length"] == len(data)
    assert message["header"]["type"] == nfnetlink.NFNL_SUBSYS_NFTABLES << 8 | getattr(nftsocket, f"NFT_MSG_{kind}")
    assert message["header"]["flags"] == their_netlink.NLM_F_REQUEST | flags
    assert message["nfgen_family"] == socket.AF_INET6
    assert attributes_of(message) == expected


def test_a_batch_names_its_subsystem_and_its_generation():
    data = encoding.batch([CHAIN.flush()], 0x01020304)
    opening, closing = (decoded(nftsocket.nft_gen_msg, part) for part in data.split(CHAIN.flush()))
    assert (opening["header"]["type"], closing["header"]["type"]) == (0x10, 0x11)
    assert opening["res_id"] == closing["res_id"] == nfnetlink.NFNL_SUBSYS_NFTABLES
    assert opening.get_attr("NFTA_GEN_ID") == 0x01020304


def test_pyroute2_reads_a_guard_as_it_is_meant():
    test = GuardTest(source=ip_network("10.16.0.0/12"), in_interface="eth0", protocol=6, destination_ports=(22, 22))
    expressions = guard_expressions(NewGuard(test, "inner", goto=True), "ipv4", native_ports=True)
    rule = decoded(nftsocket.nft_rule_msg, CHAIN.add_behind(encoding.rule_content(socket.AF_INET, expressions), None))
    steps = rule.get_attr("NFTA_RULE_EXPRESSIONS")
    names = [step.get_attr("NFTA_EXPR_NAME") for step in steps]
    assert " ".join(names) == "meta cmp meta cmp payload bitwise cmp payload cmp counter immediate"
    data = [step.get_attr("NFTA_EXPR_DATA") for step in steps]
    assert [data[at].get_attr("NFTA_META_KEY") for at in (0, 2)] == ["NFT_META_IIFNAME", "NFT_META_L4PROTO"]
    assert [[data[at].get_attr(f"NFTA_PAYLOAD_{key}") for key in ("BASE", "OFFSET", "LEN")] for at in (4, 7)] == [
        ["NFT_PAYLOAD_NETWORK_HEADER", 12, 4],
        ["NFT_PAYLOAD_TRANSPORT_HEADER", 2, 2],
    ]
    assert {data[at].get_attr("NFTA_CMP_OP") for at in (1, 3, 6, 8)} == {"NFT_CMP_EQ"}
    verdict = data[-1].get_attr("NFTA_IMMEDIATE_DATA").get_attr("NFTA_DATA_VERDICT")
    assert attributes_of(verdict) == {"NFTA_VERDICT_CODE": "NFT_GOTO", "NFTA_VERDICT_CHAIN": "inner"}


def encoded(kind, attributes):
    message = kind()
    message["attrs"] = attributes
    message.encode()
    return bytes(message.data[: struct.unpack_from("I", message.data)[0]])


def test_what_pyroute2_packs_is_read_as_it_is_meant():
    counts = {"attrs": [("NFTA_COUNTER_BYTES", 600), ("NFTA_COUNTER_PACKETS", 10)]}
    hook = {"attrs": [("NFTA_HOOK_HOOKNUM", 1)]}
    parts = {"NAME": "INPUT", "HOOK": hook, "POLICY": 0, "COUNTERS": counts}
    message = encoded(nftsocket.nft_chain_msg, [(f"NFTA_CHAIN_{key}", value) for key, value in parts.items()])
    chain = chain_from(netlink.message_attributes(message))
    assert (chain.name, chain.policy, chain.policy_packets) == ("INPUT", "DROP", 10)
    counter = {"attrs": [("NFTA_EXPR_NAME", "counter"), ("NFTA_EXPR_DATA", counts)]}
    rule = rule_of(
        encoded(nftsocket.nft_rule_msg, [("NFTA_RULE_HANDLE", HANDLE), ("NFTA_RULE_EXPRESSIONS", [counter])])
    )
    assert (rule.handle, rule.packets) == (HANDLE, 10)
