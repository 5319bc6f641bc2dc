"""Under homoskedasticity: 2SLS and LIML, with Sargan's J and the classical tests."""

from typing import Any

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.interface import Criterion
from jaxgmm.core.criteria.linear import ClassicalCriterion, LimlCriterion
from jaxgmm.core.errors import SUCCESS, InputError
from jaxgmm.core.estimators import ONE_STEP, Choices, Estimator, Steps
from jaxgmm.core.iv.interface import LinearEstimate, LinearIV
from jaxgmm.core.linear.equation import Equation
from jaxgmm.core.linear.kclass import kclass_cov, liml_kappa


class ClassicalIV(LinearIV):
    can_profile_controls = False

    def __init__(self, equation: Equation, long_run: LongRun, residual_df: int) -> None:
        super().__init__(equation, long_run)
        self._residual_df = residual_df

    def fit(self, estimator: Estimator, root: Array | None, optimizer: Any) -> LinearEstimate:
        criterion = LimlCriterion(self.linear, self.long_run)
        if not estimator.is_efficient and root is not None:
            steps = Steps(criterion, Choices(root))
            return LinearEstimate(estimator.estimate(steps), estimator.title, np.eye(1), [])
        if estimator.minimizes_q and self.linear.moments > self.linear.size:
            return self.kclass(liml_kappa(self.linear), "LIML")
        # The efficient weight is that of 2SLS, whatever the first step's.
        title = "LIML" if estimator.minimizes_q else "2SLS"
        return LinearEstimate(ONE_STEP.estimate(Steps(criterion)), title, np.eye(1), [])

    def kclass(self, kappa: float, title: str) -> LinearEstimate:
        """With the classical covariance, and Sargan's statistic at this estimate."""
        outcome = super().kclass(kappa, title)
        estimate = outcome.estimate
        if estimate.status != SUCCESS:
            return outcome
        total, _, variance = estimate.there
        cov = kclass_cov(self.linear, kappa, float(variance[0, 0]))
        statistic = total @ total / variance[0, 0]
        return outcome._replace(estimate=estimate._replace(cov=cov, statistic=statistic))

    def misspecified_influence(self, root: Array | None, theta: Array) -> Array:
        raise InputError(
            "misspecified=True needs a robust covariance. Use Robust() in place of Homoskedastic()."
        )

    def _criterion(self, inner: Indices) -> Criterion:
        return ClassicalCriterion(self._partialled(inner), self.long_run, self._residual_df)
