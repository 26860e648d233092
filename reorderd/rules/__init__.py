"""Reading rules, and deciding which of them may change places. No kernel I/O."""
