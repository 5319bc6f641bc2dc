"""The user's functions: their parameters, their traces, and what a trace proves.

Start at `program.read_moments`, which traces a moment function. A trace is a jaxpr, JAX's list of
the operations that a function performs.
"""
