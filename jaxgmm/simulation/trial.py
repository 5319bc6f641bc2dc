"""The user's trial: its random keys, its outputs, its trace and its compiled batches.

A replication's key is made from the seed, the cell and the replication's number alone. Any change
in how that is done changes the draws, and then `GENERATOR` must change too, so that a checkpoint of
the other draws is refused.

The trial is traced once for each set of static values. Its compiled form maps the trace over many
keys at a time, on all devices, and takes the constants and the grid's floats as arguments.
"""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, PartitionSpec

from jaxgmm.core.backend import Array
from jaxgmm.core.checks import BYTES_PER_ENTRY
from jaxgmm.core.errors import InputError
from jaxgmm.core.tracing.cache import Recent, evaluation_key, plain
from jaxgmm.core.tracing.functions import explain, trace_in_float64
from jaxgmm.core.tracing.jaxprs import inner_jaxprs, live_inputs, with_constants_as_inputs

_ALGORITHM = "threefry2x32"
GENERATOR = {"impl": _ALGORITHM, "partitionable": True, "float": "float64", "keys": "sha256-fold-1"}
MOST_REPLICATIONS = 2**32 - 1  # a replication's number is folded into its key as 32 bits

_REAL_KINDS = (jnp.floating, jnp.integer, jnp.bool_)

# The most bytes and the most replications that run together on one device
_CPU_CAPACITY = (8_000_000, 256)  # it is fastest while they stay in its cache
_ACCELERATOR_CAPACITY = (500_000_000, 2**16)  # it is fastest when wide
_LIVE_ARRAYS = 4  # about this many of a trial's largest array are in memory at once
_DEVICE_AXIS = "devices"
_KEPT_TRIALS = 16  # each holds compiled code

Trial: TypeAlias = Callable[..., Mapping[str, Array]]
Outputs: TypeAlias = dict[str, np.ndarray]  # each (replications, ...)
# Each output's [dtype, shape] in one replication. They are lists, as in a checkpoint's JSON.
Schema: TypeAlias = dict[str, list[Any]]

_trials: Recent["CompiledTrial"] = Recent(_KEPT_TRIALS)
_compilers: set[int] = set()  # the threads that are compiling one now


# Random keys


@contextmanager
def generator_settings() -> Iterator[None]:
    """Fix JAX's settings. Each task does so, since a worker's thread starts with the defaults."""
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        yield


def _replication_key(seed: Array, words: Array, number: Array) -> jax.Array:
    """Fold a cell's `words` (2,), and then a replication's number, into the seed's key."""

    def fold(key: jax.Array, word: jax.Array) -> tuple[jax.Array, None]:
        return jax.random.fold_in(key, word), None

    # In a loop, the hash is compiled once.
    key = jax.random.key(seed, impl=_ALGORITHM)
    return jax.lax.scan(fold, key, jnp.append(words, number.astype(words.dtype)))[0]


# Tracing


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
        result = trial(key, **static, **named_floats)
        names = list(result) if isinstance(result, Mapping) else []
        if not names or not all(isinstance(name, str) for name in names):
            raise InputError(
                f"The trial returned a {type(result).__name__}. It must return a dict of named "
                f'arrays, such as {{"reject": pvalue < 0.05}}.'
            )
        # JAX would sort the names of a plain dict.
        return OrderedDict((name, _real_array(name, value)) for name, value in result.items())

    try:
        with generator_settings():
            key = jax.eval_shape(lambda: jax.random.key(0, impl=_ALGORITHM))
            floats = [jax.ShapeDtypeStruct((), float) for _ in traced]
            closed, shapes = trace_in_float64(replicate, key, floats)
    except InputError:
        raise
    except Exception as error:  # the trial is the user's, and may raise anything
        message = str(explain(error, "trial"))
        if traced:
            message += (
                f" The grid's floats ({', '.join(traced)}) are traced: list any that sets a shape "
                "or a branch in static."
            )
        raise InputError(message) from error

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


# Compiled batches


class Draws(NamedTuple):
    """These are the replications start to stop - 1 of a cell."""

    seed: int
    words: np.ndarray  # (2,), the cell's
    floats: np.ndarray  # the cell's traced values
    start: int
    stop: int
    batch_size: int  # that of a full batch, whose compile a shorter one shares


class BatchArguments(NamedTuple):
    """This is all that may differ between two batches with one compile."""

    constants: list[Array]  # the arrays that the trial closes over
    seed: Array
    words: Array  # (2,), the cell's
    traced: list[Array]  # the cell's floats
    start: Array  # the number of the first replication
    length: Array  # the number of replications


