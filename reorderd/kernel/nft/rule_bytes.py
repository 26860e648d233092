"""Finding the ipsets, the interfaces and the addresses in an nf_tables rule's bytes."""

import re
import struct
import sys
from itertools import pairwise

from reorderd.kernel.name_lookups import MAY_NAME_A_SET, Number, sets_in
from reorderd.kernel.netlink import attribute_list
from reorderd.kernel.nft import protocol as nft
from reorderd.kernel.nft.expressions import decode
from reorderd.kernel.nft.messages import expressions_in, userdata_in
from reorderd.kernel.text_templates import Shape
from reorderd.rules.model import Family

_INTERFACE_INDEXES = (nft.NFT_META_IIF,), (nft.NFT_META_OIF,)  # Only nft writes these.
_MAY_HOLD_AN_INDEX = re.compile(re.escape(struct.pack("HH", 8, nft.NFTA_META_KEY)) + rb"\0\0\0[\4\5]")


def numbers_in(raw: bytes, _: Family) -> list[Number]:
    if not MAY_NAME_A_SET.search(raw) and not (b"meta\0" in raw and _MAY_HOLD_AN_INDEX.search(raw)):
        return []
    steps = decode(expressions_in(raw))
    extensions = (step for step in steps if step.name in ("match", "target"))
    return [number for step in extensions for number in sets_in(*step.extension)] + [
        Number("interface", int.from_bytes(test.operands[0], sys.byteorder))
        for load, test in pairwise(steps)
        if load.loads in _INTERFACE_INDEXES and test.name == "cmp"
    ]


def shape_of(raw: bytes, family: Family) -> Shape:
    """Cut the addresses out of a rule. Each is the last thing in its comparison, but for padding."""
    expressions, addresses = expressions_in(raw), dict[int | None, bytes]()
    shape, at, loaded = bytearray(raw), len(raw) - len(userdata_in(raw)) - len(expressions), None
    for (_, packed), step in zip(attribute_list(expressions), decode(expressions), strict=True):
        at += 4 + len(packed)
        if load := step.loads:
            loaded = load[1] if load[0] == nft.NFT_PAYLOAD_NETWORK_HEADER and len(load) == 3 else None
        elif step.name == "cmp" and loaded in nft.ADDRESS_OFFSETS[family] and loaded not in addresses:
            address = addresses[loaded] = step.operands[0]
            size = len(address) + 3 & ~3
            shape[at - size : at] = bytes(size)
    return bytes(shape), [addresses[offset] for offset in nft.ADDRESS_OFFSETS[family] if offset in addresses]
