"""Linear models on arrays: the one regression, what it can partial out, and its diagnostics."""
