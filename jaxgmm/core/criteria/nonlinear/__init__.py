"""Any moment function, evaluated on the rows at each point.

`form` has the formulas in JAX, an `Evaluator` runs them at a batch of points, and `criterion`
searches with that.
"""
