"""Partialling and two-stage least squares for a batch of regressions, from cross-products."""

from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, diagonal, transpose
from jaxgmm.core.backend.linalg import orthonormalize, solve_triangle
from jaxgmm.core.errors import InputError
from jaxgmm.frames.timeline import Timeline

MOST_HORIZONS = 10_000
RESPONSES = {
    "level": "{y}",
    "difference": "the change in {y}",
    "sum": "the sum of {y}",
    "multiplier": "the sum of {y}",
}


def check_varies(outcome: Any, values: Array) -> None:
    if np.nanmin(values) == np.nanmax(values):
        raise InputError(f"The outcome {outcome!r} has no variation. Check the column.")


def pseudo_inverse(gram: Array, size: Array) -> Array:
    """Of a batch of Gram matrices.

    A series that has shrunk to nothing beside `size` is left out.
    """
    lengths = diagonal(gram)
    scale = np.where(lengths > 1e-20 * size, lengths**-0.5, 0.0)
    values, vectors = np.linalg.eigh(gram * scale[..., None] * scale[..., None, :])
    vectors = vectors * scale[..., None]
    return vectors * np.where(values > 1e-12, 1 / values, 0.0)[..., None, :] @ transpose(vectors)


def partial_out(controls: Array, targets: Array) -> Array:
    """Residuals on controls that have about unit length, and may be collinear."""
    inverse = pseudo_inverse(controls @ transpose(controls), 1.0)
    for _ in range(2):  # the second pass restores the digits that normal equations lose
        targets = targets - targets @ transpose(controls) @ inverse @ controls
    return targets


class TwoStage(NamedTuple):
    estimate: Array
    bread: Array  # the estimate is bread @ (instruments @ outcome)
    identified: Array


def two_stage(instruments: Array, regressors: Array, outcome: Array) -> TwoStage:
    """For orthonormal instruments (..., d, n)."""
    basis, triangle = orthonormalize(regressors @ transpose(instruments))
    bread = solve_triangle(triangle, basis)
    identified = diagonal(triangle) ** 2 > 1e-24 * (regressors**2).sum(-1)
    return TwoStage((bread @ (instruments @ outcome[..., None]))[..., 0], bread, identified)


class Responses:
    """The left-hand side at horizon 0, 1, and so on, one at a time."""

    def __init__(self, timeline: Timeline, values: Array, response: str) -> None:
        self.timeline, self.values, self.horizon = timeline, values, -1
        self.sums = response in ("sum", "multiplier")
        self.base: Array = -timeline.lag(values, 1) if response == "difference" else 0.0

    def __next__(self) -> Array:
        self.horizon += 1
        current = self.timeline.lag(self.values, -self.horizon)
        current += self.base
        if self.sums:
            self.base = current
        return current
