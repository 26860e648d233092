"""The numbers of linux/netfilter/nf_tables.h, and how a message names a chain."""

import socket
from typing import NamedTuple

from reorderd.rules.model import Family, Table
from reorderd.text import encode

PROTOCOL_FAMILY: dict[Family, int] = {"ipv4": socket.AF_INET, "ipv6": socket.AF_INET6}

# Messages
SUBSYSTEM = 10  # NFNL_SUBSYS_NFTABLES
_BASE = SUBSYSTEM << 8
DELETE_TABLE, NEW_CHAIN, GET_CHAIN, DELETE_CHAIN, NEW_RULE, GET_RULE, DELETE_RULE = range(_BASE + 2, _BASE + 9)
GET_TABLE = _BASE + 1
NEW_GENERATION, GET_GENERATION = _BASE + 15, _BASE + 16
BATCH_BEGIN, BATCH_END = 16, 17

# Their attributes
TABLE = GENERATION_ID = 1
RULE_CHAIN, RULE_HANDLE, RULE_EXPRESSIONS, RULE_COMPAT, RULE_POSITION, RULE_USERDATA = range(2, 8)
CHAIN_HANDLE, CHAIN_NAME, CHAIN_HOOK, CHAIN_POLICY, CHAIN_USE, CHAIN_TYPE, CHAIN_COUNTERS = range(2, 9)
TABLE_HANDLE = 4
COUNTER_PACKETS = 2


class ChainAddress(NamedTuple):
    family: int
    table: bytes
    chain: bytes

    @classmethod
    def of(cls, table: Table, chain: str) -> "ChainAddress":
        return cls(PROTOCOL_FAMILY[table.family], encode(table.name) + b"\0", encode(chain) + b"\0")
