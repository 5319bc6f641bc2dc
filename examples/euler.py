"""Risk aversion from the consumption Euler equation: a fit, robust tests, a set and a region."""

import jax.numpy as jnp
import matplotlib.pyplot as plt
import pandas as pd

import jaxgmm as jg

us = jg.datasets.us_macro()
consumption, rate = us.realcons / us["pop"], us.tbilrate / 400
frame = pd.DataFrame(
    {
        "growth": consumption / consumption.shift(),
        "R": (1 + rate.shift()) * us.cpi.shift() / us.cpi,
        "rate": rate,
    }
)


def euler(theta, row):
    error = theta["beta"] * row["R"] * row["growth"] ** -theta["gamma"] - 1
    # Quarterly consumption is an average over time, so a single lag would overlap with the error.
    return error * jnp.array([1.0, row["lag(growth, 2)"], row["lag(R, 2)"], row["lag(rate, 2)"]])


def annual_discount_rate(theta):
    return theta["beta"] ** -4 - 1


bounds = {"beta": (0.8, 1.3), "gamma": (-20, 40)}
model = jg.GMM(euler, frame, {"beta": 1.0, "gamma": 1.0}, bounds=bounds, cov=jg.HAC(lags=4))
print(
    model.fit(), model.test({"gamma": 5.0}), model.confidence_set(annual_discount_rate), sep="\n\n"
)

figure, (left, right) = plt.subplots(1, 2, figsize=(12, 4.2), layout="constrained")
model.confidence_set("gamma").plot(left)
model.confidence_region(("gamma", "beta")).plot(right)
figure.savefig("euler-region.png", dpi=110)
