"""Every entry point repairs an indefinite two-way matrix by the same rule."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import same
from pytest import approx

import jaxgmm as jg
from jaxgmm.core.covariance import Rows, needs_fallback

COV = jg.Cluster(("a", "b"))
START = {"mean": 0.0}


def board(checkered):
    """Scores that cancel along each row and column of a chessboard leave the subtracted term."""
    frame = pd.DataFrame(np.indices((8, 8)).reshape(2, -1).T, columns=["a", "b"])
    return frame.assign(y=checkered * (-1.0) ** (frame.a + frame.b) + frame.a / 100 + frame.b / 50)


def kernel(frame, repaired):
    return same(frame.a) + same(frame.b) - (0 if repaired else np.eye(len(frame)))


def moments(theta, row):
    return row["y"] - theta["mean"]


@pytest.mark.slow
def test_core_decides_for_each_sample_of_a_batch(x64):
    frames = [board(1.0), board(0.0)]
    labels = {name: frames[0][name].to_numpy() for name in "ab"}

    def results(y):
        data = labels | {"y": y}
        fit = jg.core.fit(moments, data, START, cov=COV, method="twostep")
        test = jg.core.test(moments, data, START, {"mean": 0.2}, cov=COV)
        return fit.cov[0, 0], (fit.status, test.statistic)

    run = jax.jit(jax.vmap(jax.value_and_grad(results, has_aux=True)))
    (variance, (status, statistic)), slope = run(np.array([frame.y for frame in frames]))
    assert not status.any()
    for k, (frame, repaired) in enumerate(zip(frames, (True, False), strict=True)):
        weights = kernel(frame, repaired)
        error = (frame.y - frame.y.mean()).to_numpy()
        assert variance[k] == approx(error @ weights @ error / 64**2)
        assert slope[k] == approx(2 * (np.eye(64) - 1 / 64) @ weights @ error / 64**2)
        error = frame.y.to_numpy() - 0.2
        assert statistic[k] == approx(error.sum() ** 2 / (error @ weights @ error))


@pytest.mark.parametrize("affine", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_the_model_class_agrees_with_core(affine):
    frame = board(1.0)
    model = jg.GMM(moments, frame, START, cov=COV, affine=affine)
    with pytest.warns(jg.EstimationWarning, match="not positive definite at some values"):
        statistic = model.test({"mean": 0.2}).statistic
    found = jg.core.test(moments, frame, START, {"mean": 0.2}, cov=COV, affine=affine)
    assert found.statistic == approx(statistic)


def test_a_randomization_test_uses_the_repaired_statistic(rng):
    frame = board(1.0).assign(on=rng.integers(2, size=64))
    frame["y"] *= 2 * frame.on - 1
    with pytest.warns(jg.EstimationWarning, match="not positive definite"):
        effects = jg.switchback(frame, "y", "on", lags=0, probability=0.5, cov=COV)
    assert effects.randomization_test(reps=9).statistic == approx(effects.joint_test().statistic)


@pytest.mark.parametrize(
    ("matrix", "expected"),
    [
        ([[1, 2], [2, 1]], True),
        ([[1, 1], [1, 1]], False),
        ([[1, 0], [0, 0]], False),
        ([[np.inf, 0], [0, np.nan]], False),
    ],
)
def test_only_a_negative_eigenvalue_calls_for_it(matrix, expected):
    long_run = COV.bind(Rows(4, clusters=(np.arange(4) % 2, np.arange(4) // 2)))
    with np.errstate(all="ignore"):
        assert needs_fallback(long_run, lambda: np.array(matrix, float)) == expected
