"""The kinds of guard: what each tests, how it is recognised, and where it would be unsafe."""
