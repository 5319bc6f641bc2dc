"""From a moment function and a frame to a program with its sample."""

from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.covariance import Covariance
from jaxgmm.core.covariance.rows import round_up
from jaxgmm.core.criteria.choose import check_identified
from jaxgmm.core.errors import warn
from jaxgmm.core.moments.parameters import Layout
from jaxgmm.core.moments.program import Program, Sample
from jaxgmm.core.moments.reading import ColumnType, Offer, Traced, read_moments
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.frames.columns import UnreadError
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.specification import Specification


class MomentData(NamedTuple):
    spec: Specification
    program: Program
    sample: Sample
    kept: Indices  # the timeline's rows that are in the sample


def read_sample(
    moments: Any,
    selection: Selection,
    layout: Layout,
    bounds: Bounds,
    cov: Covariance,
    vectorized: bool,
) -> MomentData:
    """Trace the function, and hand it the complete rows of the columns that it reads."""
    timeline = selection.timeline
    table = timeline.table
    kinds, withheld = table.kinds()

    def traced(n: int) -> Traced:
        offered = [ColumnType((n, *shape[1:]), dtype) for shape, dtype in kinds.values()]
        try:
            return read_moments(moments, layout, Offer(tuple(kinds), offered, withheld), vectorized)
        except UnreadError as unread:
            (wanted,) = unread.args
        kinds[wanted] = table.kind(wanted)
        del withheld[wanted]
        return traced(n)

    program, consts = traced(timeline.n)
    names = tuple(kinds)
    notes = _order_warnings(timeline, consts) if vectorized else []
    columns = [table.numbers(names[k])[timeline.order] for k in program.used]
    for k, column in zip(program.used, columns, strict=True):
        selection.require(column.T, names[k])
    check_identified(program.moments, layout.size)
    kept = selection.rows(program.moments + 1, f"A model with {program.moments} moments")
    spec = Specification.read(layout, bounds, cov, selection, kept, notes)

    if vectorized and len(kept) < timeline.n:
        program, consts = traced(len(kept))
    if vectorized and spec.rows.has_gaps and timeline.order_matters:
        spec.notes.append(
            warn(
                "The sample has gaps, and a vectorised function sees the rows on either side "
                "as neighbours."
            )
        )
    taken = kept
    if not vectorized and cov.allows_padding(spec.rows):
        # Copies of a real row, which get no weight, bring n up to a size that is compiled once.
        taken = np.pad(kept, (0, round_up(len(kept)) - len(kept)), mode="edge")
    pairs = zip(columns, program.dtypes, strict=True)
    sample = Sample(consts, [column[taken].astype(dtype, copy=False) for column, dtype in pairs])
    program.check_integers(sample, names)
    return MomentData(spec, program, sample, kept)


def _order_warnings(timeline: Timeline, consts: list[Array]) -> list[str]:
    n = timeline.table.n
    was_sorted = not np.array_equal(timeline.order, np.arange(n))
    if not was_sorted or not any(n in np.shape(const) for const in consts):
        return []
    return [
        warn(
            "The rows were sorted by time, but an array that the function closes over was not. "
            "Pass it in data."
        )
    ]
