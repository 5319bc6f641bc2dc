"""What a new user waits for: a fresh process, with no compile cache."""

import os
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import pandas as pd

from benchmarks import data
from benchmarks.timing import once, shown

COLUMNS = ("Work", "First call", "Second call", "With other rows", "Aim")

_MOMENTS = """
import sys, jax.numpy as jnp, pandas as pd
frame = pd.read_json(sys.stdin, precise_float=True)
def euler(beta, gamma, row):
    error = beta * row["R"] * row["growth"] ** -gamma - 1
    return error * jnp.array([1.0, row["growth_lag"], row["R_lag"], row["rate_lag"]])
"""
_OURS = """
import jaxgmm as jg
bounds = {"beta": (0.8, 1.3), "gamma": (-20, 40)}
moments = lambda t, row: euler(t["beta"], t["gamma"], row)
jg.GMM(moments, frame, {"beta": 1.0, "gamma": 1.0}, bounds=bounds).fit()
"""
_THEIRS = """
import emu_gmm as emu
from emu_gmm.examples.euler import EulerParams
moments = lambda row, t: euler(t.beta, t.gamma, {name: row[k] for k, name in enumerate(frame)})
measure = emu.EmpiricalMeasure.from_arrays(frame.to_numpy(), M=4)
emu.estimate(moments, measure, covariance=emu.IIDCovariance(), parameters=EulerParams(1.0, 1.0))
"""


def _process(*arguments: str, given: str = "") -> float:
    """The median of three whole runs. Python may keep bytecode, as for any installed package."""
    env = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}

    def run() -> None:
        command = [sys.executable, *arguments]
        subprocess.run(command, input=given, text=True, check=True, capture_output=True, env=env)

    return sorted(once(run)[1] for _ in range(3))[1]


def _library() -> Any:
    import jaxgmm

    return jaxgmm


def _iv(frame: pd.DataFrame) -> None:
    model = _library().iv("y ~ treated + [x ~ z]", frame)
    model.fit()
    model.confidence_set("x")


def _moments(theta: Any, row: Any) -> Any:
    return (row["y"] - theta["a"] - jax.numpy.exp(theta["b"] * row["x"] / 9)) * jax.numpy.array(
        [1, row["z"], row["x"]]
    )


_CALLS: dict[str, tuple[str, Callable[[int], pd.DataFrame], Callable[[pd.DataFrame], Any]]] = {
    "cold_iv": ("`iv` fit with its set", data.series, _iv),
    "cold_projection": (
        "Local projection with its sets",
        data.series,
        lambda frame: (
            _library()
            .local_projection(frame, "y", "x", instruments=["z"], horizons=12, lags=2)
            .confidence_sets()
        ),
    ),
    "cold_panel": (
        "Panel projection",
        lambda n: data.panel(n // 10),
        lambda frame: _library().panel_projection(
            frame, "y", "x", unit="unit", time="time", exposure="s", horizons=8
        ),
    ),
    "cold_switchback": (
        "Switchback fit",
        data.series,
        lambda frame: _library().switchback(frame, "y", "treated", lags=5, probability=0.5),
    ),
    "cold_gmm": (
        "Nonlinear `GMM` fit",
        data.series,
        lambda frame: _library().GMM(_moments, frame, {"a": 0.0, "b": 1.0}).fit(),
    ),
}
CASES = [*_CALLS, "cold_demo", "cold_euler"]


def measure(name: str) -> list[str]:
    if name == "cold_demo":
        return [
            "`python -m jaxgmm demo`, the whole process",
            shown(_process("-m", "jaxgmm", "demo")),
            "",
            "",
            "10 s",
        ]
    if name == "cold_euler":
        import emu_gmm  # noqa: F401  so that its absence is reported as such

        from jaxgmm.replications.demo import euler_frame

        frame = euler_frame().dropna().reset_index(drop=True).to_json(double_precision=15)
        ours, theirs = (_process("-c", _MOMENTS + code, given=frame) for code in (_OURS, _THEIRS))
        found = f"{shown(ours)}; emu-gmm {shown(theirs)}; {theirs / ours:.1f} times faster"
        return ["Euler CUE, the whole process", found, "", "", "4 times faster"]
    work, make, call = _CALLS[name]
    frames = make(500), make(500), make(470)
    return [
        work,
        *(shown(once(lambda frame=frame: call(frame))[1]) for frame in frames),
        "" if name == "cold_gmm" else "3 s",
    ]
