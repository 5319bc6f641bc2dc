"""Trials that other processes can import. The stored checkpoint was made from `mean_test`."""

import os

import jax
import numpy as np

SHIFT = 0.0
TABLE = np.ones(3)


def mean_test(key, n, mean):
    z = (mean + jax.random.normal(key, (n,))).mean() * n**0.5
    return {"z": z, "reject": abs(z) > 1.96}


def shifted_draw(key):
    return {"value": SHIFT + jax.random.uniform(key)}


def tabled_draw(key):
    return {"value": (TABLE * jax.random.uniform(key)).sum()}


def offset_draw(key, offset):
    return {"value": offset[0] - 2.0**30 + jax.random.uniform(key)}


def _shift_in_python(value):
    return np.float32(SHIFT) + np.asarray(value)


def called_back_draw(key):
    draw = jax.random.uniform(key, dtype="float32")  # a callback may run outside 64-bit mode
    return {"value": jax.pure_callback(_shift_in_python, draw, draw, vmap_method="sequential")}


def fatal_draw(key, caller):
    if os.getpid() != caller:
        os._exit(1)
    return shifted_draw(key)
