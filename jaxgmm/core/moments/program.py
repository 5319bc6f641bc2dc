"""A moment function as a program that takes its data as arguments."""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jaxgmm.core.backend import Array, Indices, cached_property, is_traced
from jaxgmm.core.moments.guards import can_fail, guarded
from jaxgmm.core.moments.integers import Check, Inspector, raise_for
from jaxgmm.core.moments.jaxprs import Degree, degrees, live_inputs, without_dead_code, work
from jaxgmm.core.moments.nesting import equations, has_loop, shape_of, spelled_out
from jaxgmm.core.moments.parameters import Layout
from jaxgmm.core.moments.slopes import Differentiation, Moments, differentiation_for
from jaxgmm.core.moments.sources import Sources, all_steps, own_sources, touches_ref
from jaxgmm.core.moments.switches import Switch, roughest_switch
from jaxgmm.core.moments.tracing import as_before

Derived = TypeVar("Derived")

_OWN_DERIVATIVES = ("custom_jvp", "custom_vjp", "stop_gradient")


class Sample(NamedTuple):
    """The arguments of a program."""

    consts: list[Array]  # what the function closes over
    columns: list[Array]  # (n, ...) each: the data that it reads

    @property
    def length(self) -> int:
        """The rows, with any that only pad the sample."""
        return len(self.columns[0])


