"""Several linear equations, each with coefficients of its own, as in a stacked projection.

Q depends only on the space that the equations' residuals span. In the coefficients, a weakly
identified model's valleys are narrow and curved, and run through infinity, where V is singular.
Among those spaces every point is an ordinary one, so the search moves among them.
"""
