"""The live firewall over time: traffic history, the decision to commit, state, and reporting."""
