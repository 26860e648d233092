"""The definition of a rule: what its text says, and when two rules commute."""
