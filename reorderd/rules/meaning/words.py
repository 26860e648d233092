"""Splitting a rule into words, with the quoting that iptables-restore understands."""

import re

QUOTED = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"', re.DOTALL)
_WORD = re.compile(rf'[^ \t"]*{QUOTED.pattern}|[^ \t]+', re.DOTALL)
_ESCAPE = re.compile(r"\\(.)", re.DOTALL)


def split_words(text: str) -> list[str]:
    """Split a rule into words, each still with its quotes."""
    if '"' not in text and text.isprintable():
        return text.split()
    return _WORD.findall(text)


def unquote(word: str) -> str:
    bare, quote, quoted = word.partition('"')
    return bare + _ESCAPE.sub(r"\1", quoted[:-1]) if quote else word


def has_open_quote(text: str) -> bool:
    return '"' in text and '"' in QUOTED.sub("", text)
