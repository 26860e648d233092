"""A public import path. The check itself is in `rules.check`."""

from reorderd.rules.check.verify import check_tables
from reorderd.rules.check.violation import Violation

__all__ = ["Violation", "check_tables"]
