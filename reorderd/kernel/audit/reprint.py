"""Putting right what iptables prints wrongly of its own rules.

iptables-nft turns `-m tcp` and `-m udp` into plain comparisons, and prints all of a rule's as one match. That moves
a test ahead of a match that acts, or loses it. Legacy leaves out `! --dport 0:65535`, which nothing passes.
Here those matches are written anew from the bytes, each where it runs.
"""

from reorderd.kernel.audit.decoded_rule import DecodedRule
from reorderd.rules.meaning.words import split_words

TRANSPORT_MATCHES = ("tcp", "udp")
_FREE_TEXT = ("--comment", "--string", "--log-prefix", "--nflog-prefix", "--name", "--match-set", "-i", "-o")


def in_running_order(spec: str, decoded: DecodedRule) -> str | None:
    """Write the text with its matches where they run. Return None if they cannot be paired with the bytes'."""
    header, *parts = _parts(spec)
    others = [part for part in parts if part[0] != "-m" or part[1] not in TRANSPORT_MATCHES]
    words = header
    for step in decoded.steps:
        if step.name in TRANSPORT_MATCHES:
            if step.options is None:
                return None
            words += ["-m", step.name, step.options]
        elif step.name:
            while others and others[0][:2] == ["-m", "comment"]:
                words += others.pop(0)
            if not others or others[0][:2] != ["-m", step.name]:
                return None
            words += others.pop(0)
    return " ".join(filter(None, [*words, *(word for part in others for word in part)]))


def with_whole_header(spec: str, decoded: DecodedRule) -> str:
    header, *parts = _parts(spec)
    missing = [words for option, words in decoded.unprinted.items() if option not in header]
    return " ".join([*header, *missing, *(word for part in parts for word in part)])


def _parts(spec: str) -> list[list[str]]:
    """Split a text into the words of the header, of each match and of the target."""
    parts: list[list[str]] = [[]]
    words = split_words(spec)
    for at, word in enumerate(words):
        if word in ("-m", "-j", "-g") and at + 1 < len(words) and (at == 0 or words[at - 1] not in _FREE_TEXT):
            parts.append([])
        parts[-1].append(word)
    return parts
