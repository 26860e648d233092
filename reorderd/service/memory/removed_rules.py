"""Keeping a copy of the user's rules that go with unused guard chains. The drop-in uses this, so it imports little."""

import contextlib
import os
import time

from reorderd.errors import StateError
from reorderd.files import write_atomically

FOLDER = "removed-rules"
CHAIN = "reorderd-removed"
_FILES_KEPT = 5


def keep_removed_rules(directory: str, family: str, table: str, specs: list[str], cause: str) -> str:
    """Write the rules to a file that iptables-restore loads, and return its path.

    `directory` is the state directory, and `cause` one word such as "refill". The last five files of each table and
    cause are kept, so that a list which is refilled every minute does not push out the rules behind a deleted guard.
    """
    tool = "iptables" if family == "ipv4" else "ip6tables"
    lines = [
        "# These rules stood only in guard chains that no packet could reach, and reorderd removed those chains.",
        f"# `{tool}-restore --noflush FILE` loads them into the chain {CHAIN}, which nothing calls.",
        "# To make one act again, add it to your own chain. They may not be in your original order.",
        f"*{table}",
        f":{CHAIN} - [0:0]",
        *(f"-A {CHAIN} {spec}" for spec in specs),
        "COMMIT\n",
    ]
    data = "\n".join(lines).encode("utf-8", "surrogateescape")
    folder, ending = os.path.join(directory, FOLDER), f"-{family}-{table}-{cause}.rules"
    try:
        os.makedirs(folder, 0o700, exist_ok=True)
        paths = (os.path.join(folder, name) for name in os.listdir(folder) if name.endswith(ending))
        earlier = sorted(paths, key=lambda path: os.stat(path).st_mtime_ns)
        if earlier and _content(earlier[-1]) == data:  # A commit that is tried again must not push the others out.
            return earlier[-1]
        path = os.path.join(folder, f"{time.strftime('%Y%m%dT%H%M%S')}-{os.urandom(2).hex()}{ending}")
        write_atomically(path, data)
    except OSError as error:
        raise StateError(f"cannot keep a copy of the rules to be removed in {folder}: {error.strerror}") from error
    for old in earlier[: 1 - _FILES_KEPT]:
        with contextlib.suppress(OSError):
            os.unlink(old)
    return path


def _content(path: str) -> bytes:
    with open(path, "rb") as file:
        return file.read()
