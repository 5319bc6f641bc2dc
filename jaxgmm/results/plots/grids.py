"""Axes for several plots at once."""

import math
from typing import Any

import numpy as np

from jaxgmm.core.errors import InputError
from jaxgmm.results.plots.style import WIDTH

_TILE_HEIGHT = 2.6  # inches
_LEGEND_HEIGHT = 0.4


class AxesGrid(np.ndarray):
    """An array of Axes which, like one of them, knows its figure."""

    @property
    def figure(self) -> Any:
        return self.flat[0].figure


def new_grid(count: int) -> AxesGrid:
    """(count,), laid out in rows."""
    import matplotlib.pyplot as plt

    columns = 2 if count in (2, 4) else 3
    rows = math.ceil(count / columns)
    size = WIDTH * columns / 2, rows * _TILE_HEIGHT + _LEGEND_HEIGHT
    figure = plt.figure(figsize=size, layout="constrained")
    tiles = [figure.add_subplot(rows, columns, 1 + k) for k in range(count)]
    return np.array(tiles, object).view(AxesGrid)


def given_tiles(axes: Any, count: int) -> list[Any]:
    tiles = np.ravel(axes).tolist()
    if len(tiles) < count or not all(hasattr(tile, "plot") for tile in tiles):
        raise InputError(f"Give one Axes, or an array with one for each of the {count} outcomes.")
    return tiles[:count]
