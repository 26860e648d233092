"""What the daemon tells: metrics, status and the log."""