class CompiledTrial:
    """A compiled trial runs batches of one jaxpr, with any constants, on all devices.

    `schema` describes its outputs, and `is_random` says whether they depend on the key.
    `footprint` is the size in bytes of the largest array in one replication.
    """

    def __init__(self, program: TracedTrial) -> None:
        self.schema = program.schema
        self._jaxpr = program.jaxpr
        is_read = live_inputs(self._jaxpr, [True] * len(self.schema))
        self.is_random = is_read[len(program.constants)]  # the key follows the constants
        self.footprint = _footprint(self._jaxpr)
        self._devices = jax.local_devices()
        is_cpu = self._devices[0].platform == "cpu"
        memory, width = _CPU_CAPACITY if is_cpu else _ACCELERATOR_CAPACITY
        self._widest = int(np.clip(memory // (_LIVE_ARRAYS * self.footprint), 1, width))
        self._compiling = threading.Lock()
        self._compiled: dict[tuple[int, int], jax.stages.Compiled] = {}

    def run(self, constants: list[Array], draws: Draws) -> Outputs:
        per_device = math.ceil(draws.batch_size / len(self._devices))
        steps = math.ceil(per_device / self._widest)
        width = math.ceil(per_device / steps)
        arguments = self.arguments(constants, draws)
        with generator_settings():
            with self._compiling:
                if (width, steps) not in self._compiled:
                    _compilers.add(threading.get_ident())
                    try:
                        lowered = self.function(width, steps).lower(arguments)
                        self._compiled[width, steps] = lowered.compile()
                    finally:
                        _compilers.discard(threading.get_ident())
            outputs = self._compiled[width, steps](arguments)
        length = draws.stop - draws.start
        # Each is cut to the batch's length, and copied: a view would keep the whole buffer alive.
        return {
            name: np.asarray(values).reshape(-1, *values.shape[3:])[:length].copy()
            for name, values in outputs.items()
        }

    def arguments(self, constants: list[Array], draws: Draws) -> BatchArguments:
        return BatchArguments(
            constants=constants,
            seed=np.asarray(draws.seed, np.int64),
            words=draws.words,
            traced=[np.asarray(value, np.float64) for value in draws.floats],
            start=np.asarray(draws.start, np.int64),
            length=np.asarray(draws.stop - draws.start, np.int64),
        )

    def function(self, width: int, steps: int) -> jax.stages.Wrapped:
        """Build the function from `BatchArguments` to outputs (steps, devices, width, ...).

        Each device runs `width` replications at a time, and skips the steps past the batch's end.
        So a short batch needs no new compile, and memory does not grow with the batch.
        """

        def on_device(batch: BatchArguments) -> dict[str, jax.Array]:
            return self._device_share(batch, width, steps)

        if len(self._devices) == 1:
            return jax.jit(on_device)
        on_all_devices = jax.shard_map(
            on_device,
            mesh=Mesh(np.array(self._devices), (_DEVICE_AXIS,)),
            in_specs=PartitionSpec(),
            out_specs=PartitionSpec(None, _DEVICE_AXIS),
            check_vma=False,
        )
        return jax.jit(on_all_devices)

    def _device_share(self, batch: BatchArguments, width: int, steps: int) -> dict[str, jax.Array]:
        """Compute one device's outputs (steps, 1, width, ...). The devices take turns."""
        devices = len(self._devices)
        device = jax.lax.axis_index(_DEVICE_AXIS) if devices > 1 else 0

        def replicate(number: jax.Array) -> list[jax.Array]:
            key = _replication_key(batch.seed, batch.words, number)
            return jax.core.eval_jaxpr(self._jaxpr, [], *batch.constants, key, *batch.traced)

        def take_step(step: jax.Array, outputs: list[jax.Array]) -> list[jax.Array]:
            turn = step * devices + device
            numbers = batch.start + turn * width + jnp.arange(width)
            pairs = zip(outputs, jax.vmap(replicate)(numbers), strict=True)
            return [output.at[step, 0].set(fresh) for output, fresh in pairs]

        blank = [
            jnp.zeros((steps, 1, width, *shape), dtype) for dtype, shape in self.schema.values()
        ]
        remaining = batch.length - device * width  # from this device's first turn onwards
        stride = devices * width
        steps_needed = (remaining + stride - 1) // stride
        outputs = jax.lax.fori_loop(0, steps_needed, take_step, blank)
        return dict(zip(self.schema, outputs, strict=True))


def is_compiling() -> bool:
    return bool(_compilers)


def compiled_trial(program: TracedTrial) -> CompiledTrial:
    """Return the one that this process has for such a jaxpr, or else a new one."""
    with generator_settings():
        return _trials.get(program.identity, lambda: CompiledTrial(program))


def _footprint(jaxpr: Jaxpr) -> int:
    """Count the bytes of the largest array that a jaxpr makes."""
    largest = BYTES_PER_ENTRY
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            entries = int(np.prod(getattr(variable.aval, "shape", ())))
            largest = max(largest, BYTES_PER_ENTRY * entries)
        for inner in inner_jaxprs(equation):
            largest = max(largest, _footprint(inner))
    return largest


# Collecting the outputs


def schema_of(outputs: Outputs) -> Schema:
    return {name: [str(values.dtype), list(values.shape[1:])] for name, values in outputs.items()}


def count_replications(outputs: Outputs) -> int:
    return len(next(iter(outputs.values())))


class Collector:
    """A collector holds the outputs of every cell, and is filled as batches arrive in any order."""

    def __init__(self, schemas: list[Schema], reps: int) -> None:
        self.reps = reps
        self.outputs = [
            {name: np.zeros((reps, *shape), dtype) for name, (dtype, shape) in schema.items()}
            for schema in schemas
        ]
        self.done = np.zeros((len(schemas), reps), bool)  # (cells, replications)

    def add(self, position: int, start: int, outputs: Outputs) -> None:
        """Keep a batch of one cell. A batch from a longer, earlier run is cut to fit."""
        stop = min(start + count_replications(outputs), self.reps)
        for name, values in outputs.items():
            self.outputs[position][name][start:stop] = values[: stop - start]
        self.done[position, start:stop] = True

    def missing(self, position: int) -> list[list[int]]:
        """List the start and the stop of each run of replications that a cell still lacks."""
        changes = np.diff(self.done[position], prepend=True, append=True)
        return np.flatnonzero(changes).reshape(-1, 2).tolist()
