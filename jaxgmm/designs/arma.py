"""ARMA processes: running them, and drawing their coefficients at random.

Time lies along the first axis.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array

_CONCENTRATION = 10  # the sum of the two shapes of a root's Beta law: Almuzara and Sancibrián's ν


class MeanRoots(NamedTuple):
    """The means of the r in a process's factors (1 - r L), each a multiple of 0.1."""

    ar: Sequence[float] = ()
    ma: Sequence[float] = ()


def autoregress(
    shocks: Array, coefficients: Sequence[Array | float], before: Sequence[Array] | None = None
) -> Array:
    """Run x_t = Σ_j coefficients[j] x_{t-1-j} + shock_t, and return x in the shape of `shocks`.

    `before` holds the values of x before the first shock, newest first. By default they are zero.
    """

    def step(past: list[Array], shock: Array) -> tuple[list[Array], Array]:
        value = shock + sum(a * x for a, x in zip(coefficients, past, strict=True))
        return [value, *past[:-1]], value

    if before is None:
        before = [jnp.zeros_like(shocks[0])] * len(coefficients)
    _, path = jax.lax.scan(step, list(before), shocks)
    return path


def moving_average(weights: Array, shocks: Array) -> Array:
    """Apply weights (lags, series) to shocks (periods, series or 1), giving (periods, series).

    The Fourier transform makes the first lags - 1 periods wrap around, so they must be discarded.
    """
    periods = len(shocks)
    spectrum = jnp.fft.rfft(weights.T, periods) * jnp.fft.rfft(shocks.T)
    return jnp.fft.irfft(spectrum, periods).T


def random_weights(key: Array, roots: MeanRoots, lags: int, series: int) -> Array:
    """Draw an ARMA process for each series, as moving-average weights (lags, series)."""
    ma_key, ar_key = jax.random.split(key)
    ma_polynomial = jnp.stack(_random_polynomial(ma_key, roots.ma, series))
    weights = jnp.pad(ma_polynomial, [(0, lags - len(ma_polynomial)), (0, 0)])
    if not roots.ar:
        return weights
    ar_polynomial = _random_polynomial(ar_key, roots.ar, series)
    return autoregress(weights, [-coefficient for coefficient in ar_polynomial[1:]])


def unit_variance_weights(key: Array, roots: MeanRoots, lags: int, series: int) -> Array:
    """Draw `random_weights`, scaled so that each series has the variance of its shocks."""
    weights = random_weights(key, roots, lags, series)
    return weights / jnp.linalg.norm(weights, axis=0)


def _random_polynomial(key: Array, means: Sequence[float], series: int) -> list[Array]:
    """Draw the coefficients of Π(1 - r L), lowest power first and each (series,).

    A root r with mean m has the sign of m, and a Beta(10 |m|, 10 - 10 |m|) size.
    """
    # Both shapes are whole numbers, so a Beta draw is a ratio of sums of exponentials.
    exponentials = jax.random.exponential(key, (len(means), _CONCENTRATION, series))
    coefficients: list[Array] = [jnp.ones(series)]
    for mean, terms in zip(means, exponentials, strict=True):
        first_shape = round(_CONCENTRATION * abs(mean))
        root = np.sign(mean) * terms[:first_shape].sum(axis=0) / terms.sum(axis=0)
        coefficients = _times_factor(coefficients, root)
    return coefficients


def _times_factor(coefficients: list[Array], root: Array) -> list[Array]:
    """Multiply a polynomial in L by (1 - root L)."""
    padded: list[Array | float] = [*coefficients, 0.0]
    lagged: list[Array | float] = [0.0, *coefficients]
    return [own - root * previous for own, previous in zip(padded, lagged, strict=True)]
