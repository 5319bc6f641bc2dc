"""A moment function as a program that takes its data as arguments.

`read_moments` traces the function once. The data and the arrays that it closes over become the
`Sample`, and the rest is the `Program`. So another sample, or another function with the same jaxpr,
finds the same program with all that has been compiled from it.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxgmm.core.backend import Array, Indices, cached_property, is_traced
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.tracing.cache import Recent, captured_arrays, derivative_key, plain
from jaxgmm.core.tracing.derivatives import Differentiation, Moments, differentiation_for
from jaxgmm.core.tracing.functions import POWER, afresh, as_before, explain, trace_in_float64
from jaxgmm.core.tracing.guards import can_fail, guarded
from jaxgmm.core.tracing.integers import (
    Check,
    Inspector,
    Types,
    raise_for,
    trace_with_fewest_integers,
)
from jaxgmm.core.tracing.jaxprs import (
    Degree,
    Sources,
    Switch,
    all_steps,
    degrees,
    equations,
    has_loop,
    live_inputs,
    own_sources,
    roughest_switch,
    shape_of,
    spelled_out,
    touches_ref,
    with_constants_as_inputs,
    without_dead_code,
    work,
)
from jaxgmm.core.tracing.parameters import Layout, entry_labels, named_arrays

Derived = TypeVar("Derived")

_OWN_DERIVATIVES = ("custom_jvp", "custom_vjp", "stop_gradient")

_KEPT_PROGRAMS = 16
_EXPONENTS = range(2, 10)
_LAST_BITS = 0xFF  # of a 32-bit float; a number that fills any of them was rounded

_programs: Recent["Program"] = Recent(_KEPT_PROGRAMS)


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
        is_read = live_inputs(jaxpr, [True])
        self.reads_leaf = is_read[consts:first_column]
        self.used = [k for k, flag in enumerate(is_read[first_column:]) if flag]  # of those offered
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

    def switch(self, first: int = 0) -> Switch:
        """The roughest way in which the parameters choose among values, from some leaf on."""

        def analyse() -> Switch:
            inputs = own_sources(len(self.jaxpr.invars))
            leaves = frozenset(self._leaves[first:])
            return roughest_switch(without_dead_code(self.jaxpr), inputs, leaves)

        return self.derived(("switch", first), analyse)

    @cached_property
    def has_slopeless_parameter(self) -> bool:
        """Whether one reaches the moments through steps alone, so that its derivative is zero."""
        if self.switch() == Switch.NONE:
            return False
        span = slice(self._leaves.start, self._leaves.stop)
        shapes = [shape_of(variable) for variable in self.jaxpr.invars]

        def change(tangents: list[Array], inputs: list[Array]) -> Array:
            def moments(*leaves: Array) -> Array:
                every = [*inputs[: span.start], *leaves, *inputs[span.stop :]]
                return jax.core.eval_jaxpr(self.jaxpr, [], *every)[0]

            return jax.jvp(moments, inputs[span], tangents)[1]

        has_slope = live_inputs(jax.make_jaxpr(change)(shapes[span], shapes).jaxpr, [True])
        pairs = zip(self.reads_leaf, has_slope, strict=False)
        return any(is_read and not slope for is_read, slope in pairs)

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

    @cached_property
    def has_derivative(self) -> bool:
        try:
            return self.differentiation is not None
        except InputError:
            return False

    def scores_by_leaves(self, sample: Sample, leaves: Sequence[Array]) -> Array:
        """For a larger function to call. Its trace then shows how each leaf enters."""

        def evaluate(_: Array, *columns: Array) -> Array:
            inputs = self._inputs(sample.consts, leaves, columns)
            return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)[0]

        return Moments(evaluate, sample.columns, self.vectorized).scores(np.empty(0))

    def scores(self, sample: Sample, theta: Array) -> Array:
        """The moments of all rows, d by n, with NaN where an inner solver fails."""
        return self._guarded(self._scores)(sample, theta)

    def differentiable_scores(self, sample: Sample, theta: Array) -> Array:
        """The same, with the function's own derivatives, which guards may lose."""
        if not self.can_fail:
            return self._scores(sample, theta)
        tried = self.scores(*jax.lax.stop_gradient((sample, theta)))
        works = jnp.isfinite(tried).all()
        return jax.lax.cond(works, self._scores, lambda *_: tried, sample, theta)

    def columns(self, sample: Sample, theta: Array, which: Array) -> Array:
        """(k, d, n): their derivative in each parameter of `which`, or for p, the moments."""

        def compute(sample: Sample, theta: Array, which: Array) -> Array:
            return self.differentiation.columns(self._bound(sample), theta, which)

        return self._guarded(compute)(sample, theta, which)

    def combined(self, sample: Sample, theta: Array, which: Array, weights: Array) -> Array:
        """Combinations of `columns` that end with the moments, by weights (k, k)."""

        def compute(sample: Sample, theta: Array, weights: Array) -> Array:
            return self.differentiation.combined(self._bound(sample), theta, which, weights)

        return self._guarded(compute)(sample, theta, weights)

    def failure(self, sample: Sample, theta: Array) -> Exception | None:
        """What a callback in the function raises at θ."""
        errors: list[Exception] = []
        jax.block_until_ready(guarded(self._scores, sample, theta, errors=errors))
        return errors[0] if errors else None

    def _scores(self, sample: Sample, theta: Array) -> Array:
        return self._bound(sample).scores(theta)

    def _bound(self, sample: Sample) -> Moments:
        def evaluate(theta: Array, *columns: Array) -> Array:
            inputs = self._inputs(sample.consts, self.layout.leaves(theta), columns)
            return jax.core.eval_jaxpr(self.jaxpr, [], *inputs)[0]

        return Moments(evaluate, sample.columns, self.vectorized)

    def _guarded(self, compute: Callable[..., Array]) -> Callable[..., Array]:
        return partial(guarded, compute) if self.can_fail else compute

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
            concrete = jax.tree.map(
                lambda array: jnp.zeros(array.shape, array.dtype) if is_traced(array) else array,
                sample,
            )
            extents = run(concrete)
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


