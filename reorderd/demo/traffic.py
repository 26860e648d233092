"""Skewed UDP traffic over loopback."""

import contextlib
import random
import socket
import time
from collections.abc import Sequence

from reorderd.demo.firewall import PORTS, GeneratedRule

_STREAM_LENGTH = 100_000
_BURST = 200


def zipf_weights(count: int, seed: int, exponent: float = 1.2) -> list[float]:
    weights = [1 / rank**exponent for rank in range(1, count + 1)]
    random.Random(seed).shuffle(weights)
    return weights


class Sender:
    """Loopback delivers within the send call, so the rate of sending is the rate of filtering."""

    def __init__(self, stack: contextlib.ExitStack) -> None:
        # Nobody reads these. They are there so that an accepted packet causes no ICMP reply.
        for port in PORTS:
            stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM)).bind(("0.0.0.0", port))
        self._socket = stack.enter_context(socket.socket(socket.AF_INET, socket.SOCK_DGRAM))
        self._stream: list[tuple[str, int]] = []
        self._at = 0

    def aim(self, rules: Sequence[GeneratedRule], weights: Sequence[float]) -> None:
        self._stream = random.Random(0).choices([rule.destination for rule in rules], weights, k=_STREAM_LENGTH)

    def send_for(self, seconds: float) -> float:
        """Send for so long, and return the packets per second."""
        send, sent = self._socket.sendto, 0
        started = time.perf_counter()
        while (elapsed := time.perf_counter() - started) < seconds:
            for destination in self._stream[self._at : self._at + _BURST]:
                send(b"x", destination)
            self._at = (self._at + _BURST) % _STREAM_LENGTH
            sent += _BURST
        return sent / elapsed
