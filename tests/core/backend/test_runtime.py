"""Threads, forks, devices, and pickles that travel to another machine."""

import io
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import iv_frame
from pytest import approx

import jaxgmm as jg
from jaxgmm.results.state.stored import packed, unpacked


def python(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr[-1000:]
    return done.stdout


@pytest.mark.filterwarnings("ignore:A few rows")
def test_threads_leave_the_warning_filters_alone():
    frame = iv_frame().assign(on=lambda rows: rows.t % 7 < 3, kind=["a", "b", "c"] * 100)

    def work(k):
        fit = jg.iv(f"y ~ kind + I(w**{k % 5 + 1}) + [x ~ z0 + lag(z1)]", frame, time="t").fit(
            "2sls"
        )
        pickle.loads(pickle.dumps(fit)).predict(frame)
        jg.compare({"IV": fit})
        jg.local_projection(frame, "y", "x", horizons=1, controls="kind", time="t", state="on")
        return fit.params["x"]

    expected = [work(k) for k in range(5)]
    before = list(warnings.filters)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        with ThreadPoolExecutor(4) as pool:
            assert list(pool.map(work, range(40))) == approx(8 * expected)
    finally:
        sys.setswitchinterval(interval)
    assert warnings.filters == before


FORKED = """
import multiprocessing, jax, numpy as np, jaxgmm as jg
data = {"x": np.arange(40.0) % 7, "on": np.arange(40) % 3 == 0}
def moments(theta, row):
    return row["x"] - jax.numpy.exp(theta["b"])
model = jg.GMM(moments, data, {"b": 0.0})
linear = jg.iv("x ~ 1", data)
CALLS = [
    lambda: linear.confidence_set("Intercept"),
    lambda: jg.GMM(moments, data, {"b": 1.0}),
    lambda: model.fit(),
    lambda: linear.fit().wald(lambda theta: theta["Intercept"]),
    lambda: jg.core.fit(moments, data, {"b": 0.0}),
    lambda: jg.monte_carlo(lambda key: {"u": jax.random.uniform(key)}, 4),
    lambda: jg.switchback(data, "x", "on", lags=0, probability=0.3).randomization_test(),
]
def attempt(k):
    try:
        CALLS[k]()
    except jg.InputError as error:
        return "refused" if "spawn" in str(error) else str(error)
    return "ran"
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(*pool.map_async(attempt, range(len(CALLS))).get(60))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.slow
def test_a_forked_worker_runs_a_linear_model_and_refuses_what_needs_jax():
    assert python(FORKED).split() == ["ran"] + 6 * ["refused"]


TWO_DEVICES = """
import jax, numpy as np, jaxgmm as jg
first, second = jax.devices()
with jax.enable_x64(True):
    shift, scale = jax.device_put(np.arange(3.0), second), jax.device_put(np.ones(3), first)
    seed = jax.device_put(jax.random.key(1), second)
inner = jax.jit(lambda u: u + shift)
def trial(key):
    noise = 0 * jax.random.normal(key) * jax.random.normal(seed)
    return {"sum": (shift * scale + inner(noise)).sum()}
print(jg.monte_carlo(trial, 6).draws["sum"].mean())
def moments(theta, row):
    return row["x"] - theta["m"] * (shift * scale).sum()
print(jg.GMM(moments, {"x": [2.0, 4.0]}, {"m": 0.0}).fit().params["m"])
"""


@pytest.mark.slow
def test_arrays_on_one_of_several_devices():
    printed = python(TWO_DEVICES, XLA_FLAGS="--xla_force_host_platform_device_count=2")
    assert list(map(float, printed.split())) == approx([6, 1])


@pytest.mark.parametrize(
    "cov",
    [jg.HAC(3, small=True), pytest.param(jg.HAC(small=True), marks=pytest.mark.slow)],
    ids=repr,
)
@pytest.mark.slow
def test_a_small_sample_pvalue_has_a_gradient(cov, rng, x64):
    noise, direction = rng.normal(size=(2, 81))
    x = 0.3 + noise[1:] + noise[:-1]

    def pvalue(x):
        return jg.core.test(
            lambda t, row: row["x"] - t["m"], {"x": x}, {"m": 0.0}, {"m": 0.0}, cov=cov
        ).pvalue

    step = 1e-5 * direction[1:]
    change = float(pvalue(x + step) - pvalue(x - step)) / 2
    assert float(jax.grad(pvalue)(x) @ step) == approx(change, rel=1e-5)


def frame_of_every_kind():
    days = pd.date_range("2020-03-28", periods=3, tz="Europe/Rome")
    columns = {
        "text": ["a", None, "c"],
        "mixed": np.array([1, "a", None], object),
        "category": pd.Categorical(["z", None, "a"], ["z", "a"], ordered=True),
        "bins": pd.cut([1, 5, 9], 2),
        "zoned": days,
        "naive": days.tz_localize(None),
        "period": pd.PeriodIndex(["2020Q1", None, "2020Q3"], freq="Q"),
        "long": pd.array([2**60 + 1, None, 3], "Int64"),
        "flag": pd.array([True, None, False], "boolean"),
    }
    index = pd.MultiIndex.from_arrays([["x", "y", "x"], days], names=["unit", None])
    return pd.DataFrame({name: pd.Series(values).array for name, values in columns.items()}, index)


def modules_in(data):
    found = set()

    class Listing(pickle.Unpickler):
        def find_class(self, module, name):
            found.add(module.partition(".")[0])
            return super().find_class(module, name)

    Listing(io.BytesIO(data)).load()
    return found


def test_every_kind_of_column_is_packed_without_pandas_or_arrow():
    frame = frame_of_every_kind()
    data = pickle.dumps(packed({"frame": frame}))
    assert modules_in(data) <= {"numpy", "zoneinfo", "builtins"}
    pd.testing.assert_frame_equal(unpacked(pickle.loads(data))["frame"], frame, check_freq=False)


@pytest.mark.filterwarnings("ignore:The treatment's runs")
def test_a_result_from_arrow_columns_opens_without_pyarrow():
    frame = iv_frame().assign(kind=["a", "b", "c"] * 100).convert_dtypes(dtype_backend="pyarrow")
    fit = jg.iv("y ~ x + kind", frame.set_axis([f"row {k}" for k in frame.t]), absorb="firm").fit()
    total = jg.switchback(
        frame, "y", "kind", lags=0, probability={"a": 0.3, "b": 0.3}, control="c", time="t"
    ).total()
    assert modules_in(pickle.dumps([fit, fit.summary()])) <= {"jaxgmm", "numpy", "collections"}
    assert "pyarrow" not in modules_in(pickle.dumps(total))
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(total)), pd.DataFrame(total))
