"""Batched LAPACK calls deadlock in some releases of JAX, and those are kept out."""

import subprocess
import sys
import tomllib
from pathlib import Path

import jaxlib.version
import pytest
from packaging.requirements import Requirement

from jaxgmm.core.backend.versions import warn_if_jax_can_hang

HANGS = {
    "0.9.0.1": False,
    "0.9.1": True,
    "0.9.2": True,
    "0.10.0": True,
    "0.10.2": True,
    "0.11.0": True,
    "0.11.1": True,
    "0.11.2": False,
    "0.12.1": False,
}


@pytest.mark.parametrize("version", HANGS)
def test_a_release_that_hangs_is_excluded_and_warned_of(version, monkeypatch, recwarn):
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text("utf-8"))
    needs = map(Requirement, project["project"]["dependencies"])
    (allowed,) = [need.specifier for need in needs if need.name == "jax"]
    monkeypatch.setattr(jaxlib.version, "__version_info__", tuple(map(int, version.split("."))))
    warn_if_jax_can_hang()
    assert (version not in allowed) == HANGS[version]
    assert len(recwarn) == HANGS[version]


MANY_MOMENTS = """
import os
if hasattr(os, "sched_setaffinity"):  # a small pool of threads is the soonest used up
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
import jax, jaxgmm as jg

def moments(theta, row):
    return (row["y"] - row["x"] @ theta["b"]) * row["z"]

def trial(key):
    z, noise = jax.numpy.split(jax.random.normal(key, (120, 15)), [12], 1)
    data = {"y": noise[:, 0], "x": z[:, :2] + noise[:, 1:], "z": z}
    return {"p": jg.core.test(moments, data, {"b": [0.0, 0.0]}, {"b[0]": 0.0}).pvalue}

assert 0.4 < jg.monte_carlo(trial, 4000).draws.p.mean() < 0.6
"""


@pytest.mark.slow
def test_a_simulation_with_many_moments_ends():
    assert subprocess.run([sys.executable, "-c", MANY_MOMENTS], timeout=300).returncode == 0
