"""A batch of replications as one compiled program, here or in a worker."""

import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, PartitionSpec

from jaxgmm.core.backend import Array
from jaxgmm.core.errors import InputError
from jaxgmm.core.moments.fingerprint import fingerprint
from jaxgmm.core.moments.jaxprs import live_inputs
from jaxgmm.core.moments.tracing import explain, trace_in_float64
from jaxgmm.simulation.cells import GENERATOR, Cell

Outputs = dict[str, np.ndarray]
Schema = dict[str, list[Any]]  # name -> [dtype, shape]

_CPU_BYTES, _ACCELERATOR_BYTES = 8e6, 5e8  # what the replications that run together may occupy
_KEPT = 16
_programs: OrderedDict[Any, "Program"] = OrderedDict()
_lock = threading.RLock()
_running_in: list[int] = []  # the process that has used JAX through this module


@contextmanager
def generator_settings() -> Iterator[None]:
    """Entered inside each task, since a worker's thread starts with JAX's defaults."""
    with jax.enable_x64(True), jax.threefry_partitionable(True):
        yield


def _footprint(jaxpr: Any) -> int:
    """The bytes of the largest array that a jaxpr makes."""
    largest = 8
    for equation in jaxpr.eqns:
        for variable in equation.outvars:
            largest = max(largest, 8 * int(np.prod(getattr(variable.aval, "shape", ()))))
        for param in equation.params.values():
            for inner in param if isinstance(param, tuple) else (param,):
                if hasattr(inner, "eqns"):
                    largest = max(largest, _footprint(inner))
    return largest


