"""A getsockopt that passes a request in, which Python's own cannot."""

import ctypes
import os
import socket
from functools import cache


def getsockopt(link: socket.socket, level: int, option: int, request: bytes, size: int, skip: int = 0) -> bytearray:
    """Pass the request in, and return the reply less its first `skip` bytes. What is not written stays zero."""
    buffer = bytearray(size)
    buffer[: len(request)] = request
    start = ctypes.byref(ctypes.c_char.from_buffer(buffer))
    if libc().getsockopt(link.fileno(), level, option, start, ctypes.byref(ctypes.c_uint(size))):
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    del start  # It keeps the buffer from shrinking, which copies nothing.
    del buffer[:skip]
    return buffer


@cache
def libc() -> ctypes.CDLL:
    return ctypes.CDLL(None, use_errno=True)
