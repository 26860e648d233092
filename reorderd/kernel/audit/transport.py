"""The tests of the tcp and udp matches, and the words for them."""

from functools import lru_cache

from reorderd.kernel.audit.decoded_rule import Test
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field
from reorderd.rules.meaning.values import of_numbers

_NAMED_FLAGS = fields.TCP_FLAGS.largest


@lru_cache(256)
def flags_test(mask: int, wanted: int, negated: bool) -> Test:
    """Make the test of --tcp-flags. The field lacks ECE and CWR, so a value passes if it does with any of those."""
    passing = (flags & _NAMED_FLAGS for flags in range(256) if (flags & mask == wanted) != negated)
    return fields.TCP_FLAGS, of_numbers(passing)


def flags_words(mask: int, wanted: int, negated: bool) -> str | None:
    if (mask | wanted) > _NAMED_FLAGS:
        return None
    return f"{'! ' * negated}--tcp-flags {fields.TCP_FLAGS.show(mask)} {fields.TCP_FLAGS.show(wanted)}"


def port_words(side: Field, low: int, high: int, negated: bool) -> str:
    if (low, high, negated) == (0, side.largest, False):
        return ""
    return f"{'! ' * negated}--{side.name} {low}" + (f":{high}" if high != low else "")
