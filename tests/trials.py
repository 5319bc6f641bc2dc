"""Trials that other processes can import. The stored checkpoint was made from `mean_test`."""

import jax


def mean_test(key, n, mean):
    z = (mean + jax.random.normal(key, (n,))).mean() * n**0.5
    return {"z": z, "reject": abs(z) > 1.96}
