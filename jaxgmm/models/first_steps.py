"""Earlier fits in `fixed`, whose noise the moments take on (Newey 1984).

A first step's estimate α̂ errs by the sum of its rows' influence ψ. So the moments become
g + (Σ ∂g/∂α) ψ in every row that either step has. Their sum is unchanged, since ψ is centred, and
their variance is that of the two steps together. So every covariance, test and set allows for the
first step, while a search runs over the second step's parameters alone.

`JoinedRows` matches the steps' rows, and `with_their_noise` makes the new moments.
"""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, Indices
from jaxgmm.core.backend.linalg import orthonormalize
from jaxgmm.core.checks import counted, listing
from jaxgmm.core.covariance import Covariance, Rows
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.tracing.parameters import Layout, layout_of
from jaxgmm.core.tracing.program import ColumnType, Offer, Program, Sample, read_moments
from jaxgmm.frames.columns import Table, is_name
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.frames.timeline import Timeline
from jaxgmm.results.fit import FirstSteps, Fit, Transformed
from jaxgmm.results.summary import Facts

_SAME_COLUMN = 1e-6  # relative; a column that was stored in 32 bits still agrees
# Of a sample's rows; if so many recur under other labels, it is no other sample.
_RECURRING_SHARE = 0.5
_NOTICEABLE_CORRECTION = 1.05  # a factor by which a first step has corrected its own variance
# Of a central difference in a first step's estimate, in its standard errors.
_SMOOTH_DIFFERENCE = 0.05
_JUMP_DIFFERENCE = 2.0  # where the moments jump

_KEEP_LABELS = (
    "Rows are matched by the frames' index, so give each row the same label in both: filter one "
    "frame without reset_index(), or use set_index() with a column that identifies the rows. Give "
    "the rows of another sample labels of their own."
)


def split_fixed(fixed: Any) -> tuple[Any, dict[Hashable, Fit]]:
    """`fixed` with each fit's estimates in its place, and the fits."""
    if not isinstance(fixed, Mapping):
        return fixed, {}
    fits = {key: value for key, value in fixed.items() if isinstance(value, Fit)}
    for key, value in fixed.items():
        if isinstance(value, Transformed):
            raise InputError(
                f"fixed[{key!r}] comes from transform(). Pass the fit itself, and compute the "
                "functions in the moments."
            )
        if isinstance(value, Mapping) and split_fixed(value)[1]:
            raise InputError(
                f"fixed[{key!r}] holds a fit. A first step needs a key of its own in fixed, as in "
                "fixed={'first': fit}."
            )
    return {**fixed, **{key: fit.theta for key, fit in fits.items()}}, fits


def joint_layout(layout: Layout, start: Array, fits: Mapping[Hashable, Fit]) -> Layout:
    """Of the model's parameters, and then the first steps'."""
    # `theta` is a plain dict, whose keys JAX would sort. The layouts keep the estimates' order.
    thetas = {
        key: fit._layout._replace(keys=()).unflatten(fit._values) for key, fit in fits.items()
    }
    joint, _ = layout_of(OrderedDict({**layout.unflatten(start), **thetas}))
    others = {key: value for key, value in (layout.fixed or {}).items() if key not in fits}
    return joint._replace(fixed=others)


# Matching the rows


class JoinedRows(NamedTuple):
    """The rows that any step has."""

    rows: Rows
    reader: CovariateReader
    own: Indices  # the second step's, among those
    influence: Array  # (q, n): the first steps', centred
    facts: Facts


