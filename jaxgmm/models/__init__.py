"""The entry points. Each reads arrays from a frame, computes in `core`, and reports a result."""
