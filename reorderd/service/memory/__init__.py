"""What outlives a process: the administrator's order and the traffic history."""
