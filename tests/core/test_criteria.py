"""Every route to Q and its derivatives, against finite differences of a dense formula."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
    bartlett,
    count_frame,
    criterion,
    exponential,
    exponential_scores,
    iv_frame,
)
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import jaxgmm as jg
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.circle import circle_values, minimize_on_circle
from jaxgmm.core.distributions import clr_pvalue
from jaxgmm.core.linear import OnRows
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.newton import newton
from jaxgmm.core.nonlinear import Nonlinear
from jaxgmm.core.reduced import Reduced, reduce
from jaxgmm.core.sampled import Sampled
from jaxgmm.inversion.eigen import crossings

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


@pytest.mark.parametrize("kind", [Nonlinear, Sampled])
@pytest.mark.parametrize("weighted", [False, True])
def test_nonlinear_derivatives(kind, weighted, rng):
    frame, kernel, centring = count_frame(), bartlett(300, 3), np.eye(300) - 1 / 300
    own = jg.GMM(
        exponential, frame, {"a": 0.0, "b": 0.0}, cov=jg.HAC(lags=3, center=True)
    )._problem.criterion
    root, point = rng.standard_normal((4, 4)) / 50 if weighted else None, np.array([0.1, 0.8])

    def dense(theta):
        scores = exponential_scores(frame, *theta)
        return (
            ((root @ scores.sum(0)) ** 2).sum()
            if weighted
            else criterion(scores, centring @ kernel @ centring)
        )

    route = kind(own.sample, own.long_run, own.program)
    value, gradient, hessian = (part[0] for part in route.derivatives(point[None], root))
    assert_allclose([value, route.values(point[None], root)[0]], dense(point))
    assert_allclose(gradient, approx_fprime(point, dense, centered=True), rtol=1e-6)
    assert_allclose(hessian, approx_hess(point, dense), rtol=1e-5)


@pytest.mark.parametrize(
    "cov", [jg.Robust(), jg.HAC(lags=3), jg.Cluster(("firm", "year")), jg.EWC()]
)
def test_linear_derivatives_with_and_without_a_reduction(cov, rng):
    model = jg.iv(FORMULA, iv_frame(), cov=cov)
    reduced, point = model._linear.affine(model._long_run).reduced, rng.standard_normal(4)

    def value(at):
        return reduced.values(at[None])[0]

    for found in (
        reduced.derivatives(point),
        OnRows(model._linear, model._long_run).whitened_derivatives(point),
    ):
        assert_allclose(found[0], value(point))
        assert_allclose(found[1], approx_fprime(point, value, centered=True), rtol=1e-5, atol=1e-7)
        assert_allclose(found[2], approx_hess(point, value), rtol=1e-4, atol=1e-4)


def test_the_unrolled_criterion_equals_lapacks(rng):
    reduced, angles = reduce(rng.standard_normal((2, 6, 50)), LongRun(50)), np.linspace(0, 3, 500)
    plain = reduced.values(np.c_[np.sin(angles), np.cos(angles)])
    assert_allclose(circle_values(reduced.as_batch(), angles[None])[0], plain)


def test_the_certificate_finds_a_dip_that_the_scan_cannot_see():
    # The first moment gives Q = 4 except within 1e-5 of one angle, and the second a broad
    # well elsewhere.
    across, along = np.array([np.cos(0.7), -np.sin(0.7)]), np.array([np.sin(0.7), np.cos(0.7)])
    variance = np.zeros((2, 2, 2, 2))
    variance[:, :, 0, 0] = np.outer(across, across) + 1e-12 * np.outer(along, along)
    variance[:, :, 1, 1] = np.eye(2)
    reduced = Reduced(np.column_stack([2 * across, [1.0, 0.0]]), variance).as_batch()
    assert minimize_on_circle(reduced, None).value.min() > 3.9
    assert_allclose(
        minimize_on_circle(reduced, None, crossings).value.min(), np.sin(0.7) ** 2, atol=1e-3
    )


@pytest.mark.parametrize("spread", [1.0, 1e-4, 1e-9])
def test_orthonormalize_by_any_route(spread, rng):
    rows = rng.standard_normal(200) + spread * rng.standard_normal((10, 200))
    import jax.numpy as jnp

    for given in (rows, rows[None], jnp.asarray(rows), jnp.asarray(rows[:3])):
        basis, triangle = (
            np.asarray(part).reshape(part.shape[-2:]) for part in orthonormalize(given)
        )
        assert_allclose(basis @ basis.T, np.eye(len(basis)), atol=1e-11)
        assert_allclose(triangle.T @ basis, rows[: len(basis)], atol=1e-12)


def rosenbrock(points, _):
    from scipy.optimize import rosen, rosen_der, rosen_hess

    return tuple(np.array([f(x) for x in points]) for f in (rosen, rosen_der, rosen_hess))


def test_newton_respects_bounds_and_reports_failure():
    starts = np.array([[-1.2, 1.0], [np.nan, 0.0]])
    free = newton(rosenbrock, starts)
    assert_allclose(free.params[0], 1.0)
    assert free.status.tolist() == [0, 2]
    assert_allclose(newton(rosenbrock, starts[:1], upper=np.array([0.5, 9])).params[0], [0.5, 0.25])
    assert newton(rosenbrock, starts[:1], steps=3).status[0] == 1


@pytest.mark.parametrize(
    ("tested", "excess", "rank"), [(1, 3, 0.0), (1, 1, 5.0), (2, 9, 30.0), (1, 40, 1e4)]
)
def test_clr_pvalue_against_simulation(tested, excess, rank, rng):
    k, j = rng.chisquare(tested, 400_000), rng.chisquare(excess, 400_000)
    draws = (k + j - rank + np.sqrt((k + j + rank) ** 2 - 4 * rank * j)) / 2
    points = np.quantile(draws, [0.5, 0.95])
    assert_allclose(clr_pvalue(points, np.full(2, rank), tested, excess), [0.5, 0.05], atol=2.5e-3)
