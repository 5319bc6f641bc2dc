"""The Monte Carlo runner and its checkpoints.

A trial is the user's function. A cell is one combination of the grid's values, a replication is one
call of the trial in a cell, and a batch is a run of consecutive replications. Start at `runner`.
"""
