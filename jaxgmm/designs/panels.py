"""The panel designs in appendix C of Almuzara and Sancibrián (2024)."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, in_float64
from jaxgmm.core.checks import choice, whole_number
from jaxgmm.designs.processes import autoregress

KINDS, EXPOSURES = ("general", "lp-iv", "var"), ("none", "fixed", "varying")


def _polynomial(key: Array, means: Sequence[float], count: int) -> list[Array]:
    """The coefficients of Π(1 - root L), with each root a Beta(10 m, 10 - 10 m)
    draw and m's sign.
    """
    # Both shapes are whole numbers, so a Beta draw is a ratio of sums of exponentials.
    sums = jax.random.exponential(key, (len(means), 10, count))
    coefficients = [jnp.ones(count)]
    for mean, parts in zip(means, sums, strict=True):
        root = np.sign(mean) * parts[: round(10 * abs(mean))].sum(0) / parts.sum(0)
        coefficients = [
            a - root * b for a, b in zip([*coefficients, 0.0], [0.0, *coefficients], strict=True)
        ]
    return coefficients


def _filters(
    key: Array, ar: Sequence[float], ma: Sequence[float], length: int, count: int, unit: bool = True
) -> Array:
    """The moving-average weights (length, count) of random ARMA processes, by
    default of unit norm.
    """
    first, second = jax.random.split(key)
    weights = jnp.pad(jnp.stack(_polynomial(first, ma, count)), [(0, length - len(ma) - 1), (0, 0)])
    if ar:
        weights = autoregress(weights, [-a for a in _polynomial(second, ar, count)[1:]])
    return weights / jnp.linalg.norm(weights, axis=0) if unit else weights


def _convolve(weights: Array, shocks: Array) -> Array:
    """Along the first axis. The first len(weights) - 1 entries wrap around, and are never used."""
    length = len(shocks)
    return jnp.fft.irfft(jnp.fft.rfft(weights.T, length) * jnp.fft.rfft(shocks.T), length).T


@in_float64
def panel(
    key: Array,
    units: int = 1000,
    periods: int = 100,
    *,
    kind: str = "general",
    r2: float = 0.66,
    exposure: str = "fixed",
) -> dict[str, Array]:
    """A balanced panel whose units respond in their own ways to an aggregate shock.

    `kind` is "general", "lp-iv" or "var", and `exposure` is "none", "fixed" or "varying". `r2` is
    the share of the average outcome's variance that comes from aggregate shocks. Returns `y` and
    `exposure` (periods by units), the regressor `x` and its `instrument` (x itself unless the kind
    is "lp-iv"), and `truth`, the estimand at horizons 0 to ceil(periods / 4).
    """
    choice("kind", kind, KINDS)
    choice("exposure", exposure, EXPOSURES)
    units, periods = whole_number("units", units, 2), whole_number("periods", periods, 6)
    keys, length = iter(jax.random.split(key, 12)), 2 * periods + 1
    common, *own, level = jax.random.normal(next(keys), (5, units))
    s, s_z, s_u = (1 + 0.5**0.5 * (common + part) for part in own)
    x, z = jax.random.normal(next(keys), (2, 3 * periods, 1))
    u = jnp.sqrt(units * (1 - r2) / r2) * s_u * jax.random.normal(next(keys), (3 * periods, units))
    if kind == "var":
        direct = s * _filters(next(keys), (), (0.8, -0.5), 3, units)
        root = 1 - 5 / periods
        dynamics = [root + 0.5, -0.5 * root]
        y = autoregress(level + _convolve(direct, x) + s_z * z + u, dynamics)
        response = autoregress(jnp.pad(direct, [(0, periods), (0, 0)]), dynamics)
    else:
        response = s * _filters(next(keys), (0.7, 0.3, 0.2, 0.1), (), length, units)
        other = s_z * _filters(next(keys), (0.7, 0.2, 0.1, -0.2), (0.2, -0.2), length, units)
        private = _filters(next(keys), (0.9, 0.3, 0.1, 0.1), (0.5, 0.2), length, units)
        y = level + _convolve(response, x) + _convolve(other, z) + _convolve(private, u)
    regressor = instrument = x
    if kind == "lp-iv":
        regressor = _convolve(_filters(next(keys), (0.3,), (-0.2,), length, 1, unit=False), x)
        regressor += _convolve(_filters(next(keys), (0.4, 0.2), (0.1, -0.1), length, 1), z)
        instrument = 10 * x + jax.random.normal(next(keys), x.shape)

    response, centred = response[: -(-periods // 4) + 1], s - s.mean()
    if exposure == "none":
        loading, truth = jnp.ones((periods, units)), response.mean(1)
    elif exposure == "fixed":
        loading, truth = (
            jnp.broadcast_to(s, (periods, units)),
            response @ centred / (centred @ centred),
        )
    else:
        loading = s + jax.random.normal(next(keys), (periods, units))
        truth = response @ centred / (centred @ centred + units - 1)
    return {
        "y": y[-periods:],
        "x": regressor[-periods:, 0],
        "instrument": instrument[-periods:, 0],
        "exposure": loading,
        "truth": truth,
    }
