"""The sets and interfaces that an nf_tables rule holds by their numbers."""

import re
import struct
import sys
from itertools import pairwise

from reorderd.kernel.nft.expressions import decode
from reorderd.kernel.nft.messages import expressions_in
from reorderd.kernel.outside import MAY_NAME_A_SET, Number, sets_in

_INTERFACE_INDEXES = (4,), (5,)
"""The keys of `meta iif` and `meta oif`, which only nft writes."""
_MAY_HOLD_AN_INDEX = re.compile(re.escape(struct.pack("HH", 8, 2)) + rb"\0\0\0[\4\5]")


def numbers_in(raw: bytes) -> list[Number]:
    if not MAY_NAME_A_SET.search(raw) and not (b"meta\0" in raw and _MAY_HOLD_AN_INDEX.search(raw)):
        return []
    steps = decode(expressions_in(raw))
    extensions = (step for step in steps if step.name in ("match", "target"))
    return [number for step in extensions for number in sets_in(step.extension, step.revision, step.info)] + [
        Number("interface", int.from_bytes(test.compared_with, sys.byteorder))
        for load, test in pairwise(steps)
        if load.loads in _INTERFACE_INDEXES and test.name == "cmp"
    ]
