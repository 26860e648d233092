"""What is asked of the model: lint, trace and diff."""
