"""The user's trial as a jaxpr of one replication."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
from jax.extend.core import Jaxpr

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.constants import plain
from jaxgmm.core.moments.keys import evaluation_key
from jaxgmm.core.moments.nesting import with_constants_as_inputs
from jaxgmm.core.moments.tracing import explain, trace_in_float64
from jaxgmm.simulation.generator import generator_settings, seed_key
from jaxgmm.simulation.outputs import Schema, checked_outputs

Trial: TypeAlias = Callable[..., Mapping[str, Array]]


class TracedTrial(NamedTuple):
    """A trial at some static values, as it ran when it was traced."""

    static: dict[str, Any]
    traced: tuple[str, ...]  # the names of the grid's floats
    jaxpr: Jaxpr  # of the constants, a key and those floats
    constants: list[Array]  # the arrays that the trial closes over
    schema: Schema
    digest: bytes  # of the jaxpr, and the same in every process
    identity: Hashable  # equal in two traces only if they can share their compiled code


def trace_trial(trial: Trial, static: dict[str, Any], traced: tuple[str, ...]) -> TracedTrial:
    def replicate(key: jax.Array, floats: list[jax.Array]) -> dict[str, jax.Array]:
        named_floats = dict(zip(traced, floats, strict=True))
        return checked_outputs(trial(key, **static, **named_floats))

    try:
        with generator_settings():
            key = jax.eval_shape(lambda: seed_key(0))
            floats = [jax.ShapeDtypeStruct((), float) for _ in traced]
            closed, shapes = trace_in_float64(replicate, key, floats)
    except InputError:
        raise
    except Exception as error:  # the trial is the user's, and may raise anything
        raise _explained(error, traced) from error

    jaxpr = with_constants_as_inputs(closed)
    content = evaluation_key(jaxpr)
    return TracedTrial(
        static=static,
        traced=traced,
        jaxpr=jaxpr,
        constants=[plain(constant) for constant in closed.consts],
        schema={name: [str(shape.dtype), list(shape.shape)] for name, shape in shapes.items()},
        digest=content.digest,
        identity=(content, len(traced), *shapes) if content.is_complete else object(),
    )


def _explained(error: Exception, traced: tuple[str, ...]) -> InputError:
    message = str(explain(error, "trial"))
    if traced:
        message += (
            f" The grid's floats ({', '.join(traced)}) are traced: list any that sets a shape "
            "or a branch in static."
        )
    return InputError(message)
