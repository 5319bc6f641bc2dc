"""The panel designs in appendix C of Almuzara and Sancibrián (2024), whose numbers these are."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import Array, in_float64
from jaxgmm.core.checks import choice, whole_number
from jaxgmm.designs.arma import (
    MeanRoots,
    autoregress,
    moving_average,
    random_weights,
    unit_variance_weights,
)

KINDS = ("general", "lp-iv", "var")
EXPOSURES = ("none", "fixed", "varying")

_LEAST_UNITS = 2  # a slope across units needs two
_LEAST_PERIODS = 6  # with fewer, the VAR's larger root is not positive
_RESPONSE_LENGTH = 2  # responses are cut off after this many times the sample's length
_PERIODS_PER_HORIZON = 4  # the estimand runs to a quarter of the sample
_KEYS = 12  # enough for any design; a different count could change every draw
_SCALE_LOADING = 0.5**0.5  # gives a unit's three scales a variance of 1 and correlations of 0.5

# How the outcome responds to each shock, in the general and LP-IV designs
_OUTCOME_ON_X = MeanRoots(ar=(0.7, 0.3, 0.2, 0.1))
_OUTCOME_ON_Z = MeanRoots(ar=(0.7, 0.2, 0.1, -0.2), ma=(0.2, -0.2))
_OUTCOME_ON_U = MeanRoots(ar=(0.9, 0.3, 0.1, 0.1), ma=(0.5, 0.2))

# The LP-IV design
_REGRESSOR_ON_X = MeanRoots(ar=(0.3,), ma=(-0.2,))
_REGRESSOR_ON_Z = MeanRoots(ar=(0.4, 0.2), ma=(0.1, -0.1))
_INSTRUMENT_ON_X = 10  # against noise of variance 1, so the instrument is strong

# The VAR design
_VAR_ON_X = MeanRoots(ma=(0.8, -0.5))
_VAR_DISTANCE_TO_UNITY = 5  # the larger root is 1 - 5 / periods
_VAR_SECOND_ROOT = 0.5


class _Traits(NamedTuple):
    """What sets the units apart, each (units,): their scales for the three shocks, and a level."""

    x_scale: Array
    z_scale: Array
    u_scale: Array
    level: Array


class _Shocks(NamedTuple):
    """The shocks, over a span that starts early enough for the sample to have a full past."""

    x: Array  # (span, 1) the aggregate shock of interest
    z: Array  # (span, 1) another aggregate shock, which is not observed
    u: Array  # (span, units) each unit's own, already scaled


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
    """Draw a balanced panel whose units respond in their own ways to an aggregate shock.

    In the general design, unit i's outcome is ::

        y[t, i] = μ[i] + β_i(L) x[t] + γ_i(L) z[t] + δ_i(L) u[t, i]

    The shocks are normal and independent: x is the one of interest, z is an aggregate shock that
    is not observed, and u is the unit's own. Each unit draws its own lag polynomials, and β_i is
    proportional to a trait s[i] with mean and variance 1.

    Parameters
    ----------
    key : Array
        A JAX random key. The units and the shocks are both drawn from it.
    units : int, default 1000
        The number of units, at least 2.
    periods : int, default 100
        The number of periods, at least 6.
    kind : {"general", "lp-iv", "var"}, default "general"
        "general" observes the shock x. "lp-iv" has the same outcome, but observes a regressor that
        mixes present and past x and z, and a strong instrument for it. "var" observes x, and makes
        the outcome an autoregression with the roots 1 - 5 / periods and 0.5.
    r2 : float, default 0.66
        The share of the average outcome's variance that comes from aggregate shocks. It sets the
        scale of u.
    exposure : {"none", "fixed", "varying"}, default "fixed"
        What the shock is to be multiplied by: one, s[i], or s[i] plus standard normal noise that
        is new each period.

    Returns
    -------
    dict of arrays
        - `y` (periods, units): the outcome.
        - `x` (periods,): the regressor.
        - `instrument` (periods,): its instrument, which is `x` itself unless the kind is "lp-iv".
        - `exposure` (periods, units).
        - `truth` (ceil(periods / 4) + 1,): the estimand for these units, from horizon 0. It is
          their mean response if `exposure` is "none", and otherwise the slope of their responses
          on the exposure.

    References
    ----------
    Almuzara, M. and V. Sancibrián (2024). Micro Responses to Macro Shocks. Federal Reserve Bank of
    New York, report 1090, appendix C.

    Examples
    --------
    >>> data = jg.designs.panel(jax.random.key(0), units=5, periods=12)
    >>> data["y"].shape, data["x"].shape, data["truth"].shape
    ((12, 5), (12,), (4,))
    >>> np.array_equal(data["instrument"], data["x"])
    True
    """
    choice("kind", kind, KINDS)
    choice("exposure", exposure, EXPOSURES)
    units = whole_number("units", units, _LEAST_UNITS)
    periods = whole_number("periods", periods, _LEAST_PERIODS)
    lags = _RESPONSE_LENGTH * periods + 1
    span = _RESPONSE_LENGTH * periods + periods

    # Each step takes the next keys, so the order of the steps fixes the draws.
    keys = iter(jax.random.split(key, _KEYS))
    traits = _draw_traits(keys, units)
    shocks = _draw_shocks(keys, traits, span, r2)
    if kind == "var":
        y, responses = _var_outcome(keys, traits, shocks, periods)
    else:
        y, responses = _general_outcome(keys, traits, shocks, lags)
    if kind == "lp-iv":
        regressor, instrument = _endogenous_regressor(keys, shocks, lags)
    else:
        regressor = shocks.x
        instrument = shocks.x
    exposures = _draw_exposures(keys, exposure, traits, periods)

    last_horizon = math.ceil(periods / _PERIODS_PER_HORIZON)
    return {
        "y": y[-periods:],
        "x": regressor[-periods:, 0],
        "instrument": instrument[-periods:, 0],
        "exposure": exposures,
        "truth": _estimand(exposure, traits, responses[: last_horizon + 1]),
    }


def _draw_traits(keys: Iterator[Array], units: int) -> _Traits:
    common, own_x, own_z, own_u, level = jax.random.normal(next(keys), (5, units))
    return _Traits(
        x_scale=1 + _SCALE_LOADING * (common + own_x),
        z_scale=1 + _SCALE_LOADING * (common + own_z),
        u_scale=1 + _SCALE_LOADING * (common + own_u),
        level=level,
    )


def _draw_shocks(keys: Iterator[Array], traits: _Traits, span: int, r2: float) -> _Shocks:
    units = len(traits.level)
    x, z = jax.random.normal(next(keys), (2, span, 1))
    # Averaging divides the variance of u by the number of units, so it must grow with them.
    u_deviation = jnp.sqrt(units * (1 - r2) / r2)
    u = u_deviation * traits.u_scale * jax.random.normal(next(keys), (span, units))
    return _Shocks(x, z, u)


def _general_outcome(
    keys: Iterator[Array], traits: _Traits, shocks: _Shocks, lags: int
) -> tuple[Array, Array]:
    """Return the outcome (span, units) and its responses to x (lags, units)."""
    units = len(traits.level)
    on_x = traits.x_scale * unit_variance_weights(next(keys), _OUTCOME_ON_X, lags, units)
    on_z = traits.z_scale * unit_variance_weights(next(keys), _OUTCOME_ON_Z, lags, units)
    on_u = unit_variance_weights(next(keys), _OUTCOME_ON_U, lags, units)
    y = (
        traits.level
        + moving_average(on_x, shocks.x)
        + moving_average(on_z, shocks.z)
        + moving_average(on_u, shocks.u)
    )
    return y, on_x


def _var_outcome(
    keys: Iterator[Array], traits: _Traits, shocks: _Shocks, periods: int
) -> tuple[Array, Array]:
    """Return the outcome (span, units) and its responses to x (over `periods` lags, units)."""
    units = len(traits.level)
    direct_lags = len(_VAR_ON_X.ma) + 1
    direct = traits.x_scale * unit_variance_weights(next(keys), _VAR_ON_X, direct_lags, units)
    first_root = 1 - _VAR_DISTANCE_TO_UNITY / periods
    coefficients = [first_root + _VAR_SECOND_ROOT, -_VAR_SECOND_ROOT * first_root]

    forcing = traits.level + moving_average(direct, shocks.x) + traits.z_scale * shocks.z + shocks.u
    y = autoregress(forcing, coefficients)
    impulse = jnp.pad(direct, [(0, periods), (0, 0)])
    return y, autoregress(impulse, coefficients)


def _endogenous_regressor(keys: Iterator[Array], shocks: _Shocks, lags: int) -> tuple[Array, Array]:
    """Return a regressor that both aggregate shocks move, and its instrument, each (span, 1)."""
    # Unscaled weights start at 1, so the response to the regressor is the response to x.
    on_x = random_weights(next(keys), _REGRESSOR_ON_X, lags, series=1)
    on_z = unit_variance_weights(next(keys), _REGRESSOR_ON_Z, lags, series=1)
    regressor = moving_average(on_x, shocks.x) + moving_average(on_z, shocks.z)
    noise = jax.random.normal(next(keys), shocks.x.shape)
    return regressor, _INSTRUMENT_ON_X * shocks.x + noise


def _draw_exposures(keys: Iterator[Array], exposure: str, traits: _Traits, periods: int) -> Array:
    """Return each unit's exposure in each period (periods, units)."""
    shape = (periods, len(traits.level))
    if exposure == "none":
        return jnp.ones(shape)
    if exposure == "fixed":
        return jnp.broadcast_to(traits.x_scale, shape)
    return traits.x_scale + jax.random.normal(next(keys), shape)


def _estimand(exposure: str, traits: _Traits, responses: Array) -> Array:
    """Reduce the responses (horizons, units) to what a panel projection estimates (horizons,)."""
    if exposure == "none":
        return responses.mean(axis=1)
    centred = traits.x_scale - traits.x_scale.mean()
    variation = centred @ centred
    if exposure == "varying":
        # Once centred, the noise adds units - 1 to the expected sum of squares.
        variation = variation + len(centred) - 1
    return responses @ centred / variation
