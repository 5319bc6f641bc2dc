"""Each file here holds every implementation of one interface to the same independent answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest


@pytest.fixture(autouse=True)
def strict():
    """An axis that broadcasts by accident is an error."""
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"), np.errstate(all="ignore"):
        yield


def on_numpy(function, *arrays):
    found = function(*arrays)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    return found


def on_jax(function, *arrays):
    return jax.jit(function)(*jax.tree.map(jnp.asarray, arrays))


@pytest.fixture(params=[on_numpy, on_jax])
def run(request):
    """run(function, *arrays), on each backend."""
    return request.param


def implementations(interface):
    """Every class in the package that can be built, so that a new one cannot go untested."""
    found = set()
    for kind in interface.__subclasses__():
        found |= implementations(kind)
        if kind.__module__.startswith("jaxgmm") and not kind.__abstractmethods__:
            found.add(kind)
    return found
