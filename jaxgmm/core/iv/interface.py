"""What the model class asks of a linear equation."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import orthonormalize, sandwich
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.errors import SUCCESS
from jaxgmm.core.estimators import ONE_STEP, Estimate, Estimator, Steps
from jaxgmm.core.inference.surface import ProfiledCriterion
from jaxgmm.core.linear.equation import Equation, LinearMoments
from jaxgmm.core.linear.kclass import kclass, kclass_bread


class LinearEstimate(NamedTuple):
    estimate: Estimate
    title: str
    rests_on: Array  # the matrices that must be positive definite
    concerns: list[str]


class LinearIV(ABC):
    # Whether partialling a control out of a test differs from treating it as a nuisance.
    can_profile_controls: ClassVar[bool]

    def __init__(self, equation: Equation, long_run: LongRun) -> None:
        self.equation = equation
        self.linear = equation.linear
        self.long_run = long_run
        self._profiled_by_key: dict[tuple[int, ...], ProfiledCriterion] = {}

    @abstractmethod
    def fit(self, estimator: Estimator, root: Array | None, optimizer: Any) -> LinearEstimate:
        """`root` is that of a first weight for the orthonormal instruments."""

    def kclass(self, kappa: float, title: str) -> LinearEstimate:
        """J is the minimum of the criterion whose weight is taken at this estimate."""
        linear = self.linear
        if not np.diag(orthonormalize(linear.jacobian.T)[1]).all():  # 2SLS says what is lost
            return self.fit(ONE_STEP, None, None)._replace(title=title)
        theta = kclass(linear, kappa)
        variance = self.long_run.product_variance(linear.residual(theta)[None], linear.instruments)
        there = Linearization(linear.point(theta) @ linear.total, linear.jacobian, variance)
        bread = kclass_bread(linear, kappa)
        estimate = Estimate(
            theta, sandwich(bread, variance), there.efficient_j(), np.array(SUCCESS), bread, there
        )
        return LinearEstimate(self._with_one_step_j(estimate), title, estimate.cov, [])

    def _with_one_step_j(self, estimate: Estimate) -> Estimate:
        """For an estimate that inverts no V, with a J that may need a part of it, or be NaN."""
        return estimate

    @abstractmethod
    def misspecified_influence(self, root: Array | None, theta: Array) -> Array:
        """(p, n), for a one-step estimate."""

    @abstractmethod
    def _criterion(self, inner: Indices) -> Criterion: ...

    def singular_rows(self, inner: Indices) -> Indices | None:
        """If that criterion's V is singular everywhere: the rows that its null direction marks."""
        return None

    def profiled(self, inner: Indices) -> ProfiledCriterion:
        """In the coefficients `inner`, which include the endogenous ones."""
        key = tuple(inner.tolist())
        if key not in self._profiled_by_key:
            self._profiled_by_key[key] = ProfiledCriterion(Steps(self._criterion(inner)))
        return self._profiled_by_key[key]

    def _partialled(self, inner: Indices) -> LinearMoments:
        """With the controls that are not in `inner` regressed out."""
        if self._is_tail(inner):
            return self.linear.partialled(int(inner[0]))
        controls = np.arange(self.linear.controls)
        outer = np.setdiff1d(controls, inner)
        order = np.concatenate([outer, np.intersect1d(controls, inner)])
        return self.equation.reordered(order).partialled(len(outer))

    def _is_tail(self, inner: Indices) -> bool:
        return bool(inner[0] + len(inner) == self.linear.size)
