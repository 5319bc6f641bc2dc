"""From the arguments of `core`'s functions to a problem.

The data may be any pytree of arrays, traced or not. Nothing is dropped or sorted, so rows are
consecutive periods and must be complete. pandas' objects are matched by their labels.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import Array, is_traced
from jaxgmm.core.checks import numeric, unknown
from jaxgmm.core.covariance import Covariance, Rows, checked
from jaxgmm.core.covariance.known import Known, rows_with
from jaxgmm.core.criteria.evaluators import InTrace
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.estimation import choose_search
from jaxgmm.core.estimators.methods import weight_root
from jaxgmm.core.estimators.problem import Problem, check_identified, read_smooth
from jaxgmm.core.tracing.parameters import Layout, layout_of
from jaxgmm.core.tracing.program import ColumnType, Offer, Sample, read_moments


class Options(NamedTuple):
    """The keywords that `core`'s functions share."""

    cov: Any
    bounds: Any
    vectorized: bool
    affine: bool | None
    search: str
    smooth: bool | None


def problem_of(moments: Any, data: Any, start: Any, options: Options) -> tuple[Layout, Problem]:
    cov, bounds, vectorized, affine, search, smooth = options
    smooth = read_smooth(smooth)
    matrix = None
    if hasattr(cov, "shape") or isinstance(cov, list):  # a minimum distance, as GMM on one row
        matrix, cov, vectorized, affine = numeric(cov, "cov").astype(float), Known(), False, False
        data = jax.tree.map(_as_one_row, data, is_leaf=_is_list_of_scalars)
    checked(cov)
    index = _first_index(data)
    if hasattr(data, "columns"):  # a frame
        names = getattr(data, "column_names", data.columns)
        data = {name: np.asarray(data[name]) for name in names}
    arrays, offer = _offer(data, index)
    layout, theta = layout_of(start)
    program, consts, _ = read_moments(moments, layout, offer, bool(vectorized), smooth is not False)
    pairs = zip(program.used, program.dtypes, strict=True)
    sample = Sample(consts, [arrays[k].astype(dtype) for k, dtype in pairs])
    program.check_integers(sample, offer.structure if isinstance(offer.structure, tuple) else ())
    if matrix is None:
        rows = rows_of(cov, data, sample.length, index)
    else:
        rows = rows_with(_checked_matrix(matrix, program.moments))
    limits = layout.bounds(bounds)
    layout.check_inside(theta, limits, "start")
    check_identified(program.moments, layout.size)
    evaluator = InTrace.of(program, sample, rows.n)
    problem = Problem(evaluator, rows, cov, theta, limits, affine, search=choose_search(search))
    # Data that is traced cannot be searched for jumps, so only a proof counts.
    return layout, problem.as_smooth_as(smooth)


def _as_one_row(values: Any) -> Array:
    return numeric(values, "An entry of data")[None]


def _checked_matrix(matrix: Array, moments: int) -> Array:
    if matrix.shape != (moments, moments):
        raise InputError(
            f"cov has shape {matrix.shape}. As the covariance of the {moments} values that the "
            f"function returns, it must be {moments} by {moments}."
        )
    if not is_traced(matrix):
        weight_root(matrix, range(moments), "cov")  # raises unless it could be a covariance
    return matrix


def rows_of(cov: Covariance, data: Any, n: int, index: Any = None) -> Rows:
    """Consecutive periods, with the labels and the numbers that `cov` asks for."""
    clusters = tuple(_cluster_codes(cov, way, data, n, index) for way in cov.ways)
    numbers = tuple(_numbers(cov, source, data, n, index) for source in cov.numbers)
    sizes = () if is_traced(clusters) else tuple(int(codes.max()) + 1 for codes in clusters)
    return Rows(n, clusters=clusters, sizes=sizes, numbers=numbers)


def _column(cov: Covariance, source: Any, data: Any, index: Any, what: str) -> Any:
    """From a name or the values themselves, in the order of the data's rows."""
    if isinstance(source, str):
        if not isinstance(data, Mapping):
            raise InputError(
                f"There is no column {source!r} here. Give {type(cov).__name__} the {what} "
                "themselves."
            )
        if source not in data:
            raise unknown("column", source, data)
        source = data[source]
    if _holds_positions(source, index):
        return source
    return _in_order(source, index, f"The Series of {type(cov).__name__.lower()} {what}")


