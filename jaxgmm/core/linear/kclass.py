"""LIML, and the other estimators of the k-class."""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.linear.equation import LinearMoments


def liml_kappa(moments: LinearMoments) -> float:
    """From the smallest share of a residual that the excluded instruments explain."""
    inner = moments.partialled(moments.controls)
    return 1 / (1 - np.linalg.eigvalsh(inner.total @ inner.total.T)[0])


def kclass(moments: LinearMoments, kappa: float) -> Array:
    """The θ that makes e'(I - κ M_Z) e least."""
    form = _form(moments, kappa)
    triangle = moments.triangle
    point = -np.linalg.solve(form[:-1, :-1], form[:-1, -1]) * triangle[-1, -1]
    return np.linalg.solve(triangle[:-1, :-1], point - triangle[:-1, -1])


def kclass_bread(moments: LinearMoments, kappa: float) -> Array:
    """(X'(I - κ M_Z) X)⁻¹ G', which puts 2SLS's fitted regressors in the sandwich as in ivreg2."""
    inner = np.linalg.solve(_form(moments, kappa)[:-1, :-1], moments.total[:-1])
    return np.linalg.solve(moments.triangle[:-1, :-1], inner)


def kclass_cov(moments: LinearMoments, kappa: float, error_variance: float) -> Array:
    """σ² (X'(I - κ M_Z) X)⁻¹."""
    middle = np.linalg.inv(_form(moments, kappa)[:-1, :-1])
    return error_variance * sandwich(np.linalg.inv(moments.triangle[:-1, :-1]), middle)


def _form(moments: LinearMoments, kappa: float) -> Array:
    """I - κ M_Z, among the orthonormal variables."""
    return (1 - kappa) * np.eye(moments.size + 1) + kappa * moments.total @ moments.total.T
