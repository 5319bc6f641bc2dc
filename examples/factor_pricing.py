"""A linear discount factor with a useless factor, which is independent of every return.

Its price is not identified. The Wald interval is short all the same, and the robust set says so.
"""

import jax.numpy as jnp
import numpy as np

import jaxgmm as jg

months, assets = 600, 8
rng = np.random.default_rng(0)
market, useless = rng.normal(size=(2, months))
betas = np.linspace(0.5, 1.5, assets)
mispricing = 0.2 * (-1) ** np.arange(assets)  # so the model is false
returns = mispricing + np.outer(0.6 + 4 * market, betas) + rng.normal(0, 2, (months, assets))
data = {"returns": returns, "factors": np.column_stack([market, useless])}


def moments(theta, row):
    prices = jnp.array([theta["market"], theta["useless"]])
    return (1 - row["factors"] @ prices) * row["returns"]


model = jg.GMM(moments, data, {"market": 0.0, "useless": 0.0})
print(model.fit("twostep"), model.confidence_set("useless"), sep="\n\n")

# Without the useless factor, the J test rejects the model, and the table shows where it fails.
alone = jg.GMM(moments, data, {"market": 0.0}, fixed={"useless": 0.0}).fit()
print(alone, alone.moments.round(3), sep="\n\n")
