"""The confidence set for one parameter."""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxgmm.core.affine import Affine
from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.distributions import critical_value, statistic_at
from jaxgmm.core.errors import NOT_CONVERGED
from jaxgmm.core.newton import Solution
from jaxgmm.core.reduced import Reduced
from jaxgmm.core.statistics import Procedure
from jaxgmm.inversion import roots
from jaxgmm.inversion.eigen import accepted_arcs, homoskedastic_arcs
from jaxgmm.inversion.surface import Surface

Intervals = list[tuple[float, float]]

_ERRORS = np.array([-12, -6, -4, -3, -2, -1, 0, 1, 2, 3, 4, 6, 12])


@dataclass(eq=False)
class Inversion:
    """The values of parameter `place` that a test accepts.

    The search runs in a coordinate u. For affine moments it is the angle of the parameter on its
    circle, so that it covers the whole line. Otherwise it is the parameter in units of its box.
    """

    surface: Surface
    place: int
    test: Procedure
    level: float
    visited: list[Solution] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.critical = critical_value(self.level, self.test.df, self.test.terms)
        lower, upper = self.surface.box
        self.limits = float(lower[self.place]), float(upper[self.place])
        # With several nuisance parameters, V may be singular at infinity, and points cost more.
        many = self.surface.size > 2
        self.far, self.budget = np.pi / 2 - (1e-5 if many else 1e-7), 400 if many else 1500
        self.circular = isinstance(self.surface.criterion, Affine)
        if not isinstance(self.surface.criterion, Affine):
            self.centre, self.scale = self.limits[0], self.limits[1] - self.limits[0]
            return
        size, triangle = self.surface.size, self.surface.criterion.triangle
        order = [k for k in range(size) if k != self.place] + [self.place, size]
        self._basis, triangle = orthonormalize(triangle.T[order])
        (slope, offset), (_, last) = triangle[-2:, -2:]
        self.regular = bool((np.diag(triangle) > 0).all())
        self.centre = self.surface.criterion.centre[self.place] - (offset / slope if slope else 0.0)
        self.scale = last / slope if slope and last else 1.0

    def _value_of(self, u: Array) -> Array:
        return np.clip(self.centre + self.scale * (np.tan(u) if self.circular else u), *self.limits)

    def _coordinate(self, value: Array) -> Array:
        u = (np.clip(value, *self.limits) - self.centre) / self.scale
        return np.clip(np.arctan(u), -self.far, self.far) if self.circular else u

    @property
    def finite_limits(self) -> Array:
        return self._value_of(self._coordinate(np.array(self.limits)))

    def _profile(self, values: Array) -> Solution:
        self.visited.append(self.surface.profile(np.array([self.place]), values[:, None]))
        return self.visited[-1]

    def curve(self, values: Array) -> Array:
        """The statistic. CLR's critical value moves, so it is given as the χ² with its p-value."""
        statistic, tail = self.surface.statistic(self.test, self._profile(values))
        return statistic_at(tail, self.test.df) if self.test.method == "clr" else statistic

    def _with_slope(self, u: Array) -> tuple[Array, Array]:
        """AR less its critical value. By the envelope theorem its slope is Q's at the minimiser."""
        found = self._profile(self._value_of(u))
        slope = self.surface.criterion.derivatives(found.params)[1][:, self.place]
        slope = slope * self.scale / (np.cos(u) ** 2 if self.circular else 1)
        # Where the solver gave up, the value is only an upper bound, and rejects nothing.
        unsure = self._is_near(found.value) & (found.status == NOT_CONVERGED)
        return np.where(unsure, -1.0, found.value - self.critical), np.where(unsure, 0.0, slope)

    def _is_near(self, value: Array) -> Array:
        return (value > self.critical) & (value < 3 * self.critical)

    @cached_property
    def wald(self) -> tuple[float, float]:
        """The CUE and its standard error."""
        return self.surface.minima[0, self.place], np.sqrt(self.surface.cov[self.place, self.place])

    def _scan(self) -> Array:
        low, high = self._coordinate(np.array(self.limits))
        estimate, error = self.wald
        # Pieces can be narrower than any grid, so the minima of Q are always among the points.
        points = [self.surface.minima[:, self.place], estimate + error * _ERRORS]
        if self.circular and np.isfinite(self.limits).all():
            points.append(np.linspace(*self.limits, 17))
        if not self.circular and 0 < error < np.inf:
            # Where the bounds are far too wide for the grid, steps grow with the distance.
            reach = 12 * error * 1.4 ** np.arange(1, 60)
            reach = reach[reach < self.scale / 8]
            points += [estimate - reach, estimate + reach]
        values = np.concatenate(points)
        grid = np.linspace(low, high, 65 if self.circular else 33)
        return np.concatenate([grid, self._coordinate(values[np.isfinite(values)])])

    def _reduced(self) -> Reduced:
        assert isinstance(self.surface.criterion, Affine)
        return self.surface.criterion.reduced.combine(self._basis)

    def _arcs(self) -> Intervals:
        if self.circular and self.test.method == "ar" and self.regular:
            if self.surface.homoskedastic:
                return homoskedastic_arcs(self._reduced(), self.critical)
            if self.surface.size == 1:
                return accepted_arcs(self._reduced(), self.critical)
        # Where V is singular at infinity, the farthest point that can be computed stands in for it.
        while self.circular and self.far > np.pi / 2 - 1e-3 and np.isinf(self.limits).any():
            if np.isfinite(self._profile(self.finite_limits).value).all():
                break
            self.visited.pop()
            self.far = np.pi / 2 - 30 * (np.pi / 2 - self.far)
        scan = self._scan()
        unit = min(np.ptp(scan), np.nan_to_num(self.wald[1] / self.scale, nan=1.0) or 1.0)
        resolution, step = max(1e-10 * unit, 1e-15), 1e-5 * unit
        if self.test.method == "ar":
            return roots.stretches(roots.refine(self._with_slope, scan, resolution, self.budget))
        # KLM is zero wherever the profile is flat, and each such point has a piece around it.
        slope = roots.differenced(lambda u: self._with_slope(u)[1] * unit, step, scan.max())
        flat = roots.zeros(roots.refine(slope, scan, 1e4 * resolution, self.budget))
        excess = roots.differenced(
            lambda u: self.curve(self._value_of(u)) - self.critical, step, scan.max()
        )
        return roots.stretches(
            roots.refine(excess, np.concatenate([scan, flat]), resolution, self.budget)
        )

    @cached_property
    def intervals(self) -> Intervals:
        """A piece that reaches a bound ends there.

        One that reaches the edge of the search is endless.
        """
        arcs = self._arcs()
        low, high = self._coordinate(np.array(self.limits))
        lower, upper = (float(end[self.place]) for end in self.surface.bounds)
        return [
            (
                lower if a <= low else float(self._value_of(a)),
                upper if b >= high else float(self._value_of(b)),
            )
            for a, b in arcs
            if b >= low and a <= high
        ]

    @property
    def points(self) -> Solution:
        """Every point of the profile that the search has seen."""
        return Solution(*map(np.concatenate, zip(*self.visited, strict=True)))

    def doubtful(self, status: int) -> int:
        """How many rejections have this status, and are near enough to be overturned."""
        if not self.visited:
            return 0
        _, value, found = self.points
        return int(((found == status) & self._is_near(value)).sum())

    @property
    def held(self) -> np.ndarray:
        """The nuisance parameters that sit on a bound where the set ends, or at the CUE if it is
        empty.
        """
        if not self.visited:
            return np.empty(0, int)
        params, value, _ = self.points
        ends = [
            end
            for piece in self.intervals
            for end in piece
            if self.limits[0] < end < self.limits[1]
        ]
        rows = [abs(params[:, self.place] - end).argmin() for end in ends]
        params = params[rows if self.intervals else [np.nan_to_num(value, nan=np.inf).argmin()]]
        lower, upper = self.surface.bounds
        return np.setdiff1d(
            np.flatnonzero(((params <= lower) | (params >= upper)).any(0)), self.place
        )
