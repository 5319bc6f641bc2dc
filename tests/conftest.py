import gc
import os
import tempfile

import pandas as pd

# Two test workers share the cores, and threads in BLAS would only fight over them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The workers and their subprocesses share what they compile. The folder lasts for one run.
if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
    _compiled = tempfile.TemporaryDirectory(prefix="jaxgmm-tests-", ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _compiled.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"

import jax
import matplotlib
import numpy as np
import pytest
from helpers import on_jax, on_numpy
from hypothesis import settings

# Tracing makes many small objects, and Python's default would scan the whole heap again and again.
gc.set_threshold(100_000, 20, 20)
matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(2026)  # not 0, from which the frames in helpers are drawn


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture
def strict():
    """An axis that broadcasts by accident is an error."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), np.errstate(all="ignore"):
        yield


@pytest.fixture(params=[on_numpy, on_jax])
def run(request):
    """run(function, *arrays), on each backend."""
    return request.param


@pytest.fixture(scope="module")
def firms():
    """y = 0.5 lag(y) + x + effect + e, where e moves x too."""
    rng = np.random.default_rng(0)
    effect, big = rng.normal(size=1500), rng.integers(2, size=1500)
    y = x = np.zeros(1500)
    rows = []
    for t in range(-10, 7):
        z, e = rng.normal(size=(2, 1500))
        x = 0.5 * x + z + e
        y = 0.5 * y + x + effect + e
        rows.append(pd.DataFrame({"i": range(1500), "t": t, "y": y, "x": x, "z": z, "big": big}))
    frame = pd.concat(rows[-7:], ignore_index=True)
    return frame.join(frame.groupby("i")[["x", "y"]].shift().add_suffix("_before").round(5))
