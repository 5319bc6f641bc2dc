"""A user's function of a row, and the data that it reads.

A `RowReader` offers the function every numeric column, and learns from the trace which of them it
uses. A name such as "lag(x, 2)" that is no column is built from the timeline when it is asked for.
Moments are such functions, and so is an `EstimatedWeight`.
"""

import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.criteria.formulas import MOST_ENTRIES
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.methods import ASYMMETRY
from jaxgmm.core.tracing.parameters import Layout
from jaxgmm.core.tracing.program import ColumnType, Offer, Sample, Traced, read_moments
from jaxgmm.frames.columns import UnreadError
from jaxgmm.frames.timeline import Timeline

_SHIFTED_COLUMN = re.compile(r"\s*(lag|lead)\(\s*(.+?)\s*(?:,\s*(\d+)\s*)?\)\s*")


class ShiftedColumn(NamedTuple):
    column: str
    periods: int  # earlier, or if negative later


class RowReader:
    def __init__(self, timeline: Timeline) -> None:
        self.timeline = timeline
        self.shifts: dict[Hashable, ShiftedColumn] = {}  # those that a function has asked for
        self._kinds, self._withheld = timeline.table.kinds()

    def trace(
        self, function: Any, layout: Layout, rows: int | None = None, **options: Any
    ) -> Traced:
        """A vectorised function gets so many `rows`. The options are those of `read_moments`."""
        while True:
            kinds = self._kinds.values()
            offered = [ColumnType((rows or 1, *shape[1:]), dtype) for shape, dtype in kinds]
            offer = Offer(tuple(self._kinds), offered, self._withheld)
            try:
                return read_moments(function, layout, offer, rows is not None, **options)
            except UnreadError as unread:
                self._add(unread.args[0])
            except InputError as error:
                asked = error.__cause__.args[:1] if isinstance(error.__cause__, KeyError) else ()
                is_unknown = bool(asked) and asked[0] not in self._kinds
                if not (is_unknown and _SHIFTED_COLUMN.fullmatch(str(asked[0]))):
                    raise
                self._add(asked[0])

    def _add(self, name: Any) -> None:
        table = self.timeline.table
        found = None if name in table.names else _SHIFTED_COLUMN.fullmatch(name)
        if found is None:
            self._kinds[name] = table.kind(name)
            self._withheld.pop(name, None)
            return
        direction, column, periods = found.groups()
        if column not in table.names and "," in column and not _SHIFTED_COLUMN.fullmatch(column):
            raise InputError(
                f"{name!r} cannot be read. Write 'lag(x, 2)' or 'lead(x, 2)', with a whole number "
                "that has no sign."
            )
        self._add(column)
        self._kinds[name] = self._kinds[column]
        self.shifts[name] = ShiftedColumn(
            column, int(periods or 1) * (1 if direction == "lag" else -1)
        )

    def columns(self, traced: Traced) -> dict[Hashable, np.ndarray]:
        """Those that the function reads, for every row of the timeline, with NaN for no value."""
        names = list(self._kinds)
        return {names[k]: self._numbers(names[k]) for k in traced.program.used}

    def _numbers(self, name: Hashable) -> np.ndarray:
        if name not in self.shifts:
            return self.timeline.table.numbers(name)[self.timeline.order]
        column, periods = self.shifts[name]
        return self.timeline.lag(self._numbers(column).T, periods).T

    def sample(self, traced: Traced, columns: dict[Hashable, np.ndarray], rows: Indices) -> Sample:
        """Of some complete rows."""
        pairs = zip(columns.values(), traced.program.dtypes, strict=True)
        arrays: list[Array] = [column[rows].astype(dtype, copy=False) for column, dtype in pairs]
        sample = Sample(traced.consts, arrays)
        traced.program.check_integers(sample, tuple(self._kinds))
        return sample


class EstimatedWeight:
    """W, the inverse of the mean of a matrix M for each row. `root` is R with R'R = W."""

    def __init__(
        self,
        function: Callable[[Any], Any],
        timeline: Timeline,
        kept: Indices,
        weights: Array | None,
        moments: int,
    ) -> None:
        def flat(_: None, row: Any) -> Array:
            matrix = jnp.atleast_2d(jnp.asarray(function(row), float))
            if matrix.shape != (moments, moments):
                raise InputError(
                    f"The weight function returned shape {matrix.shape}. For one row it must give "
                    f"a {moments} by {moments} matrix, as jnp.outer(z, z) does."
                )
            return matrix.ravel()

        reader = RowReader(timeline)
        nothing = Layout(jax.tree.structure(None), (), ())
        traced = reader.trace(flat, nothing, needs_derivative=False, what="weight function")
        columns = reader.columns(traced)
        for name, column in columns.items():
            if (is_missing := np.isnan(column[kept]).reshape(len(kept), -1).any(1)).any():
                raise InputError(
                    f"The weight function reads {name!r}, which {is_missing.sum():,} of the "
                    f"model's rows lack, first {timeline.name_of(kept[is_missing.argmax()])}. "
                    "Fill it in, or drop those rows."
                )
        self._sample = reader.sample(traced, columns, kept)
        self._scores = traced.program.derived("matrices", lambda: jax.jit(traced.program.scores))
        self._moments = moments
        self._shares = np.ones(len(kept)) if weights is None else weights
        self._shares = self._shares / self._shares.sum()
        self.root = _root_of_inverse(sum(part.sum(-1) for part in self._matrices()))

    def parts(self, total: Array) -> Array:
        """(d, n): each row's part of S = (Σ M / n) W S, through which the row moves the weight."""
        weighted = self.root.T @ self.root @ total
        return np.concatenate([weighted @ part for part in self._matrices()], 1)

    def _matrices(self) -> Iterator[Array]:
        """M / n (d, d, rows), for as many rows at a time as fit in memory."""
        size = self._moments
        step = max(MOST_ENTRIES // size**2, 1)
        for first in range(0, len(self._shares), step):
            rows = slice(first, first + step)
            part = self._sample._replace(columns=[column[rows] for column in self._sample.columns])
            matrices = np.asarray(self._scores(part, np.empty(0))).reshape(size, size, -1)
            yield matrices * self._shares[rows]


def _root_of_inverse(mean: Any) -> Array:
    root = inverse_root((mean + mean.T) / 2)
    scale = np.sqrt(np.abs(np.diag(mean)))
    if np.isfinite(root).all() and (abs(mean - mean.T) <= ASYMMETRY * np.outer(scale, scale)).all():
        return root
    raise InputError(
        "The mean of the weight function's matrices cannot be inverted. It must be finite, "
        "symmetric and positive definite: check that no variable in it repeats the others."
    )
