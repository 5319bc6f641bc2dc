"""A moment function as a program that takes its data as arguments."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.extend.core import Jaxpr

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.moments.jaxprs import Degree, degrees, live_inputs
from jaxgmm.core.moments.parameters import Layout

Derived = TypeVar("Derived")


class Sample(NamedTuple):
    """The arguments of a program."""

    consts: list[Array]  # what the function closes over
    columns: list[Array]  # (n, ...) each: the data that it reads

    @property
    def length(self) -> int:
        """The rows, with any that only pad the sample."""
        return len(self.columns[0])


class Program:
    """A traced moment function. What is compiled from it is freed along with it."""

    def __init__(self, jaxpr: Jaxpr, layout: Layout, vectorized: bool) -> None:
        self.jaxpr = jaxpr
        self.layout = layout
        self.vectorized = vectorized
        output: Any = jaxpr.outvars[0].aval
        self.moments: int = output.shape[-1]
        leaves = len(layout.shapes)
        self._columns: list[Any] = [variable.aval for variable in jaxpr.invars[leaves:]]
        is_read = live_inputs(jaxpr, [True])[leaves:]
        self.used = [k for k, flag in enumerate(is_read) if flag]  # among the offered columns
        self.dtypes = [self._columns[k].dtype for k in self.used]
        self._derived: dict[Hashable, Any] = {}

    def derived(self, key: Hashable, build: Callable[[], Derived]) -> Derived:
        """Something built from this program once, such as a compiled function."""
        if key not in self._derived:
            self._derived[key] = build()
        return self._derived[key]

    def degree(self, places: Places) -> Degree:
        """How the moments depend on some parameters jointly."""

        def analyse() -> Degree:
            marked = [np.isin(own, places).any() for own in self.layout.places]
            inputs = [Degree.AFFINE if flag else Degree.CONSTANT for flag in marked]
            return degrees(self.jaxpr, inputs + [Degree.CONSTANT] * len(self._columns))[0]

        return self.derived(("degree", *places.tolist()), analyse)

    def scores(self, sample: Sample, theta: Array) -> Array:
        """The moments of all rows, d by n."""
        leaves = self.layout.leaves(theta)

        def evaluate(*columns: Array) -> Array:
            given = dict(zip(self.used, columns, strict=True))
            data = [
                given[k] if k in given else np.zeros(unread.shape, unread.dtype)
                for k, unread in enumerate(self._columns)
            ]
            return jax.core.eval_jaxpr(self.jaxpr, sample.consts, *leaves, *data)[0]

        if self.vectorized:
            return evaluate(*sample.columns).T
        return jax.vmap(evaluate, out_axes=1)(*sample.columns)
