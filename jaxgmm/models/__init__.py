"""The entry points. Each prepares arrays from a frame and calls down."""
