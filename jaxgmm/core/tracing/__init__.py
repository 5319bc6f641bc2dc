"""The user's functions: their parameters, their traces, and what a trace proves."""