def join_rows(
    fits: Mapping[Hashable, Fit], timeline: Timeline, kept: Indices, own: Rows, cov: Covariance
) -> JoinedRows:
    """`kept` are the second step's rows in the timeline, and `own` says what they weigh."""
    table = timeline.table
    own_rows = timeline.order[kept]
    in_table = []
    for key, fit in fits.items():
        reader = _reader_of(key, fit)
        table, theirs = _with_rows_of(table, reader, key, _placing_columns(timeline, cov))
        in_table.append(theirs)
    used = np.unique(np.concatenate([own_rows, *in_table]))

    try:
        joined, places = _placed(timeline, table, used, cov)
        in_order = np.sort(places[used])
        rows = joined.rows(in_order, cov)
    except InputError as error:
        raise InputError(
            f"A first step has {counted(len(used) - len(kept), 'row')} that this model lacks. They "
            f"count too, so their data must place them as cov asks, by named columns. {error}"
        ) from None
    order = joined.order[in_order]
    position = np.full(table.n, -1)
    position[order] = np.arange(len(order))

    weights = np.ones(len(order))
    weights[position[own_rows]] = 1.0 if own.weights is None else own.weights
    blocks = []
    facts = []
    for (key, fit), theirs in zip(fits.items(), in_table, strict=True):
        assert fit._influence is not None
        values, _, first, _ = fit._influence
        is_shared = np.isin(theirs, own_rows)
        if first.are_counts or own.are_counts:
            _check_counts(key, weights[position[theirs]], first, own, is_shared)
            weights[position[theirs]] = first.copies
        shares = np.ones(first.n) if first.weights is None else first.weights
        blocks.append(np.zeros((len(values), len(order))))
        blocks[-1][:, position[theirs]] = values - np.outer(values.sum(1), shares / shares.sum())
        shared = f"{first.n:,} rows, of which this model has {is_shared.sum():,}"
        facts.append((f"First step {key}", f"{counted(len(values), 'parameter')} from {shared}"))

    are_counts = own.are_counts or bool((weights != 1).any() and own.weights is None)
    if own.weights is not None or are_counts:
        rows = rows._replace(weights=weights, are_counts=are_counts)
    reader = CovariateReader(table, order)
    return JoinedRows(rows, reader, position[own_rows], np.concatenate(blocks), facts)


def _reader_of(key: Hashable, fit: Fit) -> CovariateReader:
    if fit._reader is None or fit._influence is None:
        raise InputError(
            f"fixed[{key!r}] is a fit with no rows, so its noise cannot be matched with the data. "
            "Fit it by GMM or iv, or pass its .theta to take it as known."
        )
    if np.isinf(fit._errors).any():
        raise InputError(
            f"The first step {key!r} does not identify {listing(fit._index[np.isinf(fit._errors)])}"
            ", so its noise is unknown. Leave those out of it."
        )
    return fit._reader


def _placing_columns(timeline: Timeline, cov: Covariance) -> list[Any]:
    """The names by which a covariance places a row."""
    given = [*cov.ways, *cov.numbers, timeline.unit, *np.ravel(timeline.given_time).tolist()]
    names = [name for name in given if name is not None and is_name(name)]
    return [*names, *(part.strip() for name in names for part in str(name).split(":"))]


def _with_rows_of(
    table: Table, reader: CovariateReader, key: Hashable, placing: list[Any]
) -> tuple[Table, Indices]:
    """The table with any rows of a first step that it lacks, and where that step's rows are."""
    theirs = reader.table
    found = _same_rows(table, theirs, key)
    is_shared = found >= 0
    common = [name for name in table.names if name in theirs.names]
    for name in common:
        if _differ(table, found[is_shared], theirs, np.flatnonzero(is_shared), name):
            raise InputError(
                f"The column {name!r} differs between data and the first step {key!r}, on rows "
                f"with the same label. {_KEEP_LABELS} If the column was changed on purpose, rename "
                "it."
            )
    if not is_shared.any() and _recur(table, theirs, [x for x in common if x not in placing]):
        raise InputError(
            f"The rows of data and of the first step {key!r} have the same values, but no label in "
            f"common, so they would count as independent. {_KEEP_LABELS}"
        )

    rows = found[reader.rows]
    is_new = rows < 0
    if not is_new.any():
        return table, rows
    for name in set(common) & set(placing):
        if name in reader.numbered:
            raise InputError(
                f"The first step {key!r} was pickled without the text of {name!r}, which places "
                "its rows. Fit it again, or use a column of numbers."
            )
    rows[is_new] = table.n + np.arange(is_new.sum())
    return table.followed_by(theirs, reader.rows[is_new]), rows


