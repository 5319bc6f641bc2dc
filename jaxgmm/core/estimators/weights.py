"""A user's weight matrix, as the root that the estimators work with."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, diagonal, is_traced, namespace
from jaxgmm.core.backend.linalg import rescaled
from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError

# For the weight scaled to a unit diagonal.
_ASYMMETRY = 1e-6  # that a computed inverse may have
_NEGATIVE = -1e-10  # an eigenvalue that is not a rounded zero


def weight_root(weight: Any, labels: Sequence[Any]) -> Array:
    """R with R'R = weight, for any positive semi-definite weight of moments with these labels."""
    moments = len(labels)
    if hasattr(weight, "reindex"):
        weight = in_order(weight, labels, "weight")
    if isinstance(weight, str):
        raise InputError(f"weight={weight!r} must be a matrix, such as numpy.eye({moments}).")
    can_be_checked = not is_traced(weight)
    matrix = np.asarray(weight, float) if can_be_checked else jnp.asarray(weight, float)
    if matrix.shape != (moments, moments):
        raise InputError(
            f"weight has shape {matrix.shape}. It must be {moments} by {moments}, one row a moment."
        )
    xp = namespace(matrix)
    scale = xp.sqrt(xp.where(diagonal(matrix) > 0, diagonal(matrix), 1.0))
    unit = rescaled(matrix, 1 / scale)
    root = _checked_root(unit) if can_be_checked else xp.linalg.cholesky(unit).T
    return root * scale[None]


def in_order(matrix: Any, labels: Sequence[Any], name: str) -> Any:
    """A pandas frame, with its rows and columns in the order of some labels.

    Without all of those it keeps its order, unless a label that it does have says otherwise.
    """
    wanted = list(labels)
    axes = [list(axis) for axis in matrix.axes]
    if len(axes) != 2 or all(axis == wanted for axis in axes):
        return matrix
    if all(len(set(axis)) == len(axis) for axis in [wanted, *axes]) and all(
        set(wanted) <= set(axis) for axis in axes
    ):
        return matrix.reindex(index=wanted, columns=wanted)
    for axis in axes:
        is_numbered = axis == list(range(len(wanted)))
        pairs = zip(axis, wanted, strict=False)
        if not is_numbered and any(own != label and own in wanted for own, label in pairs):
            raise InputError(
                f"The rows and columns of {name} have some of the labels {listing(wanted)}, in "
                f"other places. Give it all of them, or give {name}.to_numpy() if the order is "
                "the same."
            )
    return matrix


def _checked_root(weight: Array) -> Array:
    if np.isfinite(weight).all() and np.allclose(weight, weight.T, atol=_ASYMMETRY):
        values, vectors = np.linalg.eigh((weight + weight.T) / 2)
        if values[0] >= _NEGATIVE and weight.any():
            return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T
    raise InputError("weight must be finite, symmetric, positive semi-definite and not zero.")
