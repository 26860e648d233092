"""Another writer's transactions on the IPv4 filter table, which are never committed.

As a script, it rolls one back every few milliseconds until it is ended.
"""

import contextlib
import itertools
import os
import socket
import struct
import threading
import time

from reorderd.kernel.netlink import Netlink, message_attributes

NEW_CHAIN, GET_CHAIN, DELETE_CHAIN, NEW_RULE, GET_RULE, DELETE_RULE = range(0xA03, 0xA09)
CREATE, APPEND, DUMP = 0x400, 0x800, 0x300
_CHAIN_USE = 6


def request(kind, flags, chain, table="filter"):
    body = struct.pack("!BxH", socket.AF_INET, 0)
    for attribute, name in ((1, table), (2 if kind >= NEW_RULE else 3, chain)):
        value = name.encode() + b"\0"
        body += struct.pack("HH", 4 + len(value), attribute) + value + bytes(-len(value) % 4)
    return struct.pack("IHH8x", 16 + len(body), kind, 1 | flags) + body


def inserts(chain, count):
    return request(NEW_RULE, CREATE, chain) * count


def phantom_rules(chain, count, where=0):
    """Rules that are added and deleted again show in dumps while their transaction is open."""
    return request(NEW_RULE, CREATE | where, chain) * count + request(DELETE_RULE, 0, chain)


def new_chains(count, table="filter"):
    return b"".join(request(NEW_CHAIN, CREATE, f"passing{number}", table) for number in range(count))


def phantom_chains(count, table="filter"):
    deletions = (request(DELETE_CHAIN, 0, f"passing{number}", table) for number in range(count))
    return new_chains(count, table) + b"".join(deletions)


def _edge(kind):
    return struct.pack("IHH8x", 20, kind, 1) + struct.pack("!xxH", 10)


def _roll_back(link, requests):
    link.send_limit()
    link.request(_edge(16) + requests)  # A batch with no end.


def commit(link, requests):
    link.request(_edge(16) + requests + _edge(17))


def while_open(requests, action):
    """The action's result, and whether the transaction was open throughout. Rules for SPARE keep it so for a moment."""

    def is_open():
        return any(message_attributes(watch.request(request(GET_CHAIN, 0, "SPARE"))[0])[_CHAIN_USE])

    def write():
        os.sched_setaffinity(0, {max(allowed)})  # Of this thread alone.
        os.nice(3)
        _roll_back(link, requests + inserts("SPARE", 20_000))

    allowed = os.sched_getaffinity(0)
    with Netlink() as link, Netlink() as watch, contextlib.ExitStack() as stack:
        stack.callback(os.sched_setaffinity, 0, allowed)
        os.sched_setaffinity(0, {min(allowed)})
        writer = threading.Thread(target=write)
        writer.start()
        while not (opened := is_open()) and writer.is_alive():
            time.sleep(0.0002)
        outcome = action(), opened and is_open()
        writer.join()
    return outcome


def main():
    kinds = [inserts("INPUT", 20)] * 3 + [inserts("INPUT", 700), new_chains(5), phantom_chains(5)]
    kinds += [phantom_rules("INPUT", 20), phantom_rules("INPUT", 3, APPEND)]
    with Netlink() as link:
        for requests in itertools.cycle(kinds):
            _roll_back(link, requests + inserts("SPARE", 3000))
            time.sleep(0.02)


if __name__ == "__main__":
    main()
