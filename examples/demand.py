"""Random-coefficient demand (Berry, Levinsohn and Pakes, 1995), with a contraction in each row.

A row is a market. `custom_root` differentiates the contraction's answer, and not its steps.
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.stats import norm

import jaxgmm as jg

markets, products = 150, 6
tastes = norm.ppf((np.arange(20) + 0.5) / 20)  # of twenty consumers, for quality


def shares_of(utility, spread):
    odds = jnp.exp(utility[:, None] + spread)
    return (odds / (1 + odds.sum(0))).mean(1)


def mean_utilities(shares, spread):
    def gap(utility):
        return jnp.log(shares / shares_of(utility, spread))

    def contract(gap, utility):
        def step(state):
            move = gap(state[0])
            return state[0] + move, abs(move).max(), state[2] + 1

        def running(state):
            return (state[1] > 1e-13) & (state[2] < 2000)

        utility, error, _ = jax.lax.while_loop(running, step, (utility, jnp.inf, 0))
        return jnp.where(error > 1e-13, jnp.nan, utility)  # the search steps around a failure

    def solve_linear(linear, y):
        return jnp.linalg.solve(jax.jacobian(linear)(y), y)

    return jax.lax.custom_root(gap, jnp.log(shares / (1 - shares.sum())), contract, solve_linear)


def moments(theta, market):
    quality = market["quality"]
    utility = mean_utilities(market["shares"], theta["sigma"] * jnp.outer(quality, tastes))
    unobserved = utility - theta["level"] - theta["quality"] * quality
    unobserved -= theta["price"] * market["price"]
    distance = ((quality[:, None] - quality) ** 2).mean(1)  # from the rivals
    instruments = jnp.stack([quality**0, quality, quality**2, market["cost"], distance])
    return instruments @ unobserved


quality, cost, unobserved = np.random.default_rng(0).normal(size=(3, markets, products))
price = 2 + cost / 2 + unobserved / 4
utility = -1 + quality - price + unobserved / 3
with jax.enable_x64(True):
    shares = np.asarray(jax.vmap(shares_of)(utility, 0.8 * quality[..., None] * tastes))
data = {"shares": shares, "quality": quality, "price": price, "cost": cost}

start = {"level": 0.0, "quality": 0.0, "price": 0.0, "sigma": 0.5}
model = jg.GMM(moments, data, start, bounds={"sigma": (0, 3)}, search="local")
print(
    "The true values are -1, 1, -1 and 0.8.", model.fit(), model.confidence_set("price"), sep="\n\n"
)
