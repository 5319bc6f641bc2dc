"""A structural VAR whose shock is identified by a proxy, as in Mertens and Ravn (2013).

The VAR is a first step, on more periods than the proxy covers. Its noise reaches the impact
effects, their robust sets and the responses.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg

names, lags = ["rate", "output", "prices"], 2
rng = np.random.default_rng(0)
shocks = rng.normal(size=(400, 3))
series = shocks @ np.array([[1, -0.5, -0.2], [0.3, 1, 0.3], [0.3, 0, 1]])
for t in range(1, 400):
    series[t] += 0.7 * series[t - 1]
frame = pd.DataFrame(series, columns=names).assign(proxy=shocks[:, 0] + rng.normal(0, 2, 400))
frame.loc[:99, "proxy"] = np.nan


def regressors(row):
    return jnp.array([1.0] + [row[f"lag({x}, {k})"] for k in range(1, lags + 1) for x in names])


def residuals(coefficients, row):
    return jnp.array([row[x] for x in names]) - coefficients @ regressors(row)


def least_squares(coefficients, row):
    return jnp.outer(residuals(coefficients, row), regressors(row)).ravel()


def exclusion(theta, row):
    """The shock raises the rate by one, and only it is correlated with the proxy."""
    rate, *others = residuals(theta["var"], row)
    return row["proxy"] * (jnp.array(others) - jnp.array([theta["output"], theta["prices"]]) * rate)


def responses(theta):
    state = jnp.zeros(3 * lags).at[:3].set([1.0, theta["output"], theta["prices"]])
    path = []
    for _ in range(6):
        path.append(state[1])
        state = jnp.concatenate([theta["var"][:, 1:] @ state, state[:-3]])
    return {"output": jnp.array(path)}


var = jg.GMM(least_squares, frame, np.zeros((3, 1 + 3 * lags))).fit()
model = jg.GMM(exclusion, frame, {"output": 0.0, "prices": 0.0}, fixed={"var": var})
print("The true impact effects are -0.5 and -0.2.", model.confidence_sets(), sep="\n\n")
print(model.fit().transform(responses))
