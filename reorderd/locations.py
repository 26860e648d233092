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


def default_state_dir() -> str:
    """Each network namespace has its own firewall, so they must not share the default directory."""
    try:
        if os.stat("/proc/1/net/dev").st_ino == os.stat("/proc/thread-self/net/dev").st_ino:
            return STATE_DIR
        with open("/proc/sys/kernel/random/boot_id") as file:
            boot = file.read(8)
    except OSError:  # A hardened service cannot see process 1.
        return STATE_DIR
    probe = _socket.socket(_socket.AF_UNIX)
    try:  # Unlike an inode number, the cookie is never reused.
        identity = int.from_bytes(probe.getsockopt(_socket.SOL_SOCKET, _SO_NETNS_COOKIE, 8), sys.byteorder)
    except OSError:
        identity = namespace()
    finally:
        probe.close()
    return f"{STATE_DIR}/netns-{boot}-{identity}"


def is_drop_in(path: str) -> bool:
    try:
        with open(path, "rb", buffering=0) as file:
            return file.read(len(DROP_IN_HEAD)) == DROP_IN_HEAD
    except OSError:
        return False


def find_command(name: str, also_in: tuple[str, ...] = ()) -> str | None:
    """The first on PATH that is not one of our drop-ins."""
    paths = (os.path.join(directory, name) for directory in (*os.get_exec_path(), *also_in))
    return next(
        (path for path in paths if os.path.isfile(path) and os.access(path, os.X_OK) and not is_drop_in(path)), None
    )
