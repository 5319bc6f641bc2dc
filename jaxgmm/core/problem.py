"""A moment function with its data: every step from a start to an estimate or a profile.

Each step is computed when first needed. With JAX arrays the steps are traced into the caller's
program, and with NumPy arrays they run at once.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from jaxgmm.core.affine import Affine, affine_minima
from jaxgmm.core.backend import Array, diagonal, namespace
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.circle import Crossings
from jaxgmm.core.covariances import Covariance, Robust, is_adaptive
from jaxgmm.core.errors import LOCAL_MINIMUM, NOT_FINITE, ON_EDGE, SUCCESS
from jaxgmm.core.estimators import Estimate, conclude, iterate
from jaxgmm.core.freezing import Rows, freeze
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.moments import jaxprs
from jaxgmm.core.newton import Solution
from jaxgmm.core.nonlinear import Nonlinear
from jaxgmm.core.optimizers import descend
from jaxgmm.core.parameters import Bounds
from jaxgmm.core.reduced import reduce_whitened
from jaxgmm.core.sampled import Sampled, is_small
from jaxgmm.core.search import MOST_SCANNED, best, scan_dips, scan_points
from jaxgmm.core.tracing import Program, Sample

_NEWTON_LIMIT = 100  # parameters; beyond it L-BFGS needs fewer passes over the rows
_REDUCTION_LIMIT = 1500  # (p + 1) d, the side of the reduction's matrix


@dataclass(eq=False)
class Problem:
    program: Program
    sample: Sample  # may have more rows than `rows.n`, as padding
    rows: Rows
    cov: Covariance
    start: Array
    bounds: Bounds
    bounded: np.ndarray  # how many finite bounds each parameter has
    affine: bool | None = None
    root: Array = None  # of the first step's weight
    optimizer: Any = None
    crossings: Crossings | None = None
    conservative: bool = False  # leave the intersection out of two-way clustering

    @cached_property
    def everything(self) -> np.ndarray:
        return np.arange(len(self.start))

    def is_affine(self, free: np.ndarray) -> bool:
        if self.affine is not None:
            return self.affine
        side = (len(free) + 1) * self.program.moments
        fits = side <= _REDUCTION_LIMIT and side * self.rows.n <= 2e8
        return fits and self.program.degree(free.tolist()) <= jaxprs.Degree.AFFINE

    def bounds_on(self, free: np.ndarray) -> Bounds | None:
        return self.bounds if self.bounded[free].any() else None

    def on_rows(self, long_run: LongRun) -> Nonlinear:
        length = len(self.sample.columns[0])
        long_run = long_run.without_intersection() if self.conservative else long_run
        small = namespace(self.start) is np and is_small(
            length, self.program.moments, len(self.start)
        )
        return (Sampled if small else Nonlinear)(
            self.sample, long_run.padded(length) if length > self.rows.n else long_run, self.program
        )

    @cached_property
    def _plain(self) -> Nonlinear:
        return self.on_rows(LongRun(self.rows.n))

    def scores(self, theta: Array) -> Array:
        return self._plain.scores_at(theta)[:, : self.rows.n]

    def columns(self, theta: Array) -> Array:
        """Each row's derivatives, then its moments: (p + 1, d, n)."""
        free = tuple(self.everything.tolist())
        return self._plain.once(Nonlinear.columns, theta, free=free)[..., : self.rows.n]

    def _criterion(self, long_run: LongRun) -> Affine | Nonlinear:
        if not self.is_affine(self.everything):
            return self.on_rows(long_run)
        if namespace(self.start) is np:
            return Affine(*reduce_whitened(self.columns(self.start), long_run), self.start)
        return Affine(*reduce_whitened(self.columns, long_run, self.start), self.start)

    def long_run_at(self, theta: Array) -> LongRun:
        """The covariance, with any automatic settings taken at θ."""
        if not is_adaptive(self.cov):
            long_run = freeze(self.cov, self.rows)
            return long_run.without_intersection() if self.conservative else long_run
        scores = self.scores(theta)
        # Moments have no natural units, so the bandwidth rules see them standardised.
        return freeze(
            self.cov, self.rows, scores, namespace(scores).diag((scores**2).sum(-1) ** -0.5)
        )

    @cached_property
    def long_run(self) -> LongRun:
        return self.long_run_at(self.first.params if is_adaptive(self.cov) else None)

    @cached_property
    def criterion(self) -> Affine | Nonlinear:
        return self._criterion(self.long_run)

    @cached_property
    def _first_criterion(self) -> Affine | Nonlinear:
        if not is_adaptive(self.cov):
            return self.criterion
        return self._criterion(freeze(Robust(getattr(self.cov, "center", False)), self.rows))

    @cached_property
    def first_root(self) -> Array:
        xp = namespace(self.start)
        variance = self._first_criterion.summary(self.start)[2]
        if self.root is None:
            return xp.diag(xp.where(diagonal(variance) > 0, abs(diagonal(variance)) ** -0.5, 1.0))
        # The weight's scale is arbitrary. This one puts the criterion on the χ² scale.
        return self.root * xp.sqrt(
            len(variance) / abs(xp.trace(self.root @ variance @ self.root.T))
        )

    @cached_property
    def first(self) -> Solution:
        return self._weighted(self._first_criterion, self.first_root, self.start)

    @cached_property
    def first_variance(self) -> Array:
        return self.criterion.summary(self.first.params)[2]

    @cached_property
    def second_root(self) -> Array:
        return inverse_root(self.first_variance)

    @cached_property
    def second(self) -> Solution:
        return self._after(
            self.first, self._weighted(self.criterion, self.second_root, self.first.params)
        )

    @property
    def _is_boxed(self) -> bool:
        return bool((self.bounded == 2).all())

    @cached_property
    def _anchor(self) -> Array:
        """Q is flat far from its wells, and the criterion with a fixed weight leads into one."""
        if not self._is_boxed:
            return self.second.params
        return self._on_rows.polish(
            self.start[None, None], self.everything, self.first_root, self.bounds, rough=True
        ).params[0, 0]

    @cached_property
    def box(self) -> Bounds:
        """The bounds, and where there are none, a wide box around the two-step estimate."""
        if self._is_boxed:
            return self.bounds
        xp, centre = namespace(self.start), self.second.params
        centre = xp.where(xp.isfinite(centre), centre, self.start)
        found = conclude("cue", self.second, self.criterion.summary(centre), None, None)
        size = xp.maximum(abs(centre), abs(self.start))
        size = xp.where(size > 0, size, 1.0)
        error = xp.sqrt(diagonal(found.cov))
        reach = xp.where(xp.isfinite(error), xp.maximum(20 * error, 3 * size), 20 * size)
        return self._filled(centre, reach)

    def _filled(self, centre: Array, reach: Array) -> Bounds:
        xp, (lower, upper) = namespace(centre, *self.bounds), self.bounds
        return Bounds(
            xp.where(xp.isfinite(lower), lower, centre - reach),
            xp.where(xp.isfinite(upper), upper, centre + reach),
        )

    @cached_property
    def _optimizer(self) -> Any:
        if (
            self.optimizer is None
            and len(self.start) > _NEWTON_LIMIT
            and not self.is_affine(self.everything)
        ):
            import optax

            return optax.lbfgs()
        return self.optimizer

    def _weighted(
        self, criterion: Affine | Nonlinear, root: Array, anchor: Array, scan: bool = True
    ) -> Solution:
        """The minimum under a fixed weight."""
        if self._optimizer is not None:
            return descend(criterion, self._optimizer, anchor, root, self.bounds, self.rows.n)
        if isinstance(criterion, Affine):
            return criterion.weighted(root, self.bounds_on(self.everything))
        if not scan:
            return _only(
                best(criterion.polish(anchor[None, None], self.everything, root, self.bounds))
            )
        box = self._filled(
            self.start, 3 * namespace(anchor).where(self.start == 0, 1.0, abs(self.start))
        )
        return _only(
            best(criterion.minima(anchor[None, None], self.everything, root, box, self.bounds))
        )

    def _after(self, earlier: Solution, found: Solution) -> Solution:
        """A step is no better than the one that gave it its weight."""
        status = namespace(found.status).where(
            earlier.status == SUCCESS, found.status, earlier.status
        )
        return found._replace(status=status)

    @cached_property
    def cue(self) -> Solution:
        if self._optimizer is None:
            return self._searched
        xp = namespace(self.start)
        found = descend(
            self.criterion, self._optimizer, self.second.params, None, self.bounds, self.rows.n
        )
        if len(self.start) > MOST_SCANNED:
            return found
        missed = (found.status == SUCCESS) & (found.value > self._searched.value + 1e-3)
        return found._replace(status=xp.where(missed, LOCAL_MINIMUM, found.status))

    @cached_property
    def local_minima(self) -> Solution:
        """Of Q over all parameters: (1, starts, p)."""
        criterion, free = self.criterion, self.everything
        if isinstance(criterion, Affine):
            return criterion.minima(self.start[None], free, self.bounds_on(free), self.crossings)
        affine = [k for k in free if self.is_affine(free[k : k + 1])]
        if affine and len(free) > 1 and isinstance(criterion, Sampled):
            return self._along_valleys(criterion, affine[0])
        anchors = namespace(self.start).stack([self._anchor, self.start])[None]
        return criterion.minima(anchors, free, None, self.box, self.box)

    @cached_property
    def _searched(self) -> Solution:
        found = best(self.local_minima)
        is_affine = isinstance(self.criterion, Affine)
        return _only(found if is_affine else self._marking_edges(found, self.everything))

    def _marking_edges(self, found: Solution, free: np.ndarray) -> Solution:
        low = (found.params <= self.box.lower[None]) & (self.box.lower > self.bounds.lower)[None]
        high = (found.params >= self.box.upper[None]) & (self.box.upper < self.bounds.upper)[None]
        on_edge = (low | high)[:, free].any(-1) & (found.status == SUCCESS)
        return found._replace(status=namespace(on_edge).where(on_edge, ON_EDGE, found.status))

    def _along_valleys(self, criterion: Nonlinear, affine: int) -> Solution:
        """Local minima, from a scan of the other parameters with an affine one solved exactly."""
        rest, free = np.delete(self.everything, affine), np.array([affine])
        anchor = (self.start if self._is_boxed else self._anchor)[None]
        scans = scan_points(anchor, rest, self.box)
        points = np.concatenate([anchor, scans.reshape(-1, len(self.start))])
        reduced, triangle = criterion.restricted(points, free)
        floor, values, _ = best(affine_minima(reduced, triangle, points, free, self.box, None))
        starts = scan_dips(floor[1:].reshape(scans.shape), values[1:], len(rest))
        starts = np.concatenate([floor[None, :1], starts], 1)
        return criterion.polish(starts, self.everything, None, self.box)

    def solve(self, method: str) -> Solution:
        if method != "iterated":
            return getattr(self, {"onestep": "first", "twostep": "second", "cue": "cue"}[method])
        return iterate(
            self.criterion.summary,
            lambda root, theta: self._weighted(self.criterion, root, theta, scan=False),
            self.second,
            1e-9 if self._optimizer is None else 1e-4,
        )

    def estimate(self, method: str) -> Estimate:
        found = self.solve(method)
        root = self.first_root if method == "onestep" else None
        variance = self.first_variance if method == "twostep" else None
        return conclude(method, found, self.criterion.summary(found.params), root, variance)

    def profile(self, thetas: Array, free: np.ndarray) -> Solution:
        """The global minimum of Q over the free parameters, at each θ (batch, p)."""
        xp, bounds = namespace(thetas), self.bounds_on(free)
        if xp is np and isinstance(self.criterion, Affine):
            return best(self.criterion.minima(thetas, free, bounds, self.crossings))
        if not len(free):
            value = self._on_rows.values(thetas)
            return Solution(thetas, value, xp.where(xp.isfinite(value), SUCCESS, NOT_FINITE))
        if self.is_affine(free):
            reduced, triangle = self._on_rows.restricted(thetas, free)
            return best(affine_minima(reduced, triangle, thetas, free, bounds, self.crossings))
        criterion, box = self._on_rows, self.box
        anchors = xp.where(np.isin(self.everything, free)[None], self._anchor[None], thetas)[
            :, None
        ]
        guided = criterion.polish(anchors, free, self.first_root, box, rough=True).params
        found = criterion.minima(xp.concatenate([guided, anchors], 1), free, None, box, box)
        return self._marking_edges(best(found), free)

    @cached_property
    def _on_rows(self) -> Nonlinear:
        if namespace(self.start) is np and isinstance(self.criterion, Nonlinear):
            return self.criterion
        return self.on_rows(self.long_run)


def _only(solution: Solution) -> Solution:
    return Solution(*(part[0] for part in solution))
