"""The time-series designs."""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import Array, in_float64
from jaxgmm.core.checks import choice, whole_number
from jaxgmm.core.errors import InputError


def autoregress(
    shocks: Array, coefficients: Sequence[Array], before: Sequence[Array] | None = None
) -> Array:
    """x_t = Σ_j coefficients[j] x_{t-1-j} + shock_t along the first axis.

    `before` is newest first.
    """

    def step(past: list[Array], shock: Array) -> tuple[list[Array], Array]:
        value = shock + sum(a * x for a, x in zip(coefficients, past, strict=True))
        return [value, *past[:-1]], value

    start = [jnp.zeros_like(shocks[0])] * len(coefficients) if before is None else list(before)
    return jax.lax.scan(step, start, shocks)[1]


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
    """The Phillips curve of Inoue, Jordà and Kuersteiner (2025, section 5).

    Returns n rows of `inflation`, `next_inflation`, the output `gap` and the instruments `z`: three
    lags of inflation and of the gap, or with `instruments=2` two lags of the gap. `rho2` is the
    gap's second autoregressive coefficient and `correlation` that of the two innovations;
    identification fails where either is zero. `volatility` is "constant" or "stochastic".
    """
    n, moving = (
        whole_number("n", n, 1),
        choice("volatility", volatility, ("constant", "stochastic")) == "stochastic",
    )
    if instruments not in (2, 6):
        raise InputError(f"instruments must be 2 or 6, not {instruments!r}.")
    # The start is drawn from the stationary normal law. Under stochastic volatility that is only
    # nearly right, so the process then runs for a while first.
    noise = jax.random.normal(key, (4 if moving else 2, n + 7 + 50 * moving))
    nu, eta = noise[0, 1:], correlation * noise[0, 1:] + jnp.sqrt(1 - correlation**2) * noise[1, 1:]
    if moving:
        variance = 0.2 / (1 - 0.9**2)
        log_variance = autoregress(
            0.2**0.5 * noise[2:, 1:].T, [0.9], [variance**0.5 * noise[2:, 0]]
        )
        scale = jnp.exp(log_variance / 2 - variance / 4)
        eta, nu = eta * scale[:, 0], nu * scale[:, 1]
    rho1 = 0.9 * (1 - rho2)
    spread = ((1 - rho2**2) * (1 - 0.9**2)) ** -0.5
    older = spread * noise[0, 0]
    newer = 0.9 * older + spread * (1 - 0.9**2) ** 0.5 * noise[1, 0]
    x = autoregress(nu, [rho1, rho2], [newer, older])
    inflation = correlation * ((rho1 + gamma * rho2) * x[1:-1] + rho2 * x[:-2]) + eta[2:]

    def at(series: Array, lag: int) -> Array:
        return series[len(series) - n - 1 - lag : len(series) - 1 - lag]

    z = (
        [at(series, lag) for lag in (1, 2, 3) for series in (inflation, x)]
        if instruments == 6
        else [at(x, 1), at(x, 2)]
    )
    return {
        "inflation": at(inflation, 0),
        "next_inflation": at(inflation, -1),
        "gap": at(x, 0),
        "z": jnp.stack(z, 1),
    }


def nkpc_moments(theta: Mapping[str, Array], row: Mapping[str, Array]) -> Array:
    """The moments for `nkpc`, in the parameters `gamma` and `slope`."""
    return (
        row["inflation"] - theta["slope"] * row["gap"] - theta["gamma"] * row["next_inflation"]
    ) * row["z"]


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
    """The autoregression of Lin and Ding (2025, section 5.1): `y` and the treatment `z`.

    Only the treatment is drawn from `key`. The noise is fixed by the seed `history`. The effect at
    lag k is effect * persistence**k.
    """
    noise = jax.random.normal(
        jax.random.key(history, impl="threefry2x32"), (whole_number("n", n, 1),)
    )
    z = jax.random.bernoulli(key, probability, (n,)).astype(float)
    return {"y": autoregress(effect * z + noise, [persistence]), "z": z}
