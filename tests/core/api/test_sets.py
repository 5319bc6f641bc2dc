"""`core.confidence_set` against the model classes, and its derivatives against differences."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import count_frame, exponential
from numpy.testing import assert_allclose

import jaxgmm as jg

START = {"b": 0.0, "g": 0.0}
slow = pytest.mark.slow
pytestmark = [
    pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning"),
    pytest.mark.usefixtures("x64"),
]


def linear(theta, row):
    return row["z"] * (row["y"] - theta["b"] * row["x"] - theta["g"] * row["w"])


def draw(key, strength, taint=0.0):
    z, (u, v, e) = jnp.split(jax.random.normal(key, (7, 150)), [4])
    x = strength * z[0] + 0.7 * u + v
    return {"y": u + taint * z[3], "x": x, "w": 0.5 * z[1] + 0.3 * u + e, "z": z.T}


def sample(strength=0.6):
    return jax.tree.map(np.asarray, draw(jax.random.key(1), strength))


def assert_same(found, model, tolerance=1e-6, **options):
    expected = np.reshape(model.confidence_set("b", **options).intervals, (-1, 2))
    assert found.count == len(expected)
    assert_allclose(found.intervals[: len(expected)], expected, tolerance, tolerance)
    assert np.isnan(found.intervals[len(expected) :]).all()


@slow
def test_a_batch_of_strong_weak_and_empty_sets_equals_the_models():
    keys = jax.random.split(jax.random.key(0), 24)
    samples = jax.vmap(draw)(
        keys, jnp.tile(jnp.linspace(0, 0.8, 12), 2), jnp.repeat(jnp.array([0, 0.6]), 12)
    )
    found = jax.jit(jax.vmap(lambda data: jg.core.confidence_set(linear, data, START, "b")))(
        samples
    )
    assert not found.status.any() and {0, 1, 2} <= set(found.count.tolist())
    for k in range(len(keys)):
        own, data = jax.tree.map(lambda part, k=k: np.asarray(part[k]), (found, samples))
        assert_same(own, jg.GMM(linear, data, START))


def wave(theta, row):
    return row["y"] - jnp.sin(theta["b"])


@slow
def test_many_pieces_and_too_little_room():
    data = {"y": np.random.default_rng(0).normal(0.3, 1, 400)}
    options = {"bounds": {"b": (-9.0, 9.0)}}
    model = jg.GMM(wave, data, {"b": 0.0}, **options)
    found = jg.core.confidence_set(wave, data, {"b": 0.0}, "b", pieces=8, **options)
    assert found.count >= 5 and found.status == 0
    assert_same(found, model)
    cramped = jg.core.confidence_set(wave, data, {"b": 0.0}, "b", pieces=2, **options)
    assert cramped.status == 6 and cramped.count == found.count
    assert_allclose(cramped.intervals, found.intervals[:2])


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"cov": jg.HAC(small=True)},
        {"cov": jg.Cluster(np.arange(150) // 5, small=True), "critical": "projection"},
        {"bounds": {"b": (-0.1, None), "g": (0.0, 1.0)}},
        {"critical": "conditional", "level": 0.9},
    ],
    ids=["automatic", "clusters", "bounds", "conditional"],
)
def test_options_equal_the_models(options):
    own = {name: options[name] for name in ("cov", "bounds") if name in options}
    asked = {name: options[name] for name in options.keys() - own}
    found = jg.core.confidence_set(linear, sample(), START, "b", **options)
    tolerance = 2e-3 if options.get("critical") == "conditional" else 1e-5
    assert found.status == 0
    assert_same(found, jg.GMM(linear, sample(), START, **own), tolerance, **asked)


@slow
@pytest.mark.parametrize("bounds", [None, {"a": (-2, 2), "b": (-2, 2)}])
def test_a_nonlinear_nuisance_equals_the_model(bounds):
    frame, start = count_frame(), {"a": 0.0, "b": 0.0}
    found = jg.core.confidence_set(exponential, frame, start, "b", bounds=bounds)
    assert_same(found, jg.GMM(exponential, frame, start, bounds=bounds))


@slow
@pytest.mark.parametrize("cov", [jg.Robust(), jg.HAC(kernel="qs", small=True)])
def test_the_ends_derivatives_equal_differences(cov):
    data = sample()
    direction = np.random.default_rng(0).normal(size=150)

    @jax.jit
    def ends(step):
        moved = data | {"y": data["y"] + step * direction}
        return jg.core.confidence_set(linear, moved, START, "b", cov=cov, pieces=2).intervals

    slopes = jax.jacrev(ends)(0.0)
    assert_allclose(slopes[0], (ends(1e-4) - ends(-1e-4))[0] / 2e-4, rtol=1e-4)
    assert not slopes[1].any()


@slow
def test_an_end_on_a_bound_moves_with_it_and_an_infinite_one_stays():
    def ends(low):
        bounds = {"b": (low, None)}
        return jg.core.confidence_set(
            linear, sample(0.0), START, "b", level=0.9999, bounds=bounds
        ).intervals[0]

    value, slope = jax.jvp(ends, (-1.0,), (1.0,))
    assert value.tolist() == [-1.0, np.inf] and slope.tolist() == [1.0, 0.0]


@slow
def test_values_where_the_moments_are_not_finite_get_a_status():
    def root(theta, row):
        return row["y"] - jnp.sqrt(theta["b"])

    data = {"y": np.random.default_rng(0).normal(1, 1, 100)}
    found = jg.core.confidence_set(root, data, {"b": 1.0}, "b", bounds={"b": (-1, 4)})
    assert found.status == 2 and found.count == 1


def test_bad_arguments_are_named():
    for options, words in [
        ({"pieces": 0}, "pieces"),
        ({"level": 95}, "level"),
        ({"critical": "x"}, "critical"),
    ]:
        with pytest.raises(jg.InputError, match=words):
            jg.core.confidence_set(linear, sample(), START, "b", **options)
    with pytest.raises(jg.InputError, match="'c'"):
        jg.core.confidence_set(linear, sample(), START, "c")


ON_TWO_DEVICES = """
import jax, numpy as np, jaxgmm as jg
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tests.core.api.test_sets import START, assert_same, draw, linear

