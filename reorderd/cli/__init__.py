"""The command line: a module for each command, and the views of a plan."""
