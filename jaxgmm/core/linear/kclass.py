"""LIML, and the covariance of a k-class estimator."""

from typing import NamedTuple

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.linear.equation import LinearMoments


class KClass(NamedTuple):
    params: Array
    kappa: float


def liml(moments: LinearMoments) -> KClass:
    """The residual of which the excluded instruments explain the smallest share."""
    inner = moments.partialled(moments.controls)
    shares, directions = np.linalg.eigh(inner.total @ inner.total.T)
    coefficients = np.linalg.solve(inner.triangle, directions[:, 0])
    endogenous = coefficients[:-1] / coefficients[-1]
    return KClass(moments.with_controls(endogenous), 1 / (1 - shares[0]))


def kclass_cov(moments: LinearMoments, kappa: float, error_variance: float) -> Array:
    """σ² (X'(I - κ M_Z) X)⁻¹."""
    slopes = moments.total[:-1]
    middle = np.linalg.inv((1 - kappa) * np.eye(len(slopes)) + kappa * slopes @ slopes.T)
    return error_variance * sandwich(np.linalg.inv(moments.triangle[:-1, :-1]), middle)
