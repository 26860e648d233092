"""Finding the indexes in a table, and what other writers have done to them. Start with `survey`."""
