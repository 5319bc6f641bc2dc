"""One replication of the panel study: whether each of six kinds of interval covers the truth.

A trial must be a JAX function, so the estimators are written here for a balanced panel, with masks
in place of dropped rows. A test holds them equal to `panel_projection`.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.distributions import pvalue
from jaxgmm.core.freezing import Rows, freeze
from jaxgmm.core.leverage import refinement
from jaxgmm.designs.panels import panel
from jaxgmm.models.panel_regression import INFERENCE, lag_rule, time_covariance


def _regress(
    data: dict[str, Array], h: Array, lags: Array, most: int, time_effects: bool, instrumented: bool
) -> tuple[Array, Array, Array, Array]:
    """The estimate, each row's influence on it, and the refinement's leverages and df."""
    periods, units = data["y"].shape
    kept = ((jnp.arange(periods) >= lags) & (jnp.arange(periods) < periods - h))[:, None]

    def within(series: Array) -> Array:
        series = series - series.mean(-1, keepdims=True) * time_effects
        return (series - (series * kept).sum(-2, keepdims=True) / kept.sum()) * kept

    used = jnp.concatenate([jnp.arange(most + 1) <= lags, jnp.arange(1, most + 1) <= lags])

    def columns(shock: Array) -> Array:
        own = [jnp.roll(data["exposure"] * shock[:, None], lag, 0) for lag in range(most + 1)]
        return (
            within(jnp.stack(own + [jnp.roll(data["y"], lag, 0) for lag in range(1, most + 1)]))
            * used[:, None, None]
        )

    x, y = columns(data["x"]), within(jnp.roll(data["y"], -h, 0)).ravel()
    z = columns(data["instrument"]) if instrumented else x
    flat_x, flat_z = x.reshape(len(x), -1), z.reshape(len(z), -1)
    inverse = jnp.linalg.inv(flat_z @ flat_x.T + jnp.diag(~used))
    slopes = inverse @ (flat_z @ y)
    influence = ((inverse[0] @ flat_z) * (y - slopes @ flat_x)).reshape(periods, units)
    design = (z * data["exposure"]).sum(-1).T / (data["exposure"] ** 2).sum(-1, keepdims=True)
    return slopes[0], influence, *refinement(design, 0)


def intervals(
    data: dict[str, Array], time_effects: bool, instrumented: bool, lags: int | None = None
) -> dict[str, tuple[Array, Array, Array]]:
    """For each method: the estimates, their variances and their df, by horizon."""
    periods, horizons = len(data["y"]), np.arange(len(data["truth"]))
    most = lag_rule(periods, horizons[-1]) if lags is None else lags
    # A covariance applied to the identity gives its weights on each pair of periods.
    kernels, terms = np.zeros((len(horizons), 2, periods, periods)), []
    for h in horizons.tolist():
        frozen = [
            freeze(time_covariance(name, periods - h), Rows(periods - h))
            for name in ("t-har", "driscoll-kraay")
        ]
        kernels[h, :, : periods - h, : periods - h] = [
            long_run.variance(np.eye(periods - h)) for long_run in frozen
        ]
        terms.append(frozen[0].width)

    def at(inputs: tuple[Array, Array, Array]) -> dict[str, tuple[Array, Array, Array]]:
        h, kernel, cosines = inputs
        found = {}
        for name, count, widest in (
            ("t-lahr", jnp.minimum(h, most) if lags is None else lags, most),
            ("t-hr", 0, 0),
        ):
            estimate, influence, leverage, df = _regress(
                data, h, count, widest, time_effects, instrumented
            )
            found[name] = estimate, (influence.sum(1) ** 2 / (1 - leverage)).sum(), df
        sums, by_unit = influence.sum(1), (influence.sum(0) ** 2).sum()
        both = by_unit + sums @ sums
        both = jnp.where(both > (influence**2).sum(), both - (influence**2).sum(), both)
        return found | {
            "t-har": (estimate, sums @ kernel[0] @ sums, cosines),
            "driscoll-kraay": (estimate, sums @ kernel[1] @ sums, jnp.inf),
            "two-way": (estimate, both, jnp.inf),
            "unit": (estimate, by_unit, jnp.inf),
        }

    return jax.lax.map(at, (horizons, kernels, np.array(terms, float)))


def panel_coverage(key: Array, **design: Any) -> dict[str, Array]:
    data = panel(key, **design)
    found = intervals(
        data,
        design["exposure"] != "none",
        design["kind"] == "lp-iv",
        3 if design["kind"] == "var" else None,
    )
    estimate, variance, df = (jnp.stack([found[name][k] for name in INFERENCE]) for k in range(3))
    tails = pvalue((estimate - data["truth"]) ** 2 / variance, 1, jnp.minimum(df, 1e5))
    return dict(zip(INFERENCE, jnp.where(jnp.isnan(tails), jnp.nan, tails >= 0.1), strict=True))
