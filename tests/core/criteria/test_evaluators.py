"""`GMM` as it runs on an accelerator, forced on the CPU."""

import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import count_frame, exponential, iv_frame, linear
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.core.backend import runtime

pytestmark = pytest.mark.slow


def kinked(theta, rows):
    error = rows["y"] - jnp.maximum(jnp.exp(theta["a"] + theta["b"] * rows["x"]), 0.1)
    return jnp.stack([error, error * rows["x"], error * rows["z"]], 1)


MODELS = {
    "affine": lambda: jg.GMM(
        linear, iv_frame(), {"b": 0.0, "g": 0.0}, cov=jg.Cluster("firm"), affine=True
    ),
    "nonlinear": lambda: jg.GMM(
        exponential, count_frame(), {"a": 0.0, "b": 0.0}, cov=jg.HAC(prewhiten=True)
    ),
    "vectorised": lambda: jg.GMM(kinked, count_frame(), {"a": 0.0, "b": 0.0}, vectorized=True),
}


def without_rows(model):
    """Results that hold nothing for each row."""
    tests = [{}, {"method": "clr"}, {"critical": "conditional"}]
    pvalues = [model.test({"b": 0.6}, **options).pvalue for options in tests]
    return [*pvalues, *np.ravel(model.confidence_set("b").intervals)]


def answers(model):
    fits = [model.fit(), model.fit("twostep"), model.fit("onestep", misspecified=True)]
    return [*without_rows(model), *np.ravel([[fit.params, fit.std_errors] for fit in fits])]


@pytest.mark.parametrize("name", MODELS)
def test_it_equals_the_usual_path_and_names_the_device(name, monkeypatch):
    expected = answers(MODELS[name]())
    assert "Device" not in MODELS[name]().fit().summary()
    monkeypatch.setattr(runtime, "accelerator", lambda: "Some card (gpu)")
    model = MODELS[name]()
    assert_allclose(answers(model), expected, rtol=1e-6)
    assert "Some card (gpu)" in model.fit().summary()


# NumPy reads an array on one CPU device without a copy. One that lies on two must be fetched.
WATCHING_TRANSFERS = """
import jax, numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxgmm.core.backend import runtime
from THIS import MODELS, without_rows

runtime.accelerator = lambda: "Some card (gpu)"
both = NamedSharding(Mesh(np.array(jax.devices()), ("copies",)), PartitionSpec())
put = jax.device_put
jax.device_put = lambda tree: put(tree, both)
kind = type(put(np.zeros(1), both))
fetch, longest = kind.__array__, []

def watched(self, *args, **kwargs):
    longest.append(max(self.shape, default=0))
    return fetch(self, *args, **kwargs)

kind.__array__ = watched

for build in MODELS.values():
    longest.clear()
    model = build()
    without_rows(model)
    assert 0 < max(longest) <= 64, max(longest)
    model.fit()
    assert sum(length > 64 for length in longest) == 2  # the influence and the shares
"""


def test_only_a_fits_result_brings_rows_back():
    paths = os.pathsep.join(path for path in sys.path if path)
    env = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "PYTHONPATH": paths}
    code = WATCHING_TRANSFERS.replace("THIS", __name__)
    subprocess.run([sys.executable, "-c", code], check=True, env=env, timeout=600)