jax.config.update("jax_enable_x64", True)
keys = jax.random.split(jax.random.key(0), 8)
samples = jax.vmap(draw)(keys, np.linspace(0, 0.8, 8), np.arange(8) // 7)
halves = NamedSharding(Mesh(np.array(jax.devices()), ("reps",)), PartitionSpec("reps"))
run = jax.jit(jax.vmap(lambda data: jg.core.confidence_set(linear, data, START, "b")))
found = run(jax.device_put(samples, halves))
assert len(found.intervals.sharding.device_set) == 2
for k in range(8):
    own, data = jax.tree.map(lambda part: np.asarray(part)[k], (found, samples))
    assert_same(own, jg.GMM(linear, data, START))
"""


@slow
def test_a_batch_sharded_over_two_devices_equals_the_models():
    paths = os.pathsep.join(path for path in sys.path if path)
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths}
    code = ON_TWO_DEVICES.replace("tests.core.api.test_sets", __name__)
    subprocess.run([sys.executable, "-c", code], check=True, env=env, timeout=600)


@pytest.mark.slow
def test_pieces_far_narrower_than_the_scan_are_all_found():
    def moments(theta, row):
        return row["y"] - jnp.cos(1.2 * theta["w"])

    data = {"y": np.cos(1.0) + 0.01 * np.random.default_rng(0).normal(size=2000)}
    found = jg.core.confidence_set(moments, data, {"w": 1.0}, "w", bounds={"w": (0, 10)})
    roots = np.array([1, 2 * np.pi - 1, 2 * np.pi + 1, 4 * np.pi - 1]) / 1.2
    assert found.status == 0
    np.testing.assert_allclose(np.mean(found.intervals, 1), roots, atol=2e-3)
