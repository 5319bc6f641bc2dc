"""A switchback's estimator as a function of the assignments, so that they can be redrawn."""
