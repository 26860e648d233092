"""Where the config, the state and the real iptables are. Every drop-in command loads this, so it imports little."""

import _socket
import os
import sys

CONFIG = "/etc/reorderd/reorderd.yaml"
CONFIG_VARIABLE = "REORDERD_CONFIG"
STATE_DIR = "/var/lib/reorderd"
DROP_IN_HEAD = b"#!/bin/sh\n# reorderd drop-in"
_SO_NETNS_COOKIE = 71


def namespace() -> int:
    return os.stat("/proc/thread-self/ns/net").st_ino


def is_first_namespace() -> bool:
    """Whether we share the network namespace of process 1: the host's own, or a container's."""
    try:
        return os.stat("/proc/1/net/dev").st_ino == os.stat("/proc/thread-self/net/dev").st_ino
    except OSError:  # A hardened service cannot see process 1.
        return True


def default_state_dir() -> str:
    """Each network namespace has its own firewall, so they must not share the default directory."""
    if is_first_namespace():
        return STATE_DIR
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            boot = file.read(8)
    except OSError:
        return STATE_DIR
    probe = _socket.socket(_socket.AF_UNIX)
    try:  # Unlike an inode number, the cookie is never reused.
        identity = int.from_bytes(probe.getsockopt(_socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)
    except OSError:
        identity = namespace()
    finally:
        probe.close()
    return f"{STATE_DIR}/netns-{boot}-{identity}"


def _head(path: str) -> bytes:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read(512)
    except OSError:
        return b""


def is_drop_in(path: str) -> bool:
    return _head(path).startswith(DROP_IN_HEAD)


def built_in_backend(path: str) -> str | None:
    """The back end of a drop-in that is a Debian alternative. None for any other file."""
    lines = _head(path).splitlines()
    if is_drop_in(path) and len(lines) > 2 and lines[2].startswith(b"built_in=/"):
        return "nft" if lines[2].endswith(b"-nft-multi") else "legacy"
    return None


def find_command(name: str, also_in: tuple[str, ...] = ()) -> str | None:
    """The first on PATH that is not one of our drop-ins.

    Where the system's `iptables-save` is a drop-in for nft, the answer is `iptables-nft-save`.
    """
    for directory in (*os.get_exec_path(), *also_in):
        path = os.path.join(directory, name)
        if not os.path.isfile(path) or not os.access(path, os.X_OK):
            continue
        if not is_drop_in(path):
            return path
        if backend := built_in_backend(path):
            return find_command(name.replace("tables", f"tables-{backend}", 1), (*also_in, "/usr/sbin"))
    return None
