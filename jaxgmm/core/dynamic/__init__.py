"""A dynamic panel's moments, in which each unit counts as one observation."""