class Program:
    """A trial with its static values, traced once and run on all devices."""

    def __init__(
        self, trial: Callable[..., Any], fixed: dict[str, Any], traced: tuple[str, ...]
    ) -> None:
        def one(key: Array, values: Array) -> dict[str, Array]:
            return _checked(trial(key, **fixed, **dict(zip(traced, values, strict=True))))

        key = jax.eval_shape(lambda: jax.random.key(0, impl=str(GENERATOR["impl"])))
        try:
            closed, shapes = trace_in_float64(
                one, key, [jax.ShapeDtypeStruct((), float)] * len(traced)
            )
        except InputError:
            raise
        except Exception as error:
            hint = (
                f" The grid's floats ({', '.join(traced)}) are traced: list any that sets a shape "
                "or a branch in static."
                if traced
                else ""
            )
            raise InputError(f"{explain(error, 'trial')}{hint}") from error
        self.schema: Schema = {
            name: [str(shape.dtype), list(shape.shape)] for name, shape in shapes.items()
        }
        self.is_random = live_inputs(closed.jaxpr, [True] * len(shapes))[0]
        self._jaxpr, self._devices = closed.jaxpr, jax.local_devices()
        self._consts = [c if isinstance(c, jax.Array) else np.array(c) for c in closed.consts]
        budget = _CPU_BYTES if self._devices[0].platform == "cpu" else _ACCELERATOR_BYTES
        self.footprint = _footprint(closed.jaxpr)
        self.widest = int(
            np.clip(budget // (4 * self.footprint), 1, 256 if budget == _CPU_BYTES else 2**16)
        )
        self._compiling = threading.Lock()
        self._compiled: dict[tuple[int, int], Any] = {}

    def function(self, width: int, steps: int) -> Any:
        """(constants, seed, cell's words, cell's floats, first number, count) -> outputs.

        Each device runs `width` replications at a time, and skips the steps past `count`. So a
        short batch needs no new compile, and memory does not grow with the batch.
        """
        names, devices = list(self.schema), len(self._devices)

        def on_device(
            consts: list[Array],
            seed: Array,
            words: Array,
            values: Array,
            first: Array,
            count: Array,
        ) -> Any:
            key = jax.random.key(seed, impl=str(GENERATOR["impl"]))
            key = jax.random.fold_in(jax.random.fold_in(key, words[0]), words[1])
            own = jax.lax.axis_index("devices") if devices > 1 else 0

            def replicate(number: Array) -> list[Array]:
                return jax.core.eval_jaxpr(
                    self._jaxpr, consts, jax.random.fold_in(key, number), *values
                )

            def step(k: Array, outputs: list[Array]) -> list[Array]:
                parts = jax.vmap(replicate)(first + (k * devices + own) * width + jnp.arange(width))
                return [
                    whole.at[k, 0].set(part) for whole, part in zip(outputs, parts, strict=True)
                ]

            blank = [
                jnp.zeros((steps, 1, width, *shape), dtype) for dtype, shape in self.schema.values()
            ]
            needed = (count - own * width + devices * width - 1) // (devices * width)
            return dict(zip(names, jax.lax.fori_loop(0, needed, step, blank), strict=True))

        if devices == 1:
            return jax.jit(on_device)
        mesh, spec = Mesh(np.array(self._devices), ("devices",)), PartitionSpec(None, "devices")
        return jax.jit(
            jax.shard_map(
                on_device, mesh=mesh, in_specs=PartitionSpec(), out_specs=spec, check_vma=False
            )
        )

    def arguments(self, seed: int, cell: Cell, start: int, stop: int) -> tuple[Any, ...]:
        return (
            self._consts,
            np.int64(seed),
            cell.words,
            [np.float64(v) for v in cell.traced.values()],
            np.int64(start),
            np.int64(stop - start),
        )

    def run(self, seed: int, cell: Cell, start: int, stop: int, size: int) -> Outputs:
        each = -(-size // len(self._devices))
        steps = -(-each // self.widest)
        shape = -(-each // steps), steps
        with self._compiling:
            if shape not in self._compiled:
                self._compiled[shape] = (
                    self.function(*shape).lower(*self.arguments(seed, cell, start, stop)).compile()
                )
        outputs = self._compiled[shape](*self.arguments(seed, cell, start, stop))
        return {
            name: np.asarray(part).reshape(-1, *part.shape[3:])[: stop - start].copy()
            for name, part in outputs.items()
        }


def _checked(result: Any) -> dict[str, Array]:
    if (
        not isinstance(result, Mapping)
        or not result
        or not all(isinstance(name, str) for name in result)
    ):
        raise InputError(
            f"The trial returned a {type(result).__name__}. It must return a dict of named "
            f'arrays, such as {{"reject": pvalue < 0.05}}.'
        )
    outputs = OrderedDict()
    for name, value in result.items():
        try:
            outputs[name] = jnp.asarray(value)
        except (TypeError, ValueError):
            raise InputError(
                f"The trial's output {name!r} is a {type(value).__name__}. Each output must be a "
                "number or an array."
            ) from None
        if not any(
            jnp.issubdtype(outputs[name].dtype, kind)
            for kind in (jnp.floating, jnp.integer, jnp.bool_)
        ):
            raise InputError(
                f"The trial's output {name!r} has dtype {outputs[name].dtype}. Return real "
                "numbers or booleans."
            )
    return outputs


class Job(NamedTuple):
    """What a worker needs, besides a batch's place."""

    trial: Callable[..., Any]
    token: str  # names this run's programs in a worker
    seed: int


def program_for(job: Job, cell: Cell) -> Program:
    if _running_in and _running_in[0] != os.getpid():
        raise InputError(
            "This worker was forked from a process that had started JAX, and would hang. Use "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    settings = cell.program, tuple(cell.traced)
    mark = fingerprint([job.trial, cell.fixed])
    with _lock:
        _running_in[:] = [os.getpid()]
        key = (job.token, settings)
        found = _programs.get(key) or (_programs.get((mark, settings)) if mark else None)
        found = _programs[key] = found or Program(job.trial, cell.fixed, settings[1])
        if mark is not None:
            _programs[mark, settings] = found
        _programs.move_to_end(key)
        while len(_programs) > _KEPT:
            _programs.popitem(last=False)
        return found


def run_batch(job: Job, cell: Cell, start: int, stop: int, size: int) -> Outputs:
    """Replications start to stop - 1 of a cell, in a program compiled for batches of `size`."""
    with generator_settings():
        return program_for(job, cell).run(job.seed, cell, start, stop, size)
