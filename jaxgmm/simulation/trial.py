"""The user's trial as a compiled function of a whole batch."""

import threading
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jax.sharding import Mesh, PartitionSpec

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.jaxprs import inner_jaxprs, live_inputs
from jaxgmm.core.moments.tracing import explain, trace_in_float64
from jaxgmm.simulation.cells import Cell
from jaxgmm.simulation.generator import cell_key, replication_key, seed_key
from jaxgmm.simulation.outputs import BYTES_PER_ENTRY, Outputs, Schema, checked_outputs

Trial: TypeAlias = Callable[..., Mapping[str, Array]]


class _Capacity(NamedTuple):
    """These are the limits on the replications that run together on one device."""

    memory: int  # bytes
    width: int  # replications


_CPU = _Capacity(memory=8_000_000, width=256)  # it is fastest while they stay in its cache
_ACCELERATOR = _Capacity(memory=500_000_000, width=2**16)  # it is fastest when wide
_LIVE_ARRAYS = 4  # about this many of a trial's largest array are in memory at once
_DEVICE_AXIS = "devices"


class BatchArguments(NamedTuple):
    """This is all that may differ between two batches with one compile."""

    constants: list[Array]  # the arrays that the trial closes over
    seed: Array
    words: Array  # (2,), the cell's
    traced: list[Array]  # the cell's floats
    start: Array  # the number of the first replication
    length: Array  # the number of replications


class CompiledTrial:
    """A trial is traced once for some static values, and then runs batches on all devices.

    `schema` describes its outputs, and `is_random` says whether they depend on the key.
    `footprint` is the size in bytes of the largest array in one replication.
    """

    def __init__(self, trial: Trial, static: dict[str, Any], traced: tuple[str, ...]) -> None:
        closed, shapes = _trace(trial, static, traced)
        self.schema: Schema = {
            name: [str(shape.dtype), list(shape.shape)] for name, shape in shapes.items()
        }
        is_read = live_inputs(closed.jaxpr, [True] * len(shapes))
        self.is_random = is_read[0]  # the key is the first input
        self.footprint = _footprint(closed.jaxpr)
        self._jaxpr = closed.jaxpr
        # A NumPy array is copied, since the user may change it later.
        self._constants = [
            constant if isinstance(constant, jax.Array) else np.array(constant)
            for constant in closed.consts
        ]
        self._devices = jax.local_devices()
        capacity = _CPU if self._devices[0].platform == "cpu" else _ACCELERATOR
        affordable = capacity.memory // (_LIVE_ARRAYS * self.footprint)
        self._widest = int(np.clip(affordable, 1, capacity.width))
        self._compiling = threading.Lock()
        self._compiled: dict[tuple[int, int], jax.stages.Compiled] = {}

    def run(self, seed: int, cell: Cell, start: int, stop: int, batch_size: int) -> Outputs:
        """Run replications start to stop - 1, in the code compiled for batches of `batch_size`."""
        per_device = _divide_up(batch_size, len(self._devices))
        steps = _divide_up(per_device, self._widest)
        width = _divide_up(per_device, steps)
        arguments = self.arguments(seed, cell, start, stop)
        with self._compiling:
            if (width, steps) not in self._compiled:
                lowered = self.function(width, steps).lower(arguments)
                self._compiled[width, steps] = lowered.compile()
        outputs = self._compiled[width, steps](arguments)
        return {name: _in_order(values, stop - start) for name, values in outputs.items()}

    def arguments(self, seed: int, cell: Cell, start: int, stop: int) -> BatchArguments:
        return BatchArguments(
            constants=self._constants,
            seed=np.asarray(seed, np.int64),
            words=cell.words,
            traced=[np.asarray(value, np.float64) for value in cell.traced.values()],
            start=np.asarray(start, np.int64),
            length=np.asarray(stop - start, np.int64),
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
        key = cell_key(batch.seed, batch.words)
        devices = len(self._devices)
        device = jax.lax.axis_index(_DEVICE_AXIS) if devices > 1 else 0

        def replicate(number: jax.Array) -> list[jax.Array]:
            own_key = replication_key(key, number)
            return jax.core.eval_jaxpr(self._jaxpr, batch.constants, own_key, *batch.traced)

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


def _trace(
    trial: Trial, static: dict[str, Any], traced: tuple[str, ...]
) -> tuple[ClosedJaxpr, dict[str, jax.ShapeDtypeStruct]]:
    """Trace one replication, as a function of its key and the cell's floats."""

    def replicate(key: jax.Array, floats: list[jax.Array]) -> dict[str, jax.Array]:
        named_floats = dict(zip(traced, floats, strict=True))
        return checked_outputs(trial(key, **static, **named_floats))

    key = jax.eval_shape(lambda: seed_key(0))
    floats = [jax.ShapeDtypeStruct((), float) for _ in traced]
    try:
        return trace_in_float64(replicate, key, floats)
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
