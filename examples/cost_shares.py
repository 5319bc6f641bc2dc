"""A system with a cross-equation restriction: the cost shares of a translog technology.

Symmetry says that the wage moves capital's share as the rental rate moves labour's. It is tested,
and then imposed. Materials take the rest of the cost, and their price is the numeraire.
"""

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg

rng = np.random.default_rng(0)
prices = rng.normal(0, 0.3, (500, 2))  # in logarithms
shares = [0.5, 0.2] + prices @ [[0.10, -0.04], [-0.04, 0.06]] + rng.normal(0, 0.03, (500, 2))
frame = pd.DataFrame(np.c_[prices, shares], columns=["wage", "rent", "labour", "capital"])


def free(theta, row):
    z = jnp.array([1.0, row["wage"], row["rent"]])
    labour = row["labour"] - z @ jnp.array([theta["l"], theta["ll"], theta["lk"]])
    capital = row["capital"] - z @ jnp.array([theta["k"], theta["kl"], theta["kk"]])
    return {"labour": labour * z, "capital": capital * z}


def symmetric(theta, row):
    return free(theta | {"kl": theta["lk"]}, row)


def symmetry(theta):
    return theta["lk"] - theta["kl"]


def elasticities(theta):
    return {
        "labour demand": theta["ll"] / theta["l"] + theta["l"] - 1,
        "substitution": 1 + theta["lk"] / (theta["l"] * theta["k"]),
    }


start = dict.fromkeys(["l", "ll", "lk", "k", "kk"], 0.1)
unrestricted = jg.GMM(free, frame, start | {"kl": 0.1})
fit = jg.GMM(symmetric, frame, start).fit()
print(unrestricted.test(symmetry), end="\n\n")
print(jg.compare({"Free": unrestricted.fit(), "Symmetric": fit}), end="\n\n")
print(fit.transform(elasticities))
