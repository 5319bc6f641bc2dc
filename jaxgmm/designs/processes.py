"""The time-series designs: a Phillips curve, and a switchback experiment."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import Array, in_float64
from jaxgmm.core.checks import choice, whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.designs.arma import autoregress

VOLATILITIES = ("constant", "stochastic")

# The paper's calibration of the Phillips curve
_GAP_AUTOCORRELATION = 0.9  # at lag one, whatever rho2 is
_VOLATILITY_PERSISTENCE = 0.9  # of each log variance
_VOLATILITY_INNOVATION = 0.2  # the variance of its innovations

# Draws beyond the n rows: one for the start, two lags in inflation's equation, three lags in the
# instruments, and next period's inflation
_EXTRA_PERIODS = 1 + 2 + 3 + 1
# The start is drawn from the stationary normal law. Under stochastic volatility that is only nearly
# right, so the process then runs for a while first.
_BURN_IN = 50


@in_float64
def nkpc(
    key: Array,
    n: int = 100,
    *,
    rho2: float = -0.65,
    correlation: float = 0.2,
    gamma: float = 0.5,
    instruments: int = 6,
    volatility: str = "constant",
) -> dict[str, Array]:
    """Draw a sample from a New Keynesian Phillips curve whose identification can be made weak.

    Inflation π and the output gap x follow ::

        π[t] = slope x[t] + gamma E_t π[t+1] + u[t]
        x[t] = rho1 x[t-1] + rho2 x[t-2] + ν[t]

    with rho1 = 0.9 (1 - rho2). The innovation in the gap, ν, and that in inflation, η, have
    variance 1. The true slope is ``correlation * (1 - gamma * (rho1 + gamma * rho2))``.

    Parameters
    ----------
    key : Array
        A JAX random key.
    n : int, default 100
        The number of rows.
    rho2 : float, default -0.65
        The gap's second autoregressive coefficient, between -1 and 1. Identification fails at zero.
    correlation : float, default 0.2
        The correlation of η and ν, before any stochastic volatility. Identification fails at zero.
    gamma : float, default 0.5
        The true coefficient on expected inflation.
    instruments : {6, 2}, default 6
        Three lags of both inflation and the gap, or two lags of the gap alone.
    volatility : {"constant", "stochastic"}, default "constant"
        If "stochastic", the log variances of η and ν are independent autoregressions, with
        coefficient 0.9 and innovations of variance 0.2.

    Returns
    -------
    dict of arrays
        `inflation`, `next_inflation` and `gap`, each (n,), and the instruments `z`
        (n, instruments), in order of lag and with inflation before the gap.

    See Also
    --------
    nkpc_moments : The moment conditions for this sample.

    References
    ----------
    Inoue, A., Ò. Jordà and G. M. Kuersteiner (2025). Uniform Validity of the Subset Anderson-Rubin
    Test under Heteroskedasticity and Nonlinearity, section 5.

    Examples
    --------
    >>> data = jg.designs.nkpc(jax.random.key(0), 200, instruments=2)
    >>> data["inflation"].shape, data["z"].shape
    ((200,), (200, 2))
    >>> np.array_equal(data["z"][1:, 0], data["gap"][:-1])
    True
    """
    n = whole_number("n", n, 1)
    choice("volatility", volatility, VOLATILITIES)
    if instruments not in (2, 6):
        raise InputError(f"instruments must be 2 or 6, not {instruments!r}.")

    # Two rows of noise drive the innovations, and two more their volatilities. The first column
    # starts the processes.
    if volatility == "stochastic":
        noise = jax.random.normal(key, (4, n + _EXTRA_PERIODS + _BURN_IN))
    else:
        noise = jax.random.normal(key, (2, n + _EXTRA_PERIODS))
    noise = jax.lax.optimization_barrier(noise)  # or XLA compiles the draws again for each use
    nu = noise[0, 1:]
    eta = correlation * nu + jnp.sqrt(1 - correlation**2) * noise[1, 1:]
    if volatility == "stochastic":
        scales = _volatility_scales(noise[2:])
        eta = eta * scales[:, 0]
        nu = nu * scales[:, 1]

    rho1 = _GAP_AUTOCORRELATION * (1 - rho2)
    gap = autoregress(nu, [rho1, rho2], before=_stationary_gaps(noise[:2, 0], rho2))
    # This is the curve solved forward, in terms of the gap's last two values.
    expected_inflation = correlation * ((rho1 + gamma * rho2) * gap[1:-1] + rho2 * gap[:-2])
    inflation = expected_inflation + eta[2:]
    # XLA would compute the two series anew for each lag that is cut from them.
    inflation, gap = jax.lax.optimization_barrier((inflation, gap))
    return _nkpc_sample(inflation, gap, n, instruments)


def _volatility_scales(noise: Array) -> Array:
    """Turn normal noise (2, 1 + periods) into standard deviations (periods, 2) of mean square 1."""
    stationary_variance = _VOLATILITY_INNOVATION / (1 - _VOLATILITY_PERSISTENCE**2)
    innovations = _VOLATILITY_INNOVATION**0.5 * noise[:, 1:].T
    start = stationary_variance**0.5 * noise[:, 0]
    log_variance = autoregress(innovations, [_VOLATILITY_PERSISTENCE], before=[start])
    return jnp.exp(log_variance / 2 - stationary_variance / 4)


def _stationary_gaps(noise: Array, rho2: float) -> list[Array]:
    """Turn normal noise (2,) into two successive gaps from the stationary law, newest first."""
    unexplained = 1 - _GAP_AUTOCORRELATION**2  # the share of the variance, given the last gap
    deviation = ((1 - rho2**2) * unexplained) ** -0.5
    older = deviation * noise[0]
    newer = _GAP_AUTOCORRELATION * older + deviation * unexplained**0.5 * noise[1]
    return [newer, older]


def _nkpc_sample(inflation: Array, gap: Array, n: int, instruments: int) -> dict[str, Array]:
    """Cut n rows, with their lags and lead, from two series that end in the same period."""

    def lagged(series: Array, lag: int) -> Array:
        stop = len(series) - 1 - lag  # the last period serves only as a lead
        return series[stop - n : stop]

    if instruments == 6:
        z = [lagged(series, lag) for lag in (1, 2, 3) for series in (inflation, gap)]
    else:
        z = [lagged(gap, 1), lagged(gap, 2)]
    return {
        "inflation": lagged(inflation, 0),
        "next_inflation": lagged(inflation, -1),
        "gap": lagged(gap, 0),
        "z": jnp.stack(z, axis=1),
    }


def nkpc_moments(theta: Mapping[str, Array], row: Mapping[str, Array]) -> Array:
    """Return the Phillips curve's moments for one row of an `nkpc` sample.

    They are ``(π[t] - slope x[t] - gamma π[t+1]) z[t]``, which has mean zero at the truth.

    Parameters
    ----------
    theta : mapping
        The scalars `gamma`, on next period's inflation, and `slope`, on the output gap.
    row : mapping
        One period's `inflation`, `next_inflation` and `gap`, and its instruments `z`.

    Returns
    -------
    Array
        One moment for each instrument.

    References
    ----------
    Inoue, A., Ò. Jordà and G. M. Kuersteiner (2025). Uniform Validity of the Subset Anderson-Rubin
    Test under Heteroskedasticity and Nonlinearity, equation 37.

    Examples
    --------
    >>> data = jg.designs.nkpc(jax.random.key(0), 5000, correlation=0.9)
    >>> model = jg.GMM(jg.designs.nkpc_moments, data, {"gamma": 0.0, "slope": 0.0})
    >>> round(float(model.fit().params["gamma"]), 1)
    0.5
    """
    error = row["inflation"] - theta["slope"] * row["gap"] - theta["gamma"] * row["next_inflation"]
    return error * row["z"]


@in_float64
def switchback(
    key: Array,
    n: int = 1000,
    *,
    effect: float = 0.5,
    persistence: float = 0.5,
    probability: float = 0.5,
    history: int = 0,
) -> dict[str, Array]:
    """Draw an experiment that switches a treatment on and off at random, period by period.

    The outcome starts from zero and follows ::

        y[t] = persistence y[t-1] + effect z[t] + ε[t]

    so the effect at lag k is ``effect * persistence**k``. The standard normal noise ε is the same
    for every key, since design-based inference treats only the assignment as random.

    Parameters
    ----------
    key : Array
        A JAX random key, from which the treatment alone is drawn.
    n : int, default 1000
        The number of periods.
    effect : float, default 0.5
        The treatment's effect in its own period.
    persistence : float, default 0.5
        The outcome's autoregressive coefficient.
    probability : float, default 0.5
        The chance that a period is treated, independently of the others.
    history : int, default 0
        The seed of the noise.

    Returns
    -------
    dict of arrays
        The outcome `y` and the treatment `z`, which is 0.0 or 1.0, each (n,).

    References
    ----------
    Lin, Z. and P. Ding (2025). Unifying regression-based and design-based causal inference in
    time-series experiments, section 5.1.

    Examples
    --------
    >>> data = jg.designs.switchback(jax.random.key(1), 50_000, effect=0.8)
    >>> effects = jg.switchback(data, "y", "z", lags=2, probability=0.5)
    >>> effects.table["estimate"].round(1).tolist()
    [0.8, 0.4, 0.2]
    """
    n = whole_number("n", n, 1)
    # Naming the generator keeps the history the same whatever JAX's default is.
    history_key = jax.random.key(history, impl="threefry2x32")
    noise = jax.random.normal(history_key, (n,))
    z = jax.random.bernoulli(_apart_from(history_key, key), probability, (n,)).astype(float)
    y = autoregress(effect * z + noise, [persistence])
    return {"y": y, "z": z}


def _apart_from(used: Array, key: Array) -> Array:
    """The key, or one derived from it if it is the used one, whose draws it would repeat."""
    bits = jax.random.key_data(key)
    if bits.shape != jax.random.key_data(used).shape:  # another generator
        return key
    is_used = (bits == jax.random.key_data(used)).all()
    return jnp.where(is_used, jax.random.fold_in(key, 1), key)
