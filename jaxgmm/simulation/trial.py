"""The user's trial as a compiled function of a whole batch."""

import threading
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Jaxpr
from jax.sharding import Mesh, PartitionSpec

from jaxgmm.core.backend import Array
from jaxgmm.core.moments.jaxprs import live_inputs
from jaxgmm.core.moments.nesting import inner_jaxprs
from jaxgmm.core.moments.recent import Recent
from jaxgmm.simulation.generator import generator_settings, replication_key
from jaxgmm.simulation.outputs import BYTES_PER_ENTRY, Outputs
from jaxgmm.simulation.tracing import TracedTrial


class _Capacity(NamedTuple):
    """These are the limits on the replications that run together on one device."""

    memory: int  # bytes
    width: int  # replications


_CPU = _Capacity(memory=8_000_000, width=256)  # it is fastest while they stay in its cache
_ACCELERATOR = _Capacity(memory=500_000_000, width=2**16)  # it is fastest when wide
_LIVE_ARRAYS = 4  # about this many of a trial's largest array are in memory at once
_DEVICE_AXIS = "devices"
_KEPT_TRIALS = 16  # each holds compiled code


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
        capacity = _CPU if self._devices[0].platform == "cpu" else _ACCELERATOR
        affordable = capacity.memory // (_LIVE_ARRAYS * self.footprint)
        self._widest = int(np.clip(affordable, 1, capacity.width))
        self._compiling = threading.Lock()
        self._compiled: dict[tuple[int, int], jax.stages.Compiled] = {}

    def run(self, constants: list[Array], draws: Draws) -> Outputs:
        per_device = _divide_up(draws.batch_size, len(self._devices))
        steps = _divide_up(per_device, self._widest)
        width = _divide_up(per_device, steps)
        arguments = self.arguments(constants, draws)
        with generator_settings():
            with self._compiling:
                if (width, steps) not in self._compiled:
                    self._compiled[width, steps] = _compile(self.function(width, steps), arguments)
            outputs = self._compiled[width, steps](arguments)
        length = draws.stop - draws.start
        return {name: _in_order(values, length) for name, values in outputs.items()}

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
            key = replication_key(batch.seed, batch.words, number)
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


_trials: Recent[CompiledTrial] = Recent(_KEPT_TRIALS)
_compilers: set[int] = set()  # the threads that are compiling one now


def is_compiling() -> bool:
    return bool(_compilers)


def _compile(function: jax.stages.Wrapped, arguments: BatchArguments) -> jax.stages.Compiled:
    _compilers.add(threading.get_ident())
    try:
        return function.lower(arguments).compile()
    finally:
        _compilers.discard(threading.get_ident())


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


def _in_order(values: jax.Array, length: int) -> np.ndarray:
    """Flatten (steps, devices, width, ...) to (length, ...), without the unused end."""
    flat = np.asarray(values).reshape(-1, *values.shape[3:])
    return flat[:length].copy()  # a view would keep the whole buffer alive


def _divide_up(numerator: int, denominator: int) -> int:
    return (numerator + denominator - 1) // denominator
