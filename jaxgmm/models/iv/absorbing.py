"""The `absorb` argument: reading the factors, removing them, and naming their effects."""

from typing import Any

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.linear.effects import Effects, singletons
from jaxgmm.frames.selection import Selection
from jaxgmm.results.regression import Effect

_EXPLAINED = 1e-9  # of a column's range: what the effects leave of one that they explain
_ERROR = 1e-12  # of that range: the most by which their removal is off


class Absorbed:
    """Building it drops the rows that lack a label, or are alone in a group."""

    def __init__(self, selection: Selection, names: list[Any]) -> None:
        timeline = selection.timeline
        self.names = names
        pairs = [timeline.labels(name) for name in names]
        for name, (codes, _) in zip(names, pairs, strict=True):
            selection.drop(codes < 0, f"missing {name}")
        kept = selection.rows()
        factors = [_on(codes, kept) for codes, _ in pairs]
        alone = singletons(factors, selection.counts(kept))
        if alone.any():
            selection.drop(
                np.isin(np.arange(timeline.n), kept[alone]), "alone in an absorbed group"
            )
            factors = [codes[~alone] for codes in factors]
            kept = selection.rows()
        weights = selection.weights
        self.effects = Effects(factors, None if weights is None else weights.on(kept))
        self._labels = [labels for _, labels in pairs]
        # `Effects` numbers the levels that occur, in the order of their codes.
        self._levels = [np.flatnonzero(np.bincount(codes)) for codes in factors]
        self._of_series: list[Array] = []

    def remove(self, series: np.ndarray) -> tuple[Array, Array]:
        """In place. It returns which series are explained, and the lengths of their errors."""
        before = np.ptp(series, axis=1)
        self._of_series = self.effects.subtract(series)
        is_explained = np.ptp(series, axis=1) <= _EXPLAINED * before
        series[is_explained] = 0.0
        return is_explained, _ERROR * before * series.shape[1] ** 0.5

    def estimates(self, combination: Array) -> list[Effect]:
        """The effects in a combination of the series that were given to `remove`."""
        effects = self.effects
        order = effects.order
        parts: list[dict[int, Array]] = [{} for _ in order]
        for (first, second), components in effects.components.items():
            j, k = order[first], order[second]
            parts[j][k] = self._by_label(j, components[: effects.levels[first]])
            parts[k][j] = self._by_label(k, components[effects.levels[first] :])
        values = [combination @ self._of_series[order.index(j)] for j in range(len(order))]
        return [
            Effect(name, self._labels[j], self._by_label(j, values[j]), parts[j])
            for j, name in enumerate(self.names)
        ]

    def _by_label(self, factor: int, by_level: Array) -> Array:
        values = np.full(len(self._labels[factor]), np.nan)
        values[self._levels[factor]] = by_level
        return values


def _on(codes: np.ndarray, kept: np.ndarray) -> np.ndarray:
    return codes if len(kept) == len(codes) else codes[kept]