def _numbers(cov: Covariance, source: Any, data: Any, n: int, index: Any) -> Array:
    given = _column(cov, source, data, index, "values")
    what = f"What {type(cov).__name__} reads for each row"
    values = numeric(given.toarray() if hasattr(given, "toarray") else given, what).astype(float)
    is_complete = is_traced(values) or np.isfinite(values).all()
    if values.shape[:1] != (n,) or not is_complete:
        raise InputError(f"{what} has shape {values.shape}. Give finite values for all {n} rows.")
    return values


def _cluster_codes(cov: Covariance, way: Any, data: Any, n: int, index: Any) -> Array:
    given = _column(cov, way, data, index, "labels")
    labels = given if is_traced(given) else np.asarray(given)
    if labels.shape != (n,):
        raise InputError(
            f"The cluster labels have shape {labels.shape}. Give one for each of {n} rows."
        )
    return labels if is_traced(labels) else _codes(labels)


def _codes(labels: np.ndarray) -> np.ndarray:
    """In the order of their first rows, as in the models, so that both draw the same signs."""
    if labels.dtype != object and (labels == labels).all():
        _, first_rows, codes = np.unique(labels, return_index=True, return_inverse=True)
        return np.argsort(np.argsort(first_rows))[codes]
    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(label, len(seen)) for label in labels.tolist()])
    # Only a label that is there compares equal to itself with a plain True.
    if any(label is None or (label == label) is not True for label in seen):
        raise InputError("A cluster label is missing. Fill it in, or drop its row.")
    return codes


def _offer(data: Any, index: Any) -> tuple[list[Array], Offer]:
    """The numeric arrays of a dict of columns or of any pytree, and their description."""
    withheld = {}
    if isinstance(data, Mapping) and all(map(_is_column, data.values())):
        named = {}
        for name, values in data.items():
            what = f"Column {name!r}"
            try:
                named[name] = numeric(_in_order(values, index, what), what)
            except InputError as error:
                withheld[name] = error
        arrays = list(named.values())
        structure: Any = tuple(named)
    else:
        leaves, structure = jax.tree.flatten(data, is_leaf=_is_list_of_scalars)
        what = "An entry of data"
        arrays = [numeric(_in_order(leaf, index, what), what) for leaf in leaves]

    lengths = {array.shape[:1] for array in arrays}
    if len(lengths) != 1 or () in lengths:
        shapes = [array.shape for array in arrays]
        raise InputError(
            f"The arrays in data must share their first axis, but have shapes {shapes}."
        )
    columns = [
        ColumnType(array.shape, array.dtype if array.dtype.kind in "biu" else np.dtype(float))
        for array in arrays
    ]
    return arrays, Offer(structure, columns, withheld)


def _first_index(data: Any) -> Any:
    """The row labels of the first pandas object in the data, or None."""
    entries = list(data.values()) if isinstance(data, Mapping) else [data]
    leaves = jax.tree.leaves(entries, is_leaf=_is_list_of_scalars)
    return next((leaf.index for leaf in leaves if _has_labels(leaf)), None)


def _in_order(values: Any, index: Any, what: str) -> Any:
    """Match a pandas object with the data's rows by label. `core` takes no missing values."""
    if index is None or not _has_labels(values) or values.index.equals(index):
        return values
    has_same_labels = len(values) == len(index) and index.isin(values.index).all()
    if not (has_same_labels and index.is_unique):
        raise InputError(
            f"{what} cannot be matched with the other data by its index, which has other or "
            "repeated labels. Put all in one frame, and drop the incomplete rows."
        )
    return values.reindex(index)


def _holds_positions(values: Any, index: Any) -> bool:
    """Whether a Series is numbered 0, 1, 2, ..., and those are not the data's labels."""
    if index is None or not _has_labels(values):
        return False
    is_numbered = np.array_equal(values.index, np.arange(len(values)))
    return is_numbered and not index.isin(values.index).all()


def _has_labels(values: object) -> bool:
    return hasattr(values, "reindex") and hasattr(values, "index")


def _is_list_of_scalars(node: object) -> bool:
    return isinstance(node, list) and all(map(np.isscalar, node))


def _is_column(node: object) -> bool:
    return _is_list_of_scalars(node) or hasattr(node, "shape") or hasattr(node, "__array__")