def _same_rows(table: Table, theirs: Table, key: Hashable) -> Indices:
    """For each of their rows, the table's row that it is, or -1."""
    if not (table.has_index and theirs.has_index) and table.n != theirs.n:
        raise InputError(
            f"data has {table.n:,} rows and the first step {key!r} has {theirs.n:,}. Data with no "
            "index is matched by position, so it must be equally long. Use pandas frames, whose "
            "index labels the rows, or set the values to NaN in the rows that a step leaves out."
        )
    if not (table.has_index and theirs.has_index) or table.index.equals(theirs.index):
        return np.arange(theirs.n)
    if not (table.index.is_unique and theirs.index.is_unique):
        raise InputError(
            f"The index of data or of the first step {key!r} repeats some labels. {_KEEP_LABELS}"
        )
    if table.index.nlevels != theirs.index.nlevels:
        raise InputError(
            f"data and the first step {key!r} have different kinds of index. {_KEEP_LABELS}"
        )
    return table.index.get_indexer(theirs.index)


def _differ(table: Table, rows: Indices, theirs: Table, their_rows: Indices, name: Any) -> bool:
    """Where both have a number. A pickle has numbered its text, so only the groups must agree."""
    try:
        own, other = table.numbers(name)[rows], theirs.numbers(name)[their_rows]
    except InputError:
        try:
            own, other = table.labels(name)[0][rows], theirs.labels(name)[0][their_rows]
        except (InputError, TypeError):
            return False
        pairs = np.unique(np.stack([own, other])[:, (own >= 0) & (other >= 0)], axis=1)
        return any(len(np.unique(codes)) < len(codes) for codes in pairs)
    return own.shape != other.shape or bool((abs(own - other) > _SAME_COLUMN * abs(other)).any())


def _recur(table: Table, theirs: Table, names: list[Any]) -> bool:
    """Whether the two share most values of a column in which values seldom repeat."""
    for name in names:
        try:
            own, other = (np.unique(each.vector(name)) for each in (table, theirs))
        except InputError:
            continue
        is_fine = len(own) > _RECURRING_SHARE * table.n and len(other) > _RECURRING_SHARE * theirs.n
        shared = np.intersect1d(own[own % 1 > 0], other)
        if is_fine and len(shared) > (1 + _RECURRING_SHARE) / 2 * min(len(own), len(other)):
            return True
    return False


def _placed(
    timeline: Timeline, table: Table, used: Indices, cov: Covariance
) -> tuple[Timeline, Indices]:
    """A timeline for the table, and each of the table's rows in it."""
    if table is not timeline.table or len(np.setdiff1d(used, timeline.order)):
        if cov.uses_time and timeline.time is None:
            raise InputError("Give `time`, the column that orders the rows of both steps.")
        in_time = (timeline.given_time, timeline.unit) if cov.uses_time else ()
        timeline = Timeline(table, *in_time)
    places = np.full(table.n, -1)
    places[timeline.order] = np.arange(timeline.n)
    if (places[used] < 0).any():
        raise InputError("Some have no time or no unit. Fill those in, in the first step's data.")
    return timeline, places


def _check_counts(key: Hashable, known: Array, first: Rows, own: Rows, is_shared: Array) -> None:
    has_shares = own.weights is not None and not own.are_counts
    if has_shares or (known != first.copies)[is_shared].any():
        raise InputError(
            f"This model and the first step {key!r} count the copies of a row differently. Give "
            "both the same frequency_weights."
        )


