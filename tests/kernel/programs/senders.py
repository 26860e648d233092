import contextlib
import socket

SENDERS = [f"127.2.{number % 8 * 16}.{number + 1}" for number in range(64)]


def gets_in(sender, port=7777):
    """Whether a datagram from this loopback address reaches a listener."""
    with socket.socket(type=socket.SOCK_DGRAM) as sink, socket.socket(type=socket.SOCK_DGRAM) as source:
        sink.bind(("127.0.0.1", port))
        source.bind((sender, 0))
        source.sendto(b"x", ("127.0.0.1", port))
        with contextlib.suppress(BlockingIOError):
            return bool(sink.recv(1, socket.MSG_DONTWAIT))
    return False


def let_in(senders=SENDERS):
    return set(filter(gets_in, senders))
