"""The daemon: when to poll, to plan and to commit."""