class Program:
    """A traced moment function. What is compiled from it is freed along with it.

    The jaxpr's inputs are `consts` constants, the parameters' leaves and the offered columns.
    """

    def __init__(self, jaxpr: Jaxpr, consts: int, layout: Layout, vectorized: bool) -> None:
        self.jaxpr = jaxpr
        self.layout = layout
        self.vectorized = vectorized
        output: Any = jaxpr.outvars[0].aval
        self.moments: int = output.shape[-1]
        self._leaves = range(consts, consts + len(layout.shapes))  # among the inputs
        first_column = self._leaves.stop
        self._columns: list[Any] = [variable.aval for variable in jaxpr.invars[first_column:]]
        is_read = live_inputs(jaxpr, [True])[first_column:]
        self.used = [k for k, flag in enumerate(is_read) if flag]  # among the offered columns
        self.dtypes = [self._columns[k].dtype for k in self.used]
        self._derived: dict[Hashable, Any] = {}

    def derived(self, key: Hashable, build: Callable[[], Derived]) -> Derived:
        """Something built from this program once, such as a compiled function."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def degree(self, indices: Indices) -> Degree:
        """How the moments depend on some parameters jointly."""

        def analyse() -> Degree:
            inputs = [Degree.CONSTANT] * len(self.jaxpr.invars)
            for k, own in zip(self._leaves, self.layout.indices, strict=True):
                if np.isin(own, indices).any():
                    inputs[k] = Degree.AFFINE
            return degrees(self.jaxpr, inputs)[0]

        return self.derived(("degree", *indices.tolist()), analyse)

    def switch(self) -> Switch:
        """The roughest way in which the parameters choose among values."""

        def analyse() -> Switch:
            inputs = own_sources(len(self.jaxpr.invars))
            return roughest_switch(without_dead_code(self.jaxpr), inputs, frozenset(self._leaves))

        return self.derived("switch", analyse)

    @property
    def holds_ref(self) -> bool:
        steps = all_steps(self.jaxpr, own_sources(len(self.jaxpr.invars)))
        return any(touches_ref(step.equation) for step in steps)

    @cached_property
    def _steps(self) -> Any:
        """The jaxpr, with every step in sight."""
        if not getattr(self.jaxpr, "is_high", False):
            return self.jaxpr
        shapes = map(shape_of, self.jaxpr.invars)
        return spelled_out(partial(jax.core.eval_jaxpr, self.jaxpr, []), *shapes)

    @cached_property
    def has_loop(self) -> bool:
        return has_loop(self._steps)

    @cached_property
    def _work(self) -> int:
        return work(self._steps)

    def work(self, sample: Sample) -> int:
        """About how many numbers one evaluation computes."""
        return self._work if self.vectorized else self._work * sample.length

    @cached_property
    def can_fail(self) -> bool:
        """Whether it holds a loop that may never end, or a callback that may raise."""
        return can_fail(self._steps)

    @cached_property
    def may_have_false_slopes(self) -> bool:
        """Whether autodiff can miss the function's true derivative."""
        names = {equation.primitive.name for equation in equations(self.jaxpr)}
        has_rule = any(name.startswith(_OWN_DERIVATIVES) for name in names)
        return has_rule or self.has_loop or self.switch() != Switch.NONE

    @cached_property
    def differentiation(self) -> Differentiation:
        """Raises if JAX cannot differentiate the function."""
        rows = () if self.vectorized else (2,)
        consts = [shape_of(variable) for variable in self.jaxpr.invars[: self._leaves.start]]
        used = [self._columns[k] for k in self.used]
        columns = [jax.ShapeDtypeStruct((*rows, *aval.shape), aval.dtype) for aval in used]
        shapes = Sample(consts, columns)  # type: ignore[arg-type]
        return differentiation_for(self._bound, shapes, self.layout.size, self.vectorized)

    def scores(self, sample: Sample, theta: Array) -> Array:
        """The moments of all rows, d by n, with NaN where an inner solver fails."""
        return self._guarded(self._scores, sample, theta)

    def differentiable_scores(self, sample: Sample, theta: Array) -> Array:
        """The same, with the function's own derivatives, which guards may lose."""
        if not self.can_fail:
            return self._scores(sample, theta)
        tried = self.scores(*jax.lax.stop_gradient((sample, theta)))
        works = jax.numpy.isfinite(tried).all()
        return jax.lax.cond(works, self._scores, lambda *_: tried, sample, theta)

    def columns(self, sample: Sample, theta: Array, which: Array) -> Array:
        """(k, d, n): their derivative in each parameter of `which`, or for p, the moments."""
        return self._guarded(self._slopes, sample, theta, which)

    def combined(self, sample: Sample, theta: Array, which: Array, weights: Array) -> Array:
        """Combinations of `columns` that end with the moments, by weights (k, k)."""

        def compute(sample: Sample, theta: Array, weights: Array) -> Array:
            return self.differentiation.combined(self._bound(sample), theta, which, weights)

        return self._guarded(compute, sample, theta, weights)

    def failure(self, sample: Sample, theta: Array) -> Exception | None:
        """What a callback in the function raises at θ."""
        errors: list[Exception] = []
        jax.block_until_ready(guarded(self._scores, sample, theta, errors=errors))
        return errors[0] if errors else None

    def _scores(self, sample: Sample, theta: Array) -> Array:
        return self._bound(sample).scores(theta)

    def _slopes(self, sample: Sample, theta: Array, which: Array) -> Array:
        return self.differentiation.columns(self._bound(sample), theta, which)

    def _bound(self, sample: Sample) -> Moments:
        def evaluate(theta: Array, *columns: Array) -> Array:
            inputs = self._inputs(sample.consts, self.layout.leaves(theta), columns)
            return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)[0]

        return Moments(evaluate, sample.columns, self.vectorized)

    def _guarded(self, compute: Callable[..., Array], *args: Any) -> Array:
        return guarded(compute, *args) if self.can_fail else compute(*args)

    def check_integers(self, sample: Sample, names: Sequence[Any]) -> None:
        """Raise for an index out of range or an overflow. `names` are the offered columns'."""
        columns = [self._leaves.stop + k for k in self.used]
        indices = [*range(self._leaves.start), *columns]
        arrays = zip(indices, [*sample.consts, *sample.columns], strict=True)
        known = frozenset(k for k, array in arrays if not is_traced(array))
        inspect = self.derived(("integers", known), lambda: self._inspection(known, columns))
        if inspect is None:
            return
        run, checks = inspect
        with jax.ensure_compile_time_eval(), as_before():
            extents = run(jax.tree.map(_zeros_if_traced, sample))
        named = dict(enumerate(names, self._leaves.stop))
        raise_for(list(zip(checks, extents, strict=True)), "moment function", named)

    def _inspection(
        self, known: Sources, columns: list[int]
    ) -> tuple[Callable[[Sample], list[Array]], list[Check]] | None:
        """A compiled function for the checks' extents, and the checks, which its trace fills in."""
        jaxpr = without_dead_code(self.jaxpr)
        sources = own_sources(len(jaxpr.invars))
        inspector = Inspector(known, frozenset(columns))
        if not inspector.finds_any(jaxpr, sources):
            return None
        leaves = self.layout.leaves(np.zeros(self.layout.size))
        checks: list[Check] = []

        def run(sample: Sample) -> list[Array]:
            def extents(*data: Array) -> list[Array]:
                readings = inspector.read(jaxpr, sources, self._inputs(sample.consts, leaves, data))
                checks[:] = [check for check, _ in readings]
                return [extent for _, extent in readings]

            if self.vectorized:
                return extents(*sample.columns)
            return [extent.max(0) for extent in jax.vmap(extents)(*sample.columns)]

        return jax.jit(run), checks

    def _inputs(
        self, consts: Sequence[Array], leaves: Sequence[Array], columns: Sequence[Array]
    ) -> list[Array]:
        given = dict(zip(self.used, columns, strict=True))
        data = [
            given[k] if k in given else np.zeros(unread.shape, unread.dtype)
            for k, unread in enumerate(self._columns)
        ]
        return [*consts, *leaves, *data]


def _zeros_if_traced(array: Array) -> Array:
    return jax.numpy.zeros(array.shape, array.dtype) if is_traced(array) else array
