"""A public import path. The check itself is in `rules.check`."""

from reorderd.rules.check.verify import Violation, check_tables

__all__ = ["Violation", "check_tables"]
