"""Linear IV moments z_t e_t, in orthonormal bases of the instruments and of
(regressors, outcome).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jaxgmm.core.affine import Affine, least_squares
from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.newton import Solution, newton
from jaxgmm.core.reduced import Reduced


@dataclass(eq=False)
class Linear:
    """The residual is e = variables' T (θ, 1). The first rows of both bases span the controls."""

    instruments: Array  # d by n
    variables: Array  # p + 1 by n
    triangle: Array

    @cached_property
    def total(self) -> Array:
        return self.variables @ self.instruments.T

    @cached_property
    def jacobian(self) -> Array:
        return self.total.T @ self.triangle[:, :-1]

    def partialled(self, controls: int) -> "Linear":
        """The model with the first few controls regressed out of everything."""
        return Linear(
            self.instruments[controls:],
            self.variables[controls:],
            self.triangle[controls:, controls:],
        )

    def point(self, theta: Array) -> Array:
        return theta @ self.triangle[:, :-1].T + self.triangle[:, -1]

    def residual(self, theta: Array) -> Array:
        return self.point(theta) @ self.variables

    def scores(self, theta: Array) -> Array:
        return self.instruments * self.residual(theta)

    def weighted(self, root: Array) -> Solution:
        return least_squares(
            self.triangle.T @ self.total @ root.T, np.zeros(len(self.triangle) - 1), None
        )

    def with_controls(self, rest: Array) -> Array:
        """All coefficients from the last few, with the controls' by least squares."""
        count = len(self.triangle) - 1 - len(rest)
        own = np.linalg.solve(
            self.triangle[:count, :count], -self.triangle[:count, count:] @ np.append(rest, 1)
        )
        return np.concatenate([own, rest])

    def affine(self, long_run: LongRun) -> Affine:
        variance = long_run.product_variance(self.variables, self.instruments)
        reduced = Reduced(self.total, variance.reshape(self.total.shape * 2).swapaxes(1, 2))
        return Affine(reduced, self.triangle, np.zeros(len(self.triangle) - 1))

    def homoskedastic(self, df: int) -> Affine:
        """The classical form, whose error variance is that left by the instruments, over `df`."""
        spread = (np.eye(len(self.total)) - self.total @ self.total.T) / df
        reduced = Reduced(self.total, spread[:, :, None, None] * np.eye(len(self.instruments)))
        return Affine(reduced, self.triangle, np.zeros(len(self.triangle) - 1))


@dataclass(eq=False)
class OnRows:
    """The criterion without a reduction, whose size is the square of (p + 1) d:
    for many controls.
    """

    linear: Linear
    long_run: LongRun

    def summary(self, theta: Array) -> tuple[Array, Array, Array]:
        scores = self.linear.scores(theta)
        return scores.sum(-1), self.linear.jacobian, self.long_run.variance(scores)

    def whitened_derivatives(self, point: Array) -> tuple[Array, Array, Array]:
        """Q, its gradient and its Hessian in the coordinates of `variables`."""
        linear, long_run = self.linear, self.long_run
        residual, total = point @ linear.variables, point @ linear.total
        scores = linear.instruments * residual
        root = inverse_root(long_run.variance(scores))
        v = root.T @ root @ total
        along = v @ linear.instruments
        series = linear.variables * along
        smoothed = long_run.smooth(series)
        spread = series @ smoothed.T
        moved = linear.total - (linear.variables * (point @ smoothed)) @ linear.instruments.T
        moved = (moved - smoothed @ scores.T) @ root.T
        return v @ total, 2 * (linear.total @ v - spread @ point), 2 * (moved @ moved.T - spread)


def follow(criterion: Affine | OnRows, linear: Linear, starts: Array) -> Solution:
    """Local minima of Q from each start, by Newton's method in whitened coordinates."""
    last = linear.triangle[-1, -1]

    def derivatives(points: Array, _: Array) -> tuple[Array, Array, Array]:
        points = np.column_stack([points, np.full(len(points), last)])
        if isinstance(criterion, Affine):
            value, gradient, hessian = criterion.reduced.as_batch().derivatives(points)
        else:
            value, gradient, hessian = map(
                np.array, zip(*map(criterion.whitened_derivatives, points), strict=True)
            )
        return value, gradient[:, :-1], hessian[:, :-1, :-1]

    found = newton(derivatives, linear.point(starts)[:, :-1], steps=60)
    thetas = np.linalg.solve(
        linear.triangle[:-1, :-1], (found.params - linear.triangle[:-1, -1]).T
    ).T
    return found._replace(params=thetas)
