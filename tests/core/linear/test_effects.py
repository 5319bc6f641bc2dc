"""Fixed effects, against dummies."""

import numpy as np
import pytest
from helpers import residualize
from numpy.testing import assert_allclose

from jaxgmm.core.linear.effects import Effects, singletons

ROWS = np.arange(600)
FACTORS = {
    "one": [ROWS % 7 * 3],
    "a chain of overlaps": [ROWS // 4, (ROWS + 2) // 4],
    "two islands": [ROWS // 30, ROWS % 3 + 3 * (ROWS >= 300)],
    "nested": [ROWS // 10, ROWS // 100],
    "three": [ROWS % 50, ROWS**2 % 11, ROWS // 70],
}


@pytest.mark.parametrize("factors", FACTORS.values(), ids=FACTORS)
def test_absorbed_effects_equal_dummies(factors, rng):
    series = rng.standard_normal((3, 600)) * [[1], [1e9], [0]] + factors[-1]
    dummies = np.hstack([codes[:, None] == np.unique(codes) for codes in factors])
    effects = Effects(factors)
    assert_allclose(
        effects.remove(series.copy()) / [[1], [1e9], [1]],
        residualize(series.T, dummies).T / [[1], [1e9], [1]],
        atol=1e-9,
    )
    assert effects.rank == np.linalg.matrix_rank(dummies)


def test_singletons_cascade():
    assert singletons([np.array([0, 1, 1, 2, 2]), np.array([0, 0, 1, 1, 1])]).tolist() == [
        True,
        True,
        True,
        False,
        False,
    ]
