"""Models in which `b` is tested and `g` is the nuisance.

In every sample b is `shift` and g is zero. `taint` makes the last moment false. `knob` is whatever
the design's rows differ in, and needs no new compile.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import EWC, HAC, Cluster, Covariance, Robust

ROWS = 500
_SERIES_LENGTH = 200  # of the persistent series
_STRONG = 400.0  # a concentration parameter
_OWN_STRENGTH = 100.0  # that of b's regressor


class SimulatedSample(NamedTuple):
    data: dict[str, Array]
    nuisance: Array  # the start for g
    bounds: dict[str, Any] | None = None


# From a key, the knob, the shift and the taint
Draw: TypeAlias = Callable[[Array, Array, Array, Array], SimulatedSample]
Moments: TypeAlias = Callable[[Any, Any], Array]


class SizeDesign(NamedTuple):
    part: str
    rows: dict[str, float]  # each one's title, and its knob
    draw: Draw
    moments: Moments
    shift: float  # under the alternative
    cov: Covariance = Robust()


def linear_moments(theta: Any, row: Any) -> Array:
    return row["z"] * (row["y"] - theta["b"] * row["x"] - row["w"] @ theta["g"])


def exponential_moments(theta: Any, row: Any) -> Array:
    return row["z"] * (row["y"] + 1 - theta["b"] * row["x"] - jnp.exp(row["w"] @ theta["g"]))


def system_moments(theta: Any, row: Any) -> Array:
    errors = row["y"] - theta["b"] - jnp.repeat(theta["g"], 2) * row["w"]
    return jnp.outer(row["z"], errors).ravel()


def _regression(
    noise: Array, nuisances: int, strength: Array, shift: Array, taint: Array
) -> SimulatedSample:
    """From standard normal series: the instruments, the error, and one for each regressor."""
    n = len(noise)
    z, error, own, others = jnp.split(noise, np.cumsum([nuisances + 3, 1, 1]), 1)
    error = error[:, 0] * jnp.sqrt(0.5 + 0.5 * z[:, 0] ** 2)
    x = z[:, nuisances] * (_OWN_STRENGTH / n) ** 0.5 + 0.5 * error + own[:, 0]
    w = z[:, :nuisances] * jnp.sqrt(strength / n) + 0.5 * error[:, None] + others
    y = shift * x + error + taint * z[:, -1]
    return SimulatedSample({"y": y, "x": x, "w": w, "z": z}, jnp.zeros(nuisances))


def _independent(
    nuisances: int, key: Array, strength: Array, shift: Array, taint: Array
) -> SimulatedSample:
    noise = jax.random.normal(key, (ROWS, 2 * nuisances + 5))
    return _regression(noise, nuisances, strength, shift, taint)


def _nonlinear(key: Array, strength: Array, shift: Array, taint: Array) -> SimulatedSample:
    return _independent(1, key, strength, shift, taint)._replace(bounds={"g": (-1.0, 1.0)})


def _on_bound(
    nuisances: int, key: Array, strength: Array, shift: Array, taint: Array
) -> SimulatedSample:
    return _independent(nuisances, key, strength, shift, taint)._replace(bounds={"g": (0.0, 1.0)})


def _two_equations(
    instruments: int, key: Array, strength: Array, shift: Array, taint: Array
) -> SimulatedSample:
    """Each equation's regressor is nearly the other's error, so the covariance is asymmetric."""
    errors, noise, z = jnp.split(jax.random.normal(key, (ROWS, 4 + instruments)), [2, 4], 1)
    z = z.at[:, 0].set(1.0)
    turned = jnp.stack([-errors[:, 1], errors[:, 0]], 1)
    w = turned + 0.1 * noise + jnp.sqrt(strength / ROWS) * jnp.array([[0.7, -0.7]])
    y = shift + errors + taint * z[:, -1:]
    return SimulatedSample({"y": y, "w": w, "z": z}, jnp.zeros(1))


def _two_pairs(key: Array, strength: Array, shift: Array, taint: Array) -> SimulatedSample:
    """Two such pairs of equations, each with a nuisance of its own."""
    pairs = [_two_equations(1, own, strength, shift, taint).data for own in jax.random.split(key)]
    data = {name: jnp.hstack([pair[name] for pair in pairs]) for name in ("y", "w")}
    return SimulatedSample(data | {"z": pairs[0]["z"]}, jnp.zeros(2))


def _labels(clusters: int) -> np.ndarray:
    return np.arange(ROWS) * clusters // ROWS


def _clustered(
    clusters: int, key: Array, strength: Array, shift: Array, taint: Array
) -> SimulatedSample:
    """A fifth of each series' variance is its cluster's."""
    own, shared = jax.random.normal(key, (2, ROWS, 7))
    noise = 0.8**0.5 * own + 0.2**0.5 * shared[_labels(clusters)]
    return _regression(noise, 1, strength, shift, taint)


def _persistent(key: Array, root: Array, shift: Array, taint: Array) -> SimulatedSample:
    """Every series is a stationary AR(1)."""
    shocks = jax.random.normal(key, (_SERIES_LENGTH + 1, 7))

    def step(state: jax.Array, shock: jax.Array) -> tuple[jax.Array, jax.Array]:
        state = root * state + jnp.sqrt(1 - root**2) * shock
        return state, state

    _, noise = jax.lax.scan(step, shocks[0], shocks[1:])
    return _regression(noise, 1, jnp.asarray(_STRONG), shift, taint)


def _by_strength(
    part: str, title: str, strengths: list[float], draw: Draw, moments: Moments = linear_moments
) -> SizeDesign:
    rows = {f"{title}, strength {strength:g}": strength for strength in strengths}
    return SizeDesign(part, rows, draw, moments, 0.35)


def _system(title: str, strengths: list[float], draw: Draw, shift: float) -> SizeDesign:
    return _by_strength("equations", title, strengths, draw, system_moments)._replace(shift=shift)


def _few_clusters(clusters: int, small: bool) -> SizeDesign:
    title = f"{clusters} clusters" + (", small=True" if small else "")
    cov = Cluster(_labels(clusters), small=small)
    return SizeDesign(
        "clusters", {title: _STRONG}, partial(_clustered, clusters), linear_moments, 0.6, cov
    )


def _in_time(words: str, cov: Covariance) -> SizeDesign:
    rows = {f"Root {root}, {words}": root for root in (0.5, 0.9)}
    return SizeDesign("persistent", rows, _persistent, linear_moments, 0.5, cov)


DESIGNS = [
    _by_strength("linear", "One nuisance", [_STRONG, 16, 1], partial(_independent, 1)),
    _by_strength("linear", "Three nuisances", [_STRONG, 16, 1], partial(_independent, 3)),
    _system("Two equations, 2 moments", [_STRONG, 0], partial(_two_equations, 1), 0.08),
    _system("Two equations, 6 moments", [_STRONG, 0], partial(_two_equations, 3), 0.1),
    _system("Four equations, 4 moments", [0], _two_pairs, 0.08),
    _by_strength("nonlinear", "Nonlinear nuisance", [_STRONG, 1], _nonlinear, exponential_moments),
    _by_strength("bounds", "One on its bound", [_STRONG, 1], partial(_on_bound, 1)),
    _by_strength("bounds", "Two on their bounds", [_STRONG], partial(_on_bound, 2)),
    *(_few_clusters(clusters, small) for clusters in (10, 25) for small in (False, True)),
    _in_time("4 lags", HAC(4)),
    _in_time("4 lags, small=True", HAC(4, small=True)),
    _in_time("EWC", EWC()),
]
