"""Batched LAPACK calls deadlock in some releases of JAX, and those are kept out."""

import subprocess
import sys
import tomllib
from pathlib import Path

import jaxlib.version
import pytest
from packaging.requirements import Requirement

from jaxgmm.core.backend.runtime import warn_if_jax_can_hang

HANGS = {
    "0.9.0.1": False,
    "0.9.1": True,
    "0.9.2": True,
    "0.10.0": True,
    "0.10.2": True,
    "0.11.0": True,
    "0.11.1": False,
    "0.11.2": False,
    "0.12.1": False,
}


@pytest.mark.parametrize("version", HANGS)
def test_a_release_that_hangs_is_excluded_and_warned_of(version, monkeypatch, recwarn):
    project = tomllib.loads((Path(__file__).parents[3] / "pyproject.toml").read_text("utf-8"))
    needs = map(Requirement, project["project"]["dependencies"])
    (allowed,) = [need.specifier for need in needs if need.name == "jax"]
    monkeypatch.setattr(jaxlib.version, "__version_info__", tuple(map(int, version.split("."))))
    warn_if_jax_can_hang()
    assert (version not in allowed) == HANGS[version]
    assert len(recwarn) == HANGS[version]


# A deadlock uses no processor time, which tells it from a slow machine within seconds.
WATCHDOG = """
import os, threading, time
if hasattr(os, "sched_setaffinity"):  # a small pool of threads is the soonest used up
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jax.numpy as jnp, numpy as np, jaxgmm as jg

def end_if_idle():
    used = -1.0
    while time.process_time() > used + 0.02:
        used = time.process_time()
        time.sleep(5)
    os._exit(7)

threading.Thread(target=end_if_idle, daemon=True).start()
"""
DEADLOCKED = 7

# Each runs batched factorisations that do not depend on one another, so XLA starts them together.
PROGRAMS = {
    "a function with two systems to solve": """
rng = np.random.default_rng(1)
links = rng.normal(size=(3, 128, 30, 30)) / 30
x = rng.normal(size=(128, 30))
data = {f"W{k}": each for k, each in enumerate(links)} | {"x": x}
for k, each in enumerate(links):
    data[f"y{k}"] = np.linalg.solve(np.eye(30) - 0.5 * each, x[..., None])[..., 0]
    data[f"y{k}"] += 0.1 * rng.normal(size=x.shape)

def moments(theta, row):
    def moment(k):
        multiplier = jnp.linalg.inv(jnp.eye(30) - theta["rho"] * row[f"W{k}"])
        return (row[f"y{k}"] - multiplier @ row["x"]) @ row[f"W{k}"] @ row["x"]
    return jnp.array([moment(k) for k in range(3)])

fit = jg.GMM(moments, data, {"rho": 0.3}, bounds={"rho": (0, 0.9)}).fit("twostep")
assert abs(fit.params["rho"] - 0.5) < 0.03
""",
    "a simulation with many moments": """
def moments(theta, row):
    return (row["y"] - row["x"] @ theta["b"]) * row["z"]

def trial(key):
    z, noise = jnp.split(jax.random.normal(key, (120, 21)), [18], 1)
    data = {"y": noise[:, 0], "x": z[:, :2] + noise[:, 1:], "z": z}
    tests = [jg.core.test(moments, data, {"b": [0.0, 0.0]}, {b: 0.0}) for b in ("b[0]", "b[1]")]
    return {"p": jnp.array([test.pvalue for test in tests])}

assert 0.4 < jg.monte_carlo(trial, 2000).draws.to_numpy().mean() < 0.6
""",
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROGRAMS)
def test_batched_factorisations_do_not_deadlock(name):
    status = subprocess.run(
        [sys.executable, "-c", WATCHDOG + PROGRAMS[name]], timeout=300
    ).returncode
    assert status != DEADLOCKED, f"jaxlib {jaxlib.version.__version__} deadlocks"
    assert status == 0
