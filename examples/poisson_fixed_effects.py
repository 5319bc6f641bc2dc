"""Patents and research spending: Poisson regression with an effect for each firm.

Given the slopes, each effect has a formula, so a vectorised function removes them. A firm's rows
then depend on one another, and `unit` clusters by firm.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg

firms, years = 300, 6
rng = np.random.default_rng(0)
effect = rng.normal(size=(firms, 1))
research = effect + rng.normal(size=(firms, years + 1))
patents = rng.poisson(np.exp(effect + 0.4 * research[:, 1:] + 0.2 * research[:, :-1]))
firm, year = np.indices(patents.shape).reshape(2, -1)
columns = {"patents": patents.ravel(), "research": research[:, 1:].ravel()}
frame = pd.DataFrame({"firm": firm, "year": year, **columns})


def moments(theta, rows):
    def by_firm(values):
        return jax.ops.segment_sum(values, rows["firm"], firms)[rows["firm"]]

    now, before = rows["research"], rows["lag(research)"]
    mean = jnp.exp(theta["now"] * now + theta["before"] * before)
    error = rows["patents"] - mean * by_firm(rows["patents"]) / by_firm(mean)
    return {"now": error * now, "before": error * before}


start = {"now": 0.0, "before": 0.0}
fit = jg.GMM(moments, frame, start, unit="firm", time="year", vectorized=True).fit()
print("The true elasticities are 0.4 and 0.2.", fit, sep="\n\n")
print(fit.transform(lambda theta: {"total": theta["now"] + theta["before"]}))
