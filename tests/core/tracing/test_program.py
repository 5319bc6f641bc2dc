"""What a trace proves of the user's function, and when it is compiled again."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiles, count_frame, exponential, iv_frame
from pytest import approx

import jaxgmm as jg
from jaxgmm.core.tracing.jaxprs import Degree, degrees

SHIFT = 0.0


@pytest.mark.parametrize(
    ("function", "is_affine"),
    [
        (lambda b, x: (x - 2 * b / x).sum() * x, True),
        (lambda b, x: jnp.concatenate([jnp.cumsum(b)[::-1], jnp.exp(x) @ jnp.outer(x, b)]), True),
        (lambda b, x: jnp.where(x > 0, b, -b).at[0].set(b[1]), True),
        (lambda b, x: jax.jit(lambda c: c[x.astype(int)])(b), True),
        (lambda b, x: b * b, False),
        (lambda b, x: x / b, False),
        (lambda b, x: b @ b, False),
        (lambda b, x: jnp.where(b > 900, 0.0, b), False),
        (lambda b, x: b + jnp.floor(b / 1e6), False),
        (lambda b, x: jax.nn.relu(b), False),
        (lambda b, x: x[b.astype(int)], False),
        (lambda b, x: jax.lax.stop_gradient(b), False),
        (lambda b, x: jax.lax.scan(lambda c, v: (c * v, c), 1.0, b)[1], False),
    ],
)
def test_affinity_is_proved(function, is_affine):
    jaxpr = jax.make_jaxpr(function)(jnp.ones(2), jnp.ones(2)).jaxpr
    assert (degrees(jaxpr, [Degree.AFFINE, Degree.CONSTANT])[0] == Degree.AFFINE) == is_affine


def test_new_data_are_not_compiled():
    def counted(theta, row):
        return 1.0625 * exponential(theta, row)  # so that no other test has compiled it

    def work(frame):
        model = jg.GMM(counted, frame, {"a": 0.0, "b": 0.0}, cov=jg.HAC(lags=2))
        return model.fit(), model.confidence_set("b")

    with compiles() as first:
        work(count_frame())
    with compiles() as later:
        work(count_frame(seed=1))
        work(count_frame(n=290))
    assert first and not later


def test_a_model_traces_its_function_once():
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(exponential, n=1)
    model = jg.GMM(counted, count_frame(), {"a": 0.0, "b": 0.0})
    assert model.fit().params["b"] in model.confidence_set("b", method="klm")


def test_linear_models_compile_nothing():
    with compiles() as seen:
        model = jg.iv("y ~ w + [x + v ~ z0 + z1 + z2]", iv_frame(123))
        model.fit(), model.confidence_set("x", method="clr")
        jg.local_projection(
            iv_frame(123), "y", "x", instruments=["z0"], horizons=3
        ).confidence_sets()
    assert not seen


def shifted(theta, row):
    return row["y"] - SHIFT - theta["mean"]


def test_a_changed_global_array_or_attribute_is_seen(monkeypatch):
    frame, offsets = count_frame(), np.zeros(1)

    class Settings:
        offset = 0.0

    def moments(theta, row):
        return shifted(theta, row) - offsets

    def opaque(theta, row):
        return shifted(theta, row) - Settings.offset

    def mean(function):
        return frame.y.mean() - jg.GMM(function, frame, {"mean": 0.0}).fit().params["mean"]

    assert mean(moments) == approx(0, abs=1e-9) and mean(opaque) == approx(0, abs=1e-9)
    monkeypatch.setitem(globals(), "SHIFT", 1.0)
    assert mean(moments) == approx(1)
    offsets[0], Settings.offset = 2.0, 5.0
    assert (mean(moments), mean(opaque)) == approx((3, 6))


def test_32_bit_use_before_and_after():
    frame, third = count_frame(), np.array([1 / 3])

    def moments(theta, row):
        return row["y"] * third - theta["mean"]

    for _ in range(2):
        kept = jax.jit(lambda *given: moments(*given))
        assert kept({"mean": 0.0}, {"y": 3.0}).dtype == jnp.float32
        assert jg.GMM(moments, frame, {"mean": 0.0}).fit().params["mean"] == approx(
            frame.y.mean() / 3, rel=1e-12
        )


def test_a_rounded_constant_warns():
    third = jnp.array([1 / 3])
    with pytest.warns(jg.EstimationWarning, match="32-bit"):
        jg.GMM(lambda theta, row: row["y"] * third - theta["mean"], count_frame(), {"mean": 0.0})


def test_old_programs_are_freed():
    import gc
    import weakref

    def build(power):
        model = jg.GMM(
            lambda theta, row: row["y"] ** power - theta["mean"], count_frame(), {"mean": 0.0}
        )
        return weakref.ref(model._problem.evaluator.program)

    oldest = build(1.0)
    for k in range(17):
        build(1 + (k + 1) / 100)
    gc.collect()
    assert oldest() is None