def concerns_about(fits: Mapping[Hashable, Fit], cov: Covariance) -> list[str]:
    """Return the warnings that were issued."""
    concerns = []
    for key, fit in fits.items():
        assert fit._influence is not None
        theirs = fit._influence.cov
        if not fit.converged:
            concerns.append(f"The first step {key!r} did not converge, so its noise is unknown.")
        if (theirs.uses_time or theirs.reads_columns) and not (cov.uses_time or cov.reads_columns):
            concerns.append(
                f"The first step {key!r} used {type(theirs).__name__}, but its noise is measured "
                "with this model's covariance, which takes rows to be independent. Give this model "
                "the same `cov`, without any correction for leverage. If that is for iv only, "
                "cluster on groups that hold the dependence, or these errors may be far too small."
            )
        if fit._absorbed and not cov.ways and fit._influence.scale > _NOTICEABLE_CORRECTION:
            concerns.append(
                f"The first step {key!r} absorbed {listing(fit._absorbed)}, which ties each "
                "group's rows together, so this covariance understates its noise. Cluster by those "
                "groups."
            )
    return list(map(warn, concerns))


# The moments


def with_their_noise(
    joint: Program,
    sample: Sample,
    steps: FirstSteps,
    joined: JoinedRows,
    errors: Array,
    jumps: bool,
) -> tuple[Program, Sample]:
    """The new moments, as a vectorised function of the model's own parameters.

    `joint` is the user's function of all steps' parameters, `errors` are the first steps' standard
    errors, and `jumps` says whether the moments may jump as those estimates move.
    """
    sizes = np.cumsum([np.prod(shape, dtype=int) for shape in steps.layout.shapes])
    own_leaves = int(np.searchsorted(sizes, steps.layout.size - len(steps.values), "right"))
    first = Layout(None, (), steps.layout.shapes[own_leaves:])
    weights = np.ones(joined.rows.n) if joined.rows.weights is None else joined.rows.weights

    if jumps or joint.may_have_false_slopes or joint.can_fail or not joint.has_derivative:
        slopes_of, loadings = _by_differences(
            steps, errors, _JUMP_DIFFERENCE if jumps else _SMOOTH_DIFFERENCE
        )
    else:
        slopes_of, loadings = _by_autodiff(steps.values, joint.moments), steps.influence

    def moments(leaves: list[Array], weights: Array) -> Array:
        def scores_at(estimates: Array) -> Array:
            return joint.scores_by_leaves(sample, [*leaves, *first.leaves(estimates)])

        own_weights = weights[joined.own]
        slopes = slopes_of(lambda estimates: (scores_at(estimates) * own_weights[None]).sum(1))
        scores = _among(joined.rows.n, joined.own, scores_at(jnp.asarray(steps.values)))
        return (scores + slopes @ loadings).T

    loadings = loadings / weights  # the covariance weights the rows again
    shapes = steps.layout.shapes[:own_leaves]
    layout = Layout(jax.tree.structure([0] * own_leaves), ("",) * own_leaves, shapes)
    offer = Offer(jax.tree.structure(0), [ColumnType(weights.shape, weights.dtype)], {})
    program, consts, _ = read_moments(moments, layout, offer, True, needs_derivative=False)
    return program, Sample(consts, [weights])


def _among(n: int, places: Indices, scores: Array) -> Array:
    """Scores (d, rows) at their places among n rows, with zeros in the others."""
    if np.array_equal(places, np.arange(n)):
        return scores
    source = np.full(n, len(places))
    source[places] = np.arange(len(places))
    return jnp.pad(scores, [(0, 0), (0, 1)])[:, source]


Total = Callable[[Array], Array]  # the moments' sum (d,), at some values of the first steps


def _by_autodiff(estimates: Array, moments: int) -> Callable[[Total], Array]:
    jacobian = jax.jacrev if moments < len(estimates) else jax.jacfwd
    return lambda total: jacobian(total)(jnp.asarray(estimates))


def _by_differences(
    steps: FirstSteps, errors: Array, length: float
) -> tuple[Callable[[Total], Array], Array]:
    """The slopes along the axes of the estimates' covariance, and the influence along those."""
    basis, axes = orthonormalize(steps.influence)
    scale = length * np.nan_to_num(np.nanmedian(errors / np.linalg.norm(axes, axis=0)), nan=1.0)
    points = steps.values + scale * np.concatenate([axes, -axes])

    def slopes(total: Total) -> Array:
        ahead, behind = jnp.split(jax.lax.map(total, jnp.asarray(points)), 2)
        return (ahead - behind).T / (2 * scale)

    return slopes, basis
