"""Every form of the criterion, against a dense formula and finite differences of it."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import bartlett, implementations, iv_frame, on_jax, on_numpy, same, simplex
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime, approx_hess

import jaxgmm as jg
from jaxgmm.core.api.inputs import Options, problem_of
from jaxgmm.core.covariance import Rows
from jaxgmm.core.criteria import linear
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.evaluators import Compiled, Evaluator, InTrace, OnDevice, Sampled
from jaxgmm.core.criteria.interface import Criterion, grouped_moments
from jaxgmm.core.criteria.stepwise import Stepwise
from jaxgmm.core.estimators.corrections import Windmeijer
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.estimators.likelihood import Reweighting
from jaxgmm.core.estimators.methods import ESTIMATORS, Estimator
from jaxgmm.core.estimators.problem import Problem
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.linear.equation import Equation

pytestmark = pytest.mark.usefixtures("strict")

N = 200
FRAME = iv_frame(N)
Y = (FRAME.y - 1 - FRAME.w).to_numpy()
X = FRAME[["x", "v"]].to_numpy()
# Orthonormal, so that the linear forms' own basis is the same.
Z = Equation(FRAME[["z0", "z1", "z2", "z3", "y"]].to_numpy().T, 0, 4).linear.instruments.T
CENTRING = np.eye(N) - 1 / N
HAC = jg.HAC(lags=3, center=True), CENTRING @ bartlett(N, 3) @ CENTRING
CLUSTER = jg.Cluster(FRAME.firm.to_numpy()), same(FRAME.firm)
POINT = np.array([0.8, 0.2])
ROOT = np.random.default_rng(1).standard_normal((4, 4))


def straight(theta, xp):
    return theta


def curved(theta, xp):
    return xp.stack([theta[0] + theta[1] ** 2 / 4, xp.sinh(theta[1])])


def paired(theta, xp):
    """Two equations of two moments, each with one of the coefficients free."""
    return xp.repeat(xp.array([[theta[0], 1.0], [0.3, theta[1]]]), 2, 1)


class Case(NamedTuple):
    build: Callable  # from the start
    link: Callable
    variance: Callable  # of the scores, from the residual
    run: Callable = on_numpy

    def residual(self, theta):
        return (Y - (X @ self.link(theta, np)).T).T

    def total(self, theta):
        return scores(self.residual(theta)).sum(0)

    def q(self, theta, root=None):
        total = self.total(theta)
        if root is not None:
            return ((root @ total) ** 2).sum()
        return total @ np.linalg.solve(self.variance(self.residual(theta)), total)

    def ask(self, question, *arrays):
        """question(criterion, *arrays), traced if this form is."""
        return self.run(
            lambda start, *rest: question(self.build(start), *rest), np.zeros(2), *arrays
        )


def scores(residual):
    return Z * residual.reshape(N, -1)


def by_kernel(kernel):
    return lambda e: scores(e).T @ kernel @ scores(e)


@functools.cache
def traced_problem(link):
    def moments(theta, row):
        return (row["y"] - row["x"] @ link(theta["b"], jnp)) * row["z"]

    data = {"y": Y, "x": X, "z": Z}
    return problem_of(
        moments, data, {"b": np.zeros(2)}, Options(HAC[0], None, False, None, "global", None)
    )[1]


def general(evaluator, link):
    def build(start):
        given = traced_problem(link)
        own = evaluator.of(given.evaluator.program, given.evaluator.form.sample, N)
        problem = Problem(own, given.rows, given.cov, start, given.bounds)
        return problem.criterion(problem.long_run_at(start))

    return Case(build, link, by_kernel(HAC[1]), on_jax if evaluator is InTrace else on_numpy)


def moments():
    return Equation(np.c_[Z, X, Y].T, 0, 4).linear


def with_controls(kind, cov, kernel):
    def build(start):
        long_run = cov.bind(Rows(N, clusters=tuple(cov.ways)))
        form = linear.reduce_linear(moments(), long_run)
        profiled = ProfiledCriterion(Estimation(Affine(form, moments(), long_run)))
        return kind(moments(), long_run, lambda: form, lambda: profiled.minima)

    return Case(build, straight, by_kernel(kernel))


def on_clusters(kind, *more):
    def build(start):
        long_run = CLUSTER[0].bind(Rows(N, clusters=tuple(CLUSTER[0].ways)))
        return kind(moments(), long_run, lambda: linear.reduce_linear(moments(), long_run), *more)

    return Case(build, straight, by_kernel(CLUSTER[1]))


SEPARABLE = jg.Homoskedastic().bind(Rows(N))
CASES = {
    "affine": general(Compiled, straight),
    "affine, traced": general(InTrace, straight),
    "system": general(Compiled, paired),
    "compiled": general(Compiled, curved),
    "sampled": general(Sampled, curved),
    "nonlinear, traced": general(InTrace, curved),
    "linear": on_clusters(linear.LinearCriterion),
    "pseudo-inverse": on_clusters(linear.PseudoInverseCriterion, ROOT),
    "with controls": with_controls(linear.WithControls, *HAC),
    "with controls on rows": with_controls(linear.WithControlsOnRows, *HAC),
    "with controls on clustered rows": with_controls(linear.WithControlsOnRows, *CLUSTER),
    "classical": Case(
        lambda _: linear.ClassicalCriterion(moments(), SEPARABLE, N - 4),
        straight,
        lambda e: (e @ e - e @ Z @ Z.T @ e) / (N - 4) * np.eye(4),
    ),
}
every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def test_every_implementation_is_here():
    built = [case.build(np.zeros(2)) for case in CASES.values()]
    # `Stepwise` has no derivatives to compare, and a file of its own.
    assert {*map(type, built), Stepwise} == implementations(Criterion)
    assert {InTrace, Compiled, Sampled, OnDevice} == implementations(Evaluator)
    # The last two need the rows, and have files of their own in tests/models.
    assert {*map(type, ESTIMATORS.values()), Reweighting, Windmeijer} == implementations(Estimator)


@every_case
@pytest.mark.parametrize("root", [None, ROOT], ids=["updated", "weighted"])
def test_values_and_derivatives(case, root):
    def dense(theta):
        return case.q(theta, root)

    def question(form, point):
        return form.derivatives(point[None], root), form.values(point[None])

    (value, gradient, hessian), q = case.ask(question, POINT)
    chex.assert_shape([value, gradient, hessian, q], [(1,), (1, 2), (1, 2, 2), (1,)])
    assert_allclose([value[0], q[0]], [dense(POINT), case.q(POINT)])
    assert_allclose(gradient[0], approx_fprime(POINT, dense, centered=True), rtol=1e-6)
    # Nonlinear moments give the Hessian of the affine ones that are tangent to them.
    slopes = approx_fprime(POINT, lambda at: case.link(at, np).ravel(), centered=True)

    def tangent(theta, xp):
        level = case.link(POINT, np)
        return level + (slopes @ (theta - POINT)).reshape(level.shape)

    flat = case._replace(link=tangent)
    assert_allclose(hessian[0], approx_hess(POINT, lambda at: flat.q(at, root)), rtol=1e-5)
    assert_allclose(case.build(np.zeros(2)).objective(root)(jnp.asarray(POINT)), dense(POINT))


@every_case
def test_the_linearization_equals_finite_differences(case):
    total, jacobian, variance = case.ask(lambda form, point: form.linearized(point), POINT)
    assert_allclose(total, case.total(POINT))
    assert_allclose(jacobian, approx_fprime(POINT, case.total, centered=True), rtol=1e-6)
    assert_allclose(variance, case.variance(case.residual(POINT)), atol=1e-12)


@every_case
def test_the_rows_are_the_moments_and_their_derivatives(case):
    found = case.ask(lambda form, point: grouped_moments(form, point, block=1), POINT)
    assert_allclose(found.moments.T, scores(case.residual(POINT)), atol=1e-12)
    jacobian = approx_fprime(POINT, case.total, centered=True)
    assert_allclose(found.jacobian.sum(-1).T, jacobian, rtol=1e-6, atol=1e-9)


@every_case
def test_the_tangent_has_the_moments_first_and_spans_their_derivatives(case):
    total, variance = case.ask(lambda form, point: form.tangent(point[None]), POINT)
    chex.assert_shape([total, variance], [(1, 3, 4), (1, 3, 3, 4, 4)])
    assert_allclose(total[0, 0] @ np.linalg.solve(variance[0, 0, 0], total[0, 0]), case.q(POINT))
    if case.link is paired:  # it recombines the moments; test_systems compares its statistics
        return
    jacobian = approx_fprime(POINT, case.total, centered=True)
    assert_allclose(total[0].T @ np.linalg.lstsq(total[0].T, jacobian)[0], jacobian, atol=1e-7)


@pytest.mark.parametrize(
    "case",
    [
        pytest.param(case, id=name, marks=[pytest.mark.slow] if case.run is on_jax else [])
        for name, case in CASES.items()
    ],
)
def test_minima_equal_a_simplex_search(case):
    def question(form, point):
        estimation = Estimation(form)
        profile = form.profile(point[None], np.array([1]), estimation).take(0)
        return form.weighted(ROOT, form.start).least(), estimation.lowest(), profile

    weighted, cue, profile = case.ask(question, POINT)
    assert_allclose(weighted.params, simplex(lambda at: case.q(at, ROOT), POINT).x, atol=1e-6)
    assert_allclose(cue.params, simplex(case.q, POINT).x, atol=1e-6)
    assert_allclose(cue.value, case.q(np.asarray(cue.params)))
    nuisance = simplex(lambda at: case.q(np.array([POINT[0], at[0]])), POINT[1:])
    assert_allclose([*profile.params, profile.value], [POINT[0], *nuisance.x, nuisance.fun], 1e-5)
    assert weighted.status == cue.status == profile.status == 0


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.run is on_numpy])
@pytest.mark.parametrize("estimator", ESTIMATORS.values(), ids=ESTIMATORS)
def test_each_estimate_is_the_minimum_under_its_final_weight(estimator, name):
    case = CASES[name]
    estimation = Estimation(case.build(np.zeros(2)))
    found = estimator.estimate(estimation)
    root = estimator.final_root(estimation, found.params)
    assert_allclose(found.params, simplex(lambda at: case.q(at, root), POINT).x, atol=1e-6)
    jacobian = approx_fprime(found.params, case.total, centered=True)
    assert_allclose(found.bread @ jacobian, np.eye(2), atol=1e-6)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case.run is on_numpy])
def test_an_axis_is_a_smooth_change_of_variable(name):
    criterion = CASES[name].build(np.zeros(2))
    axis = criterion.axis(0, Estimation(criterion))
    u = axis.coordinate(np.array([0.5, 1.5]))
    assert_allclose(axis.value(u), [0.5, 1.5])
    assert_allclose((axis.value(u + 1e-7) - axis.value(u - 1e-7)) / 2e-7, axis.stretch(u), 1e-6)
    scan = axis.scan(1.0, 0.1)
    assert_allclose([np.nanmin(scan), np.nanmax(scan)], axis.ends)


@every_case
def test_the_tangents_covariances_with_their_own_point_are_their_own(case):
    points = POINT + np.random.default_rng(0).normal(size=(3, 2)) / 10

    def question(form, point):
        tangents, covariances = form.process(point, form.everything, Estimation(form)).tangents(
            points
        )
        return tangents.own, covariances(points)

    own, cross = case.ask(question, POINT)
    assert_allclose(np.einsum("pkdpe->pkde", cross), own, atol=1e-10)
