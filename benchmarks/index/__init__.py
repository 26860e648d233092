"""What the index gains, and what it costs to plan and to commit."""
