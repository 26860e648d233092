"""Reading and reordering the kernel's rules. Text explains a rule; only the kernel's own bytes move."""
