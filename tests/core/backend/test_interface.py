"""Each primitive, on both backends, against NumPy's and SciPy's own."""

import chex
import jax
import numpy as np
import pytest
import scipy.fft
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose

from jaxgmm.core.backend import backend_of, linalg, with_entries

pytestmark = pytest.mark.usefixtures("strict")


def covariances(rng, size):
    series = rng.standard_normal((3, size, 40))
    return series @ series.swapaxes(1, 2)


@pytest.mark.parametrize("terms", [0, 2, 5, 300])
def test_products_equal_matmul(run, terms, rng):
    left = rng.standard_normal((2, 3, terms))
    right = rng.standard_normal((2, terms, 4))
    assert_allclose(run(linalg.product, left, right), left @ right, atol=1e-12)


@pytest.mark.parametrize("size", [1, 4, 11])
def test_inverses_and_quadratic_forms(run, size, rng):
    matrices = covariances(rng, size)
    vectors = rng.standard_normal((3, size))
    root = np.asarray(run(linalg.inverse_root, matrices))
    assert_allclose(root.swapaxes(1, 2) @ root, np.linalg.inv(matrices), atol=1e-12)
    expected = np.einsum("bi,bij,bj->b", vectors, np.linalg.inv(matrices), vectors)
    assert_allclose(run(linalg.quadratic_form, matrices, vectors), expected)

    def unrolled(matrices, vectors):
        return linalg.unrolled_quadratic_form(
            lambda i, j: matrices.transpose(1, 2, 0)[i, j], lambda i: vectors.T[i], size
        )

    assert_allclose(run(unrolled, matrices, vectors), expected)


@pytest.mark.parametrize("bad", [np.ones((2, 2)), np.array([[1.0, 2], [2, 1]])])
@pytest.mark.parametrize("good", [1, 40])
def test_one_bad_matrix_spoils_only_itself(run, bad, good):
    matrices = np.array([*[np.eye(2)] * good, bad])
    found = run(linalg.quadratic_form, matrices, np.ones((good + 1, 2)))
    assert_allclose(found, [*[2] * good, np.nan])


@pytest.mark.parametrize("batch", [(), (3,), (33,), (6, 7)])
@pytest.mark.parametrize(("count", "span"), [(1, 7), (4, 53), (9, 20)])
def test_a_batch_of_any_width(run, batch, count, span, rng):
    left, right = rng.standard_normal((2, *batch, count, span))

    def primitives(left, right):
        backend = backend_of(left)
        sums = backend.sums(left)
        form = linalg.quadratic_form(backend.inner_products(left, left), sums)
        return sums, backend.inner_products(left, right), form

    basis = np.linalg.qr(left.swapaxes(-1, -2))[0]
    expected = left.sum(-1), left @ right.swapaxes(-1, -2), (basis.sum(-2) ** 2).sum(-1)
    chex.assert_trees_all_close(run(primitives, left, right), expected, rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("batch", [(), (2,)])
@pytest.mark.parametrize("count", [3, 10])
@pytest.mark.parametrize("spread", [1.0, 1e-4, 1e-9])
def test_orthonormal_rows_span_the_given_ones(run, spread, count, batch, rng):
    rows = rng.standard_normal(200) + spread * rng.standard_normal((*batch, count, 200))
    basis, triangle = map(np.asarray, run(linalg.orthonormalize, rows))
    chex.assert_shape([basis, triangle], [rows.shape, (*batch, count, count)])
    assert_allclose(basis @ basis.swapaxes(-1, -2) - np.eye(count), 0, atol=1e-11)
    assert_allclose(triangle.swapaxes(-1, -2) @ basis, rows, atol=1e-12)


@pytest.mark.parametrize("count", [3, 10])
def test_least_squares_gives_a_dependent_row_no_coefficient(run, count, rng):
    rows = rng.standard_normal((2, count, 50))
    rows[:, -1] = rows[:, 0] - rows[:, 1]
    found, _ = run(linalg.least_squares_map, rows)
    assert_allclose(found[:, :-1], np.linalg.pinv(rows[:, :-1]).swapaxes(1, 2), atol=1e-12)
    assert_allclose(found[:, -1], 0)


def test_a_pseudo_inverse_ignores_units(run, rng):
    units = np.array([1e-9, 1.0, 1e9])
    matrix = covariances(rng, 3)[0]
    found = run(lambda m: linalg.pseudo_inverse(m, 1e-13), matrix * np.outer(units, units))
    assert_allclose(found, np.linalg.inv(matrix) / np.outer(units, units))


@pytest.mark.parametrize("width", [1, 7, 23])
def test_moving_sums_and_minima_equal_sliding_windows(run, width, rng):
    series = rng.standard_normal((2, 1500))
    sums = sliding_window_view(np.pad(series, [(0, 0), (width - 1,) * 2]), width, -1).sum(-1)

    def primitives(x):
        backend = backend_of(x)
        return {
            "sums": backend.moving_sums(backend.pad(x, width - 1, width - 1), width),
            "gram": backend.window_gram(lambda at: x[:, at], 1500, width),
            "minimum": backend.moving_minimum(x),
        }

    minimum = sliding_window_view(series, 3, -1).min(-1)
    expected = {"sums": sums, "gram": sums @ sums.T / width, "minimum": minimum}
    chex.assert_trees_all_close(run(primitives, series), expected, rtol=1e-10, atol=1e-12)


def test_moving_sums_of_many_long_series(run, rng):
    series = rng.standard_normal((3, 47, 1500))
    sums = run(lambda x: backend_of(x).moving_sums(x, 23), series)
    assert_allclose(sums, sliding_window_view(series, 23, -1).sum(-1), atol=1e-12)


def test_the_cosine_transform_has_its_inverse(run, rng):
    series = rng.standard_normal((2, 31))
    projections = run(lambda x: backend_of(x).cosine_transform(x), series)
    assert_allclose(projections, scipy.fft.dct(series, norm="ortho"))
    assert_allclose(run(lambda x: backend_of(x).inverse_cosine_transform(x), projections), series)


@pytest.mark.parametrize("labels", [[0, 0, 2, 2, 2, 5], [5, 0, 2, 0, 2, 2], [-7, 900, 3, -7, 3, 3]])
def test_group_sums_equal_dense_ones(run, labels, rng):
    series = rng.standard_normal((2, 6))

    def sums(x, labels):
        backend = backend_of(x)
        return backend.group_sums(x, *backend.encode(labels))[:, :3]

    dummies = np.equal.outer(labels, np.unique(labels))
    assert_allclose(run(sums, series, np.array(labels)), series @ dummies)


def test_loops_and_places(run):
    def doubled(x):
        backend = backend_of(x)
        end = backend.while_loop(lambda x: x.max() < 20, lambda x: 2 * x, x)
        return with_entries(end, np.array([1]), x[:1])

    assert_allclose(run(doubled, np.array([1.0, 2.0, 3.0])), [8, 1, 24])


def test_a_trace_knows_nothing():
    def answers(x):
        backend = backend_of(x)
        return backend.surely(x > 0), backend.possibly(x < 0)

    assert answers(np.ones(())) == (True, False)
    assert jax.jit(answers)(1.0) == (False, True)
