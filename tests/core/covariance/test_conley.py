"""Conley's covariance, against a dense matrix of haversine distances."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate, criterion, residualize
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg
from jaxgmm.core.covariance import Rows, conley
from jaxgmm.core.covariance.interface import smoothed


def distances(lat, lon):
    north, east = np.radians([lat, lon])
    halves = [np.sin(np.subtract.outer(angle, angle) / 2) ** 2 for angle in (north, east)]
    across = np.outer(np.cos(north), np.cos(north))
    return 2 * 6371 * np.arcsin(np.sqrt(np.minimum(halves[0] + across * halves[1], 1)))


def weights(lat, lon, km, kernel="uniform"):
    apart = distances(lat, lon)
    return (apart <= km) * (1 - apart / km if kernel == "bartlett" else 1.0)


def places(kind, rng, n=700):
    """Latitudes, longitudes and a distance."""
    u, v = rng.random((2, n))
    if kind == "cities":
        city = rng.integers(9, size=n)
        return 40 + city % 3 + u**4, city // 3 + v**4, 30
    return {
        "country": (30 + 10 * u, -100 + 10 * v, 100),
        "date line": (10 * u, (175 + 10 * v + 180) % 360 - 180, 150),
        "pole": (90 - 3 * u, 360 * v, 80),
        "globe": (180 * u - 90, 360 * v - 180, 6000),
        "street": (50 + u / 1e3, 8 + v / 1e3, 0.01),
        "repeated": (np.round(10 * u), np.round(10 * v), 160),
    }[kind]


@pytest.mark.parametrize("kernel", ["uniform", "bartlett"])
@pytest.mark.parametrize(
    "kind", ["country", "date line", "pole", "globe", "street", "repeated", "cities"]
)
def test_the_kernel_is_the_dense_one(kind, kernel, rng):
    lat, lon, km = places(kind, rng)
    long_run = jg.Conley(lat, lon, km=km, kernel=kernel).bind(Rows(len(lat), numbers=(lat, lon)))
    dense = weights(lat, lon, km, kernel)
    series = rng.standard_normal((2, len(lat)))
    assert_allclose(smoothed(long_run, series), series @ dense, atol=1e-6)
    assert long_run.pieces == approx(len(lat) ** 2 / dense.sum())


def test_the_repair_weights_pairs_by_their_common_neighbours(rng):
    lat, lon, km = places("country", rng)
    long_run = jg.Conley(lat, lon, km=km).bind(Rows(len(lat), numbers=(lat, lon))).fallback()
    near = weights(lat, lon, km)
    near /= np.sqrt(near.sum(1, keepdims=True))
    series = rng.standard_normal((2, len(lat)))
    assert_allclose(long_run.variance(series), series @ near @ near.T @ series.T)
    assert_allclose(smoothed(long_run, series), series @ near @ near.T, atol=1e-10)


def spatial_frame(rng, n=600, side=12.0, strength=1.0):
    """Everything is a sum over sources within 40 km, and so is independent beyond 80."""
    lat, lon = side * rng.random((2, n))
    near = weights(lat, lon, 40)
    z, z2, w, u, v = rng.standard_normal((5, n)) @ near / np.sqrt(near.sum(0))
    x = strength * (z + z2) + 0.7 * u + v
    return pd.DataFrame({"lat": lat, "lon": lon, "z": z, "z2": z2, "w": w, "x": x, "y": x + w + u})


COV = jg.Conley("lat", "lon", km=80)


def test_iv_and_gmm_follow_the_dense_formulas(rng):
    frame = spatial_frame(rng).sample(frac=1, random_state=0)
    frame.iloc[3, -1] = np.nan
    model = jg.iv("y ~ w + [x ~ z + z2]", frame, cov=COV)
    frame = frame.dropna()
    kernel = weights(frame.lat, frame.lon, 80)
    y, x, *z = residualize(frame[["y", "x", "z", "z2"]], frame[["w"]].assign(one=1)).T
    fitted = x - residualize(x, np.transpose(z))
    scores = fitted * (y - x * (fitted @ y) / (fitted @ x)) / (fitted @ x)
    fit = pickle.loads(pickle.dumps(model.fit("2sls")))
    assert fit.std_errors["x"] == approx((scores @ kernel @ scores) ** 0.5)
    assert fit.wald(lambda theta: theta["x"]).pvalue == approx(fit.pvalues["x"])
    for end in model.confidence_set("x").intervals[0]:
        assert criterion((z * (y - end * x)).T, kernel) == approx(5.991464547)

    def moments(theta, row):
        error = row["y"] - row["w"] - jnp.exp(theta["b"]) * row["x"]
        return error * jnp.array([row["z"], row["z2"]])

    gmm = jg.GMM(moments, frame, {"b": 0.1}, cov=COV, bounds={"b": (-1, 1)})
    at_zero = frame[["z", "z2"]].to_numpy() * (frame.y - frame.w - frame.x).to_numpy()[:, None]
    assert gmm.test({"b": 0.0}).statistic == approx(criterion(at_zero, kernel))
    assert gmm.fit().params["b"] in gmm.confidence_sets()["b"]


def test_an_indefinite_matrix_is_repaired_with_a_warning():
    lon = np.arange(200) / 2
    frame = {"y": np.cos(np.pi * np.arange(200)), "lat": 0 * lon, "lon": lon}
    with pytest.warns(jg.EstimationWarning, match="not positive definite.*share of neighbours"):
        fit = jg.iv("y ~ 1", frame, cov=COV).fit()
    near = weights(0 * lon, lon, 80)
    sums = (frame["y"] / np.sqrt(near.sum(0))) @ near
    assert fit.std_errors.iloc[0] == approx(np.linalg.norm(sums) / 200)


def test_few_regions_get_a_warning(rng):
    with pytest.warns(jg.EstimationWarning, match="only about .* independent regions"):
        jg.iv("y ~ 1", spatial_frame(rng, side=4), cov=COV).fit()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lat": lambda f: f.lat + 100}, "latitude lies between -90 and 90"),
        ({"lon": lambda f: f.lon.mask(f.index == 2, -999)}, "longitude lies between.*-999"),
        ({"lat": lambda f: f.lat.mask(f.index == 2)}, "needs 'lat'.*row 2"),
        ({"lat": lambda f: f.lat / 99, "lon": lambda f: f.lon / 99}, "All rows are within 80 km"),
    ],
)
def test_bad_coordinates_are_named(change, message, rng):
    with pytest.raises(jg.InputError, match=message):
        jg.iv("y ~ w", spatial_frame(rng, 50).assign(**change), cov=COV).fit()


@pytest.mark.parametrize("options", [{"km": 0}, {"km": "far"}, {"km": 50, "kernel": "parzen"}])
def test_bad_options_are_refused(options):
    with pytest.raises(jg.InputError, match=r"km must be|kernel"):
        jg.Conley("lat", "lon", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
def test_the_size_of_the_ar_test_with_irrelevant_instruments(rng):
    models = (
        jg.iv("y ~ w + [x ~ z + z2]", spatial_frame(rng, strength=0), cov=COV) for _ in range(400)
    )
    assert_rate([model.test({"x": 1.0}).pvalue < 0.05 for model in models], 0.05)


def test_a_sample_of_tiles_counts_the_regions(rng, monkeypatch):
    lat, lon, km = places("cities", rng, 3000)
    monkeypatch.setattr(conley, "_SAMPLED_TILES", 32)
    long_run = jg.Conley(lat, lon, km=km).bind(Rows(len(lat), numbers=(lat, lon)))
    assert long_run.pieces == approx(len(lat) ** 2 / weights(lat, lon, km).sum(), rel=0.1)


def test_effects_within_a_place_cost_nothing_as_within_a_cluster(rng):
    place = np.repeat(np.arange(100), 2)
    x, y = rng.standard_normal((2, 200))
    frame = {"place": place, "lat": place / 10, "lon": 0 * x, "x": x, "y": y}
    covs = jg.Conley("lat", "lon", km=1), jg.Cluster("place")
    errors = [jg.iv("y ~ x", frame, absorb="place", cov=cov).fit().std_errors for cov in covs]
    assert_allclose(*errors)


def test_a_switchback_is_redrawn_as_under_the_same_weights_by_cluster(rng):
    town = np.arange(200) % 40
    frame = {"y": rng.normal(size=200), "z": rng.integers(2, size=200), "lon": 4.0 * town}
    frame |= {"lat": 0.0 * town, "town": town}
    by_distance, by_town = (
        jg.switchback(frame, "y", "z", lags=0, probability=0.5, cov=cov).randomization_test(reps=99)
        for cov in (COV, jg.Cluster("town"))
    )
    assert by_distance.statistic == approx(by_town.statistic)
    assert by_distance.pvalue == by_town.pvalue
