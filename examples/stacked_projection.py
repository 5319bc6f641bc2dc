"""All horizons in one moment vector, as in section 4.2 of Inoue, Jordà and Kuersteiner (2025).

The control w is endogenous and its instrument is weak, so its coefficients are weakly identified
nuisance parameters. The subset AR test of the response path stays valid.
"""

import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import jaxgmm as jg

periods, horizons = 600, 3
truth = 0.7 ** np.arange(horizons + 1)
z1, z2, z3, u, e1, e2 = np.random.default_rng(0).standard_normal((6, periods))
x = z1 + z2 / 2 + u / 2 + e1
w = 0.05 * z3 + u + e2
y = np.convolve(x + w / 2 + u, truth)[:periods]
rows = slice(periods - horizons)
data = {
    "ahead": sliding_window_view(y, horizons + 1),
    "x": x[rows],
    "w": w[rows],
    "z": np.column_stack([z1, z2, z3])[rows],
}


def stacked(theta, row):
    errors = row["ahead"] - theta["response"] * row["x"] - theta["control"] * row["w"]
    return jnp.kron(errors, row["z"])


start = {"response": np.zeros(horizons + 1), "control": np.zeros(horizons + 1)}
model = jg.GMM(stacked, data, start, cov=jg.HAC(lags=horizons + 1))
print(model.test({"response": truth}), end="\n\n")
# The Wald test of the same true null has no such guarantee.
print(model.fit("twostep").wald(lambda theta: theta["response"] - truth))
