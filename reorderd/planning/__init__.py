"""From rules and hits to a better order: the one path for files, dry runs and the daemon."""
