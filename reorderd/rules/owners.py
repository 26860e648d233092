"""A released import path."""

from reorderd.rules.programs.owners import context_of
from reorderd.text import matches_any

__all__ = ["context_of", "matches_any"]
