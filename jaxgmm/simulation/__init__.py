"""The Monte Carlo runner and its checkpoints."""
