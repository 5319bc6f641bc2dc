"""A production function by the proxy method of Ackerberg, Caves and Frazer (2015).

The first stage is passed to the second as a fit, so the errors and the sets allow for its noise.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg


def simulated_firms(firms=400, years=6):
    rng = np.random.default_rng(0)
    productivity, wage, capital = rng.normal(size=(3, firms)) * [[0.3], [0.5], [1.0]]
    frames = []
    for year in range(years):
        capital = 0.7 * capital + 0.5 * productivity + rng.normal(0, 0.5, firms)
        productivity = 0.7 * productivity + rng.normal(0, 0.2, firms)
        wage = 0.3 * wage + rng.normal(0, 0.5, firms)
        labour = productivity + 0.3 * capital - wage + rng.normal(0, 0.1, firms)
        planned = 0.6 * labour + 0.4 * capital + productivity
        columns = {"l": labour, "k": capital, "m": planned + 0.2 * productivity}
        output = planned + rng.normal(0, 0.1, firms)
        frames.append(pd.DataFrame({"firm": range(firms), "year": year, "y": output, **columns}))
    return pd.concat(frames, ignore_index=True)


def planned_output(first, labour, capital, materials):
    return first["Intercept"] + first["l"] * labour + first["k"] * capital + first["m"] * materials


def moments(theta, row):
    """Productivity is planned output less what the inputs explain, and follows an AR(1)."""

    def productivity(labour, capital, materials):
        planned = planned_output(theta["first"], labour, capital, materials)
        return planned - theta["labour"] * labour - theta["capital"] * capital

    now = row["l"], row["k"], row["m"]
    before = row["lag(l)"], row["lag(k)"], row["lag(m)"]
    expected = theta["drift"] + theta["persistence"] * productivity(*before)
    return (productivity(*now) - expected) * jnp.array([1.0, *before, row["k"]])


def returns_to_scale(theta):
    return theta["labour"] + theta["capital"]


firms = simulated_firms()
first = jg.iv("y ~ l + k + m", firms).fit()
start = {"labour": 0.5, "capital": 0.5, "persistence": 0.5, "drift": 0.0}
# Such a model has a second solution, in which labour takes on the role of productivity.
bounds = {"labour": (0, 1), "capital": (0, 1), "persistence": (0, 1)}
model = jg.GMM(
    moments, firms, start, bounds=bounds, unit="firm", time="year", fixed={"first": first}
)
fit = model.fit()
print("The true elasticities are 0.6 and 0.4.", fit, fit.moments.round(3), sep="\n\n")
print(model.confidence_set("labour"), model.confidence_set(returns_to_scale), sep="\n\n")
