"""All that reorderd knows of other programs. `catalogue` has an entry for each."""
