"""The requests of a rewrite, packed directly: pyroute2 would take longer over each than the kernel does."""

import struct

from pyroute2.netlink import NLM_F_APPEND, NLM_F_CREATE, NLM_F_EXCL, NLM_F_REQUEST

from reorderd.kernel.nft import messages as nft
from reorderd.kernel.nft.expressions import compat_attribute

_ATTRIBUTE = struct.Struct("HH")
_MESSAGE = struct.Struct("IHH8xB3x")
_PADDING = (b"", b"\0\0\0", b"\0\0", b"\0")
_NOT_RECURSIVE = 0x100
HANDLE, EXPRESSIONS, _COMPAT, _POSITION, USERDATA = 3, 4, 5, 6, 7


def attribute(kind: int, value: bytes) -> bytes:
    return _ATTRIBUTE.pack(_ATTRIBUTE.size + len(value), kind) + value + _PADDING[len(value) & 3]


def message(kind: int, flags: int, family: int, body: bytes) -> bytes:
    return _MESSAGE.pack(_MESSAGE.size + len(body), kind, NLM_F_REQUEST | flags, family) + body


class ChainRequests:
    def __init__(self, address: nft.ChainAddress) -> None:
        self._family = address.family
        table = attribute(nft.TABLE, address.table)
        self._for_chain = table + attribute(nft.CHAIN_NAME, address.chain)
        self._for_rule = table + attribute(nft.RULE_CHAIN, address.chain)

    def _message(self, kind: int, flags: int, body: bytes) -> bytes:
        return message(kind, flags, self._family, body)

    def create(self) -> bytes:
        return self._message(nft.NEW_CHAIN, NLM_F_CREATE | NLM_F_EXCL, self._for_chain)

    def remove(self) -> bytes:
        """The kernel refuses this while the chain holds a rule or anything leads to it."""
        return self._message(nft.DELETE_CHAIN, _NOT_RECURSIVE, self._for_chain)

    def flush(self) -> bytes:
        return self._message(nft.DELETE_RULE, 0, self._for_rule)

    def delete(self, handle: int) -> bytes:
        return self._message(nft.DELETE_RULE, 0, self._for_rule + attribute(HANDLE, handle.to_bytes(8)))

    def append(self, content: bytes) -> bytes:
        return self._message(nft.NEW_RULE, NLM_F_CREATE | NLM_F_APPEND, self._for_rule + content)

    def insert(self, content: bytes, behind: int | None) -> bytes:
        """Right behind the rule with that handle, or else at the top."""
        if behind is None:
            return self._message(nft.NEW_RULE, NLM_F_CREATE, self._for_rule + content)
        return self.append(attribute(_POSITION, behind.to_bytes(8)) + content)


def rule_content(family: int, expressions: bytes, userdata: bytes = b"") -> bytes:
    """The attributes that make a rule, wherever it goes."""
    content = attribute(EXPRESSIONS, expressions) if expressions else b""
    # Only extensions ask for the protocol, and finding it is slow.
    if (b"match\0" in expressions or b"target\0" in expressions) and (compat := compat_attribute(expressions, family)):
        content += attribute(_COMPAT, compat)
    return content + attribute(USERDATA, userdata) if userdata else content
