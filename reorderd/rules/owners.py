"""A released import path."""

from reorderd.rules.programs.owners import context_of

__all__ = ["context_of"]
