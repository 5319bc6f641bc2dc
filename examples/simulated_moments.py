"""Simulated moments: an earnings process with a permanent level and a persistent shock."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg

people, years, simulations = 1000, 8, 5
lags = [0, 1, 2, 4, 6]


def products(theta, draws):
    """Each person's mean product of earnings at each lag, from draws (1 + years, people)."""

    def next_year(shock, innovation):
        shock = theta["persistence"] * shock + theta["shock"] * innovation
        return shock, jnp.tanh(theta["level"] * draws[0] + shock)  # earnings are top-coded

    _, earnings = jax.lax.scan(next_year, jnp.zeros(draws.shape[1]), draws[1:])
    return jnp.stack([(earnings[lag:] * earnings[: years - lag]).mean(0) for lag in lags], 1)


rng = np.random.default_rng(0)
truth = {"level": 0.4, "shock": 0.3, "persistence": 0.6}
observed = np.asarray(products(truth, rng.normal(size=(1 + years, people))), float)
observed = pd.DataFrame(observed, columns=[f"lag {lag}" for lag in lags])

# The same draws serve every value of the parameters, so the function is smooth.
draws = rng.normal(size=(1 + years, simulations * people))
model = jg.minimum_distance(
    lambda theta: products(theta, draws).mean(0),
    observed.mean(),
    observed.cov() / people,
    start={"level": 0.5, "shock": 0.5, "persistence": 0.5},
    bounds={"level": (0, 2), "shock": (0, 2), "persistence": (-1, 1)},
    simulations=simulations,
    search="local",
)
fit = model.fit()
print(f"The true values are {truth}.", fit, fit.moments.round(4), sep="\n\n")
print(fit.sensitivity.round(1), model.confidence_set("persistence"), sep="\n\n")
