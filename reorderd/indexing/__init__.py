"""The index: a tree of guards over a chain's rules. Nothing here is trusted; `rules.check` proves each result."""
