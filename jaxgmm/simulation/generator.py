"""From a seed, a cell and a replication's number to a key.

Any change here changes the draws, and then `GENERATOR` must change too, so that a checkpoint of the
other draws is refused.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import jax
import jax.numpy as jnp

from jaxgmm.core.backend import Array

_ALGORITHM = "threefry2x32"
GENERATOR = {
    "impl": _ALGORITHM,
    "partitionable": True,
    "float": "float64",
    "keys": "sha256-fold-1",
}
MOST_REPLICATIONS = 2**32 - 1  # a replication's number is folded into its key as 32 bits
LARGEST_SEED = 2**63 - 1  # it is passed as a signed 64-bit integer


@contextmanager
def generator_settings() -> Iterator[None]:
    """Fix JAX's settings. Each task does so, since a worker's thread starts with the defaults."""
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        yield


def seed_key(seed: int | Array) -> jax.Array:
    return jax.random.key(seed, impl=_ALGORITHM)


def replication_key(seed: Array, words: Array, number: Array) -> jax.Array:
    """Fold a cell's `words` (2,), and then a replication's number, into the seed's key."""

    def fold(key: jax.Array, word: jax.Array) -> tuple[jax.Array, None]:
        return jax.random.fold_in(key, word), None

    # In a loop, the hash is compiled once.
    return jax.lax.scan(fold, seed_key(seed), jnp.append(words, number.astype(words.dtype)))[0]
