"""Decoding of users' files, and safe display of what they hold."""

import codecs
import re
import sys
import unicodedata
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from reorderd.errors import InputError

# Spaces other than the plain one, and characters without width. U+DCA0 is Latin-1's no-break space, undecoded.
INVISIBLE = re.compile(
    r"[\x85\xa0\xad\u034f\u061c\u115f\u1160\u1680\u180e\u2000-\u200f\u2028-\u202f\u205f-\u206f\u2800\u3000\u3164"
    r"\ufeff\uffa0\udca0]"
)
_UNDECODED_BYTE = re.compile("[\udc80-\udcff]")
# UTF-32 comes first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def matches_any(name: str, patterns: Sequence[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def source_name(path: str | Path) -> str:
    return "standard input" if str(path) == "-" else str(path)


def read_text(path: str | Path, max_bytes: int) -> str:
    """Read a file, or standard input for "-"."""
    name = source_name(path)
    try:
        if str(path) == "-":
            data = sys.stdin.buffer.read(max_bytes + 1)
        else:
            with open(path, "rb") as file:
                data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {name}: {error.strerror}") from error
    if len(data) > max_bytes:
        raise InputError(f"{name} is larger than the limit of {max_bytes >> 20} MiB")
    return decode(data, name)


def decode(data: bytes, name: str) -> str:
    """Decode without guessing a code page: bytes that are not UTF-8 survive, and `encode` gives them back."""
    encoding = next((encoding for mark, encoding in _MARKS if data.startswith(mark)), None)
    head = data[:64]
    if encoding is None and head.count(0) * 3 > len(head):
        encoding = "utf-16-le" if head[0] else "utf-16-be"
    try:
        text = data.decode(encoding) if encoding else data.decode("utf-8-sig", "surrogateescape")
    except UnicodeDecodeError as error:
        raise InputError(f"{name} is binary, or {encoding} text damaged at byte {error.start}") from error
    if "\0" in text:
        raise InputError(f"{name} is not a text file. If it is compressed, unpack it first")
    return text if "\n" in text else text.replace("\r", "\n")


def encode(text: str) -> bytes:
    return text.encode("utf-8", "surrogateescape")


def printable(text: str) -> str:
    """Make one harmless line: undecoded bytes are shown as Latin-1, and control characters as escapes."""
    if text.isprintable():
        return text
    text = _UNDECODED_BYTE.sub(lambda byte: chr(ord(byte[0]) - 0xDC00), text)
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def invisible_hint(line: str, where: str = "The line") -> str:
    """Return a sentence to add to an error, if the line holds a character that cannot be seen."""
    found = INVISIBLE.search(line)
    if not found:
        return ""
    char = found[0].replace("\udca0", "\xa0")
    name = unicodedata.name(char, "line break").lower()
    cure = "Replace it with a plain space" if char.isspace() else "Delete it"
    what = f"an invisible {name} (U+{ord(char):04X})"
    return f". {where} has {what} in column {found.start() + 1}, as from a web page. {cure}"


def shorten(text: str, width: int) -> str:
    """Make the text `printable`, and cut it in the middle so that a rule keeps its target."""
    text = printable(text)
    if len(text) <= width:
        return text
    tail = (width - 3) * 2 // 5
    return f"{text[: width - 3 - tail]}...{text[-tail:]}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
