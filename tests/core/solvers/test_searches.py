"""The searches and the distributions behind the tests."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import jaxgmm as jg
from jaxgmm.core.covariance import Rows
from jaxgmm.core.criteria.circle import circle_values, minimize_on_circle, scan_circle
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.distributions import clr_pvalue
from jaxgmm.core.solvers.newton import WarmStart, newton
from jaxgmm.core.solvers.quadratic import gain_of, held_step, step_within
from jaxgmm.core.solvers.roots import falling_root
from jaxgmm.core.solvers.solution import Derivatives

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def test_the_unrolled_criterion_equals_lapacks(rng):
    reduced = Reduction.of(rng.standard_normal((2, 6, 50)), jg.Robust().bind(Rows(50)))
    angles = np.linspace(0, 3, 500)
    plain = reduced.values(np.c_[np.sin(angles), np.cos(angles)])
    assert_allclose(circle_values(reduced.as_batch(), angles[None])[0], plain)


def test_the_certificate_finds_a_dip_that_the_scan_cannot_see():
    # The first moment gives Q = 4 except within 1e-5 of one angle, and the second a broad
    # well elsewhere.
    across, along = np.array([np.cos(0.7), -np.sin(0.7)]), np.array([np.sin(0.7), np.cos(0.7)])
    variance = np.zeros((2, 2, 2, 2))
    variance[:, :, 0, 0] = np.outer(across, across) + 1e-12 * np.outer(along, along)
    variance[:, :, 1, 1] = np.eye(2)
    reduced = Reduction(np.column_stack([2 * across, [1.0, 0.0]]), variance).as_batch()
    assert scan_circle(reduced, None).value.min() > 3.9
    assert_allclose(minimize_on_circle(reduced, None).value.min(), np.sin(0.7) ** 2, atol=1e-3)


def rosenbrock(points, _):
    from scipy.optimize import rosen, rosen_der, rosen_hess

    return Derivatives(*(np.array([f(x) for x in points]) for f in (rosen, rosen_der, rosen_hess)))


def test_a_warm_start_reaches_the_same_minimum_in_fewer_steps(rng):
    factor = rng.normal(size=(4, 4))
    lacking = factor @ factor.T
    calls = []

    def descend(centre, warm):
        def objective(points, rows):
            calls[-1] += 1
            gap = points - centre
            gradient = gap @ (np.eye(4) + lacking)
            return Derivatives(100 + (gap * gradient).sum(1) / 2, gradient, np.eye(4)[None])

        calls.append(0)
        return newton(objective, np.zeros((1, 4)), learns=True, warm=warm).params[0]

    warm = WarmStart(np.zeros((1, 4, 4)))
    first, second = rng.normal(size=(2, 4)) / 3
    with np.errstate(all="ignore"):
        descend(first, warm)
        assert_allclose([descend(second, warm), descend(second, None)], [second] * 2, atol=1e-6)
    assert calls[1] < calls[2]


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


@pytest.mark.parametrize("size", [1, 2, 4])
def test_steps_on_quadratic_models_are_those_of_least_squares(size):
    rng = np.random.default_rng(size)
    slopes, residuals = rng.normal(size=(50, 8, size)), rng.normal(size=(50, 8))
    curvature = np.einsum("bdi,bdj->ijb", slopes, slopes)
    gradient = np.einsum("bdi,bd->ib", slopes, residuals)
    free = held_step(curvature, gradient, np.zeros(gradient.shape, bool), gradient)
    assert_allclose(free.T, -(np.linalg.pinv(slopes) @ residuals[..., None])[..., 0])

    limit = np.full(gradient.shape, 0.3)
    pairs = zip(slopes, -residuals, strict=True)
    least = [2 * optimize.lsq_linear(*pair, (-0.3, 0.3), "bvls").cost for pair in pairs]
    gains = gain_of(curvature, gradient, step_within(curvature, gradient, -limit, limit))
    left = (residuals**2).sum(1) - gains - least
    # A few rounds of holding entries find most of the minima, and never pass one.
    assert left.min() > -1e-12 and np.mean(left < 1e-12) > 0.9


@pytest.mark.parametrize(("high", "root"), [(30.0, stats.chi2.isf(0.05, 1)), (2.0, 2.0)])
def test_a_falling_function_is_followed_to_its_zero_or_its_end(high, root):
    def excess(statistic):
        return np.log(stats.chi2.sf(statistic, 1) / 0.05)

    assert falling_root(excess, np.array(high), 8) == pytest.approx(root)
