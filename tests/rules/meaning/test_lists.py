"""The Interpreter reads the rules of a list by their likeness, and must agree with `interpret`."""

import random
from dataclasses import fields

import pytest

from reorderd.rules.meaning.interpret import Context, Interpreter, Meaning, interpret

ADDRESSES = {
    "ipv4": ["10.1.2.3/32", "10.1.2.3/8", "192.0.2.0/24", "0.0.0.0/0", "10.0.0.0/33", "10.0.0.256/32", "::1/128"],
    "ipv6": ["2001:db8::1/128", "2001:db8::1/32", "fd00::/8", "::/0", "fd00::/129", "10.0.0.0/8"],
}
RESTS = [
    "-j DROP", "-j SUB", "-d {wide} -j ACCEPT", "-s {wide} -j DROP", "-p tcp -m tcp --dport 22 -j REJECT",
    "-m iprange --src-range {span} -j DROP", '-m i"prange" --dst-range {span} -j DROP', "-m limit -j LOG",
    "-m recent --set --name a", "-m comment --comment reorderd:pin -j DROP", "-m novel -j DROP", "-j MARK --set-mark 1",
    "-m set --match-set a src -j ACCEPT", "-m owner --uid-owner nobody -j DROP",
]  # fmt: skip


def summary(meaning):
    parts = {each.name: getattr(meaning, each.name) for each in fields(Meaning)}
    fragments = meaning.on_fragments and summary(meaning.on_fragments)
    return parts | {"stateful": [part.name for part in meaning.stateful], "on_fragments": fragments}


@pytest.mark.parametrize("family", ADDRESSES)
def test_a_rule_means_the_same_whatever_was_read_before_it(family):
    span = "10.0.0.0-10.255.0.0" if family == "ipv4" else "2001::-2002::"
    rests = [rest.format(wide=ADDRESSES[family][1], span=span) for rest in RESTS]
    specs = [f"{flag} {address} {rest}" for flag in ("-s", "-d") for address in ADDRESSES[family] for rest in rests]
    context = Context(family, "mangle", frozenset(["SUB"]), pins={specs[0]: "somebody counts on it"})
    for seed in range(5):
        read = Interpreter(context)
        for spec in random.Random(seed).sample(specs, len(specs)):
            assert summary(read(spec)) == summary(interpret(spec, context))