# Tracing a moment function


class ColumnType(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype


class Offer(NamedTuple):
    """The data that a function may read."""

    structure: Any  # a tuple of column names, or a pytree's structure
    columns: Sequence[ColumnType]  # with all their rows
    # The error for each column that is withheld, as text is: a comparison of a traced stand-in
    # with a string would quietly be false.
    withheld: Mapping[Any, InputError]

    def build(self, arrays: Sequence[Any]) -> Any:
        if isinstance(self.structure, tuple):
            return dict(zip(self.structure, arrays, strict=True))
        return self.structure.unflatten(arrays)

    @property
    def names(self) -> tuple[Any, ...]:
        data = self.build(self.columns)
        return tuple(data.keys()) if hasattr(data, "keys") else ()


class Traced(NamedTuple):
    program: Program
    consts: list[Array]
    labels: list[str]  # of the moments, if the function names them


def read_moments(
    moments: Callable[[Any, Any], Any],
    layout: Layout,
    offer: Offer,
    vectorized: bool,
    needs_derivative: bool = True,
    what: str = "moment function",
) -> Traced:
    if not callable(moments):
        raise InputError("moments must be a function of the parameters and one row of data.")
    try:
        closed, labels = _trace(moments, layout, offer, vectorized)
    except InputError:
        raise
    except Exception as error:
        if isinstance(error, KeyError) and error.args and error.args[0] in offer.withheld:
            raise offer.withheld[error.args[0]] from None
        raise explain(error, what, layout.seen_names, offer.names) from error
    _check_precision(closed)
    _check_powers(closed, what)

    # An earlier program serves, with all that it has compiled, if only its constants differ.
    jaxpr = with_constants_as_inputs(closed)
    with afresh():
        key = derivative_key(jaxpr)
    settings = len(closed.consts), layout.bare, vectorized
    build = partial(Program, jaxpr, *settings)
    program = _programs.get((key, *settings), build) if key.is_complete else build()
    if not program.used:
        raise InputError(f'The {what} reads no data. Take values from its row: row["x"].')
    if needs_derivative:
        _ = program.differentiation  # raises now, and traces the user's rules as they are now
    return Traced(program, [plain(const) for const in closed.consts], labels)


def _trace(
    moments: Callable[[Any, Any], Any], layout: Layout, offer: Offer, vectorized: bool
) -> tuple[ClosedJaxpr, list[str]]:
    labels: list[str] = []
    leaves = len(layout.shapes)
    rows = offer.columns[0].shape[0] if vectorized and offer.columns else None
    params = [jax.ShapeDtypeStruct(shape, float) for shape in layout.shapes]
    shapes = [column.shape if vectorized else column.shape[1:] for column in offer.columns]

    def flat(*arrays: Array) -> Array:
        result = moments(layout.seen(arrays[:leaves]), offer.build(arrays[leaves:]))
        if isinstance(result, Mapping):
            result, labels[:] = _joined_moments(result, rows)
        return _as_moments(result, rows)

    def trace(types: Types) -> ClosedJaxpr:
        return trace_in_float64(flat, *params, *map(jax.ShapeDtypeStruct, shapes, types))[0]

    given = tuple(np.dtype(column.dtype) for column in offer.columns)
    return trace_with_fewest_integers(trace, given), labels


def _joined_moments(result: Mapping[Any, Any], rows: int | None) -> tuple[Array, list[str]]:
    """A dict of moments as one array, with a label for each."""
    leading = () if rows is None else (rows,)
    named = named_arrays(result)
    if not named:
        raise InputError("The moment function returned an empty dict. Give it a moment.")
    for name, part in named:
        if part.shape[: len(leading)] != leading:
            raise InputError(
                f"The moment {name!r} has shape {part.shape}. Its first axis must be the {rows} "
                "rows of data."
            )
    names, parts = zip(*named, strict=True)
    labels = entry_labels(names, [part.shape[len(leading) :] for part in parts])
    if len(set(labels)) < len(labels):
        twice = next(label for label in labels if labels.count(label) > 1)
        raise InputError(f"Two moments are named {twice!r}. Give each a name of its own.")
    return jnp.concatenate([part.reshape(*leading, -1) for part in parts], -1), labels


def _as_moments(result: Any, rows: int | None) -> Array:
    """(d,) for one row, or (rows, d) from a vectorised function."""
    try:
        if isinstance(result, list | tuple):
            result = jnp.stack([jnp.asarray(part) for part in result], -1)
        moments = jnp.asarray(result, float)
    except (TypeError, ValueError):
        raise InputError(
            f"The moment function returned a {type(result).__name__}. It must return one array "
            "of moments, or a dict of them: join the parts with jnp.array or jnp.concatenate."
        ) from None
    leading = () if rows is None else (rows,)
    if moments.shape == leading:
        return moments[..., None]
    if moments.shape[:-1] == leading and moments.size:
        return moments
    if rows is None:
        wanted = "a vector of moments for one row: flatten it with .ravel()"
    else:
        wanted = f"shape ({rows}, d), one row of moments for each row of data"
    raise InputError(
        f"The moment function returned shape {moments.shape}. It must return {wanted}."
    )


def _check_precision(closed: ClosedJaxpr) -> None:
    """Numbers such as 2 and 0.5 are exact in 32 bits, and need no warning."""
    known = (array for array in captured_arrays(closed) if not is_traced(array))
    narrow = (np.array(array) for array in known if array.dtype == np.float32)
    if any((array.view(np.uint32) & _LAST_BITS).any() for array in narrow):
        warn(
            "The moment function uses a 32-bit array, which has only 7 digits. Make it with "
            "numpy.array: outside the function, jnp.array gives 32 bits unless 64-bit mode is on."
        )


def _check_powers(closed: ClosedJaxpr, what: str) -> None:
    """On whole numbers x^2 raises nothing. But x^1 flips a dummy, and large numbers mix seeds."""
    for equation in equations(closed):
        last = equation.invars[-1] if equation.primitive.name == "xor" else None
        if isinstance(last, Literal) and int(last.val) in _EXPONENTS:
            warn(f"The {what} computes x^{int(last.val)}, which is no power. {POWER}")
            return
