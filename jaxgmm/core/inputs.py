"""From the arguments of `core.fit` and `core.test` to a problem."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, is_traced
from jaxgmm.core.checks import unknown
from jaxgmm.core.covariances import HAC, Cluster, Covariance, Robust, checked, ways_of
from jaxgmm.core.errors import InputError
from jaxgmm.core.freezing import Rows, freeze, shortfall
from jaxgmm.core.parameters import layout_of
from jaxgmm.core.problem import Problem
from jaxgmm.core.tracing import Sample, trace


def cluster_codes(cov: Covariance, data: Any, n: int) -> tuple[Array, ...]:
    found = []
    for way in ways_of(cov) if isinstance(cov, Cluster) else ():
        if isinstance(way, str):
            if not isinstance(data, Mapping):
                raise InputError(
                    f"There is no column {way!r} here. Give Cluster the labels themselves."
                )
            if way not in data:
                raise unknown("column", way, data)
            way = data[way]
        labels = way if is_traced(way) else np.asarray(way)
        if labels.shape != (n,):
            raise InputError(
                f"The cluster labels have shape {labels.shape}. Give one for each of {n} rows."
            )
        found.append(labels if is_traced(labels) else _codes(labels))
    return tuple(found)


def _codes(labels: np.ndarray) -> np.ndarray:
    if labels.dtype != object and (labels == labels).all():
        return np.unique(labels, return_inverse=True)[1]
    seen: dict[Any, int] = {}
    codes = np.array([seen.setdefault(label, len(seen)) for label in labels.tolist()])
    # Only a label that is there compares equal to itself with a plain True.
    if any(label is None or (label == label) is not True for label in seen):
        raise InputError("A cluster label is missing. Fill it in, or drop its row.")
    return codes


def numeric(values: Any, what: str) -> Array:
    """An array of numbers, traced or not."""
    if isinstance(values, jax.Array) or is_traced(values):
        return jnp.asarray(values)
    try:
        array = np.asarray(values)
        if array.dtype.kind in "mMc":
            raise TypeError
        return array if array.dtype.kind in "biuf" else array.astype(float)
    except (TypeError, ValueError):
        raise InputError(f"{what} is not an array of numbers. Convert it to floats.") from None


def _arrays(data: Any) -> tuple[list[Array], Any, dict[Any, InputError]]:
    """The leaves of the data, their names or structure, and the errors for named ones that are
    text.
    """

    def is_leaf(node: Any) -> bool:
        return isinstance(node, list) and all(map(np.isscalar, node))

    if not isinstance(data, Mapping) or not all(
        is_leaf(x) or hasattr(x, "shape") for x in data.values()
    ):
        leaves, tree = jax.tree.flatten(data, is_leaf=is_leaf)
        return [numeric(leaf, "An entry of data") for leaf in leaves], tree, {}
    arrays, unusable = {}, {}
    for name, values in data.items():
        try:
            arrays[name] = numeric(values, f"Column {name!r}")
        except InputError as error:
            unusable[name] = error
    return list(arrays.values()), tuple(arrays), unusable


def problem_of(
    moments: Any,
    data: Any,
    start: Any,
    cov: Covariance,
    bounds: Any,
    vectorized: bool,
    affine: bool | None,
) -> Problem:
    checked(cov)
    if hasattr(data, "columns"):
        data = {
            name: np.asarray(data[name]) for name in getattr(data, "column_names", data.columns)
        }
    leaves, tree, unusable = _arrays(data)
    lengths = {leaf.shape[:1] for leaf in leaves}
    if len(lengths) != 1 or () in lengths:
        shapes = [leaf.shape for leaf in leaves]
        raise InputError(
            f"The arrays in data must share their first axis, but have shapes {shapes}."
        )
    layout, theta = layout_of(start)
    kinds = [(leaf.shape, leaf.dtype if leaf.dtype.kind in "biu" else float) for leaf in leaves]
    program, consts = trace(moments, layout, tree, kinds, bool(vectorized), unusable)
    columns = [leaves[k].astype(kind) for k, kind in zip(program.used, program.dtypes, strict=True)]
    rows = Rows(len(leaves[0]), clusters=cluster_codes(cov, data, len(leaves[0])))
    limits, bounded = layout.bounds(bounds)
    layout.check_inside(theta, limits, "start")
    check_counts(program.moments, layout.size)
    if reason := shortfall(
        freeze(Robust() if isinstance(cov, HAC) else cov, rows), program.moments
    ):
        raise InputError(reason)
    return Problem(program, Sample(consts, columns), rows, cov, theta, limits, bounded, affine)


def check_counts(moments: int, params: int) -> None:
    if moments < params:
        raise InputError(
            f"There are {moments} moments for {params} parameters. GMM needs at least as many "
            "moments as parameters: add moments, or fix some parameters."
        )
