"""What a trial returns: the check of it, its description, and its collection over a run."""

from collections import OrderedDict
from collections.abc import Mapping
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.errors import InputError

Outputs: TypeAlias = dict[str, np.ndarray]  # each (replications, ...)
# Each output's [dtype, shape] in one replication. They are lists, as in a checkpoint's JSON.
Schema: TypeAlias = dict[str, list[Any]]

BYTES_PER_ENTRY = 8  # as in float64, which no output's dtype exceeds
_REAL_KINDS = (jnp.floating, jnp.integer, jnp.bool_)


def checked_outputs(result: object) -> dict[str, jax.Array]:
    """Return what one replication gave as arrays, or refuse it."""
    if not isinstance(result, Mapping) or not _has_names(result):
        raise InputError(
            f"The trial returned a {type(result).__name__}. It must return a dict of named "
            f'arrays, such as {{"reject": pvalue < 0.05}}.'
        )
    # JAX would sort the names of a plain dict.
    return OrderedDict((name, _real_array(name, value)) for name, value in result.items())


def schema_of(outputs: Outputs) -> Schema:
    return {name: [str(values.dtype), list(values.shape[1:])] for name, values in outputs.items()}


def count_replications(outputs: Outputs) -> int:
    return len(next(iter(outputs.values())))


class Collector:
    """A collector holds the outputs of every cell, and is filled as batches arrive in any order."""

    def __init__(self, schemas: list[Schema], reps: int) -> None:
        self.reps = reps
        self.outputs = [_zeros(schema, reps) for schema in schemas]
        self.done = np.zeros((len(schemas), reps), bool)  # (cells, replications)

    def add(self, place: int, start: int, outputs: Outputs) -> None:
        """Keep a batch of the cell at `place`. One from a longer, earlier run is cut to fit."""
        stop = min(start + count_replications(outputs), self.reps)
        for name, values in outputs.items():
            self.outputs[place][name][start:stop] = values[: stop - start]
        self.done[place, start:stop] = True

    def missing(self, place: int) -> list[list[int]]:
        """List the start and the stop of each run of replications that a cell still lacks."""
        changes = np.diff(self.done[place], prepend=True, append=True)
        return np.flatnonzero(changes).reshape(-1, 2).tolist()


def _has_names(result: Mapping[Any, Any]) -> bool:
    return len(result) > 0 and all(isinstance(name, str) for name in result)


def _real_array(name: str, value: Any) -> jax.Array:
    try:
        array = jnp.asarray(value)
    except (TypeError, ValueError):
        raise InputError(
            f"The trial's output {name!r} is a {type(value).__name__}. Each output must be a "
            "number or an array."
        ) from None
    if not any(jnp.issubdtype(array.dtype, kind) for kind in _REAL_KINDS):
        raise InputError(
            f"The trial's output {name!r} has dtype {array.dtype}. Return real numbers or booleans."
        )
    return array


def _zeros(schema: Schema, reps: int) -> Outputs:
    return {name: np.zeros((reps, *shape), dtype) for name, (dtype, shape) in schema.items()}
