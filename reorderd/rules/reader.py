"""A public import path. The reader itself is in `rules.dumps`."""

from reorderd.rules.dumps.reader import parse, read_file

__all__ = ["parse", "read_file"]
