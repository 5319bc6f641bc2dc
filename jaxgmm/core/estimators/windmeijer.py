"""Two-step errors that allow for the weight's dependence on the first step (Windmeijer, 2005).

With B₁ and B₂ the steps' breads and D the derivative of the second estimate in the first, the
error is -(B₂ + D B₁) S. For linear moments its variance is V₂ + D V₂ + V₂ D' + D V₁ D'.
"""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.covariance import LongRun
from jaxgmm.core.criteria.interface import OnRows
from jaxgmm.core.errors import NOT_FINITE
from jaxgmm.core.estimators.methods import Estimate, TwoStep
from jaxgmm.core.estimators.misspecification import inverse_slope
from jaxgmm.core.estimators.steps import Steps
from jaxgmm.core.solvers.solution import Solution


class Windmeijer(TwoStep):
    title = "Two-step GMM, with Windmeijer's errors"

    def conclude(self, steps: Steps, found: Solution) -> Estimate:
        plain = super().conclude(steps, found)
        if plain.status == NOT_FINITE:
            return plain
        first_bread = steps.at_first.bread(steps.first_root).matrix
        corrected = plain._replace(through_weight=_derivative(steps, plain) @ first_bread)
        cov = sandwich(corrected.loadings, steps.at_first.variance)
        return corrected._replace(cov=np.where(np.isfinite(plain.cov), cov, plain.cov))


WINDMEIJER = Windmeijer()


def _derivative(steps: Steps, second: Estimate) -> Array:
    """D (p, p), from the condition G' V(θ₁)⁻¹ S = 0."""
    criterion = steps.criterion
    root = steps.second_root
    pull = root.T @ root @ second.there.total
    changes = _variance_slopes(criterion.long_run, steps.on_rows, steps.first.params, pull)
    if criterion.has_exact_hessian:
        return second.bread @ changes.T
    push = second.there.jacobian.T @ root.T @ root @ changes.T
    return inverse_slope(criterion, second.params, root) @ push


def _variance_slopes(long_run: LongRun, on_rows: OnRows, theta: Array, vector: Array) -> Array:
    """(p, d): the derivative of V(θ) times a vector, in each parameter."""
    left, right = long_run.factors(long_run.prepare(on_rows.scores(theta)))
    combined = vector @ right
    changes = []
    for slope in on_rows.slopes(theta):
        own_left, own_right = long_run.factors(long_run.prepare(slope))
        changes.append(own_left @ combined + left @ (vector @ own_right))
    return long_run.scale * np.array(changes)
