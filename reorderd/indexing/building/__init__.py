"""Building a tree for a chain. `builder` makes a new one, and `refitting` fits new rules into an old one."""
