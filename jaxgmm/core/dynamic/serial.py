"""Arellano and Bond's (1991) tests that the differenced errors are uncorrelated at some lag."""

import numpy as np

from jaxgmm.core.backend import Array
from jaxgmm.core.dynamic.moments import PanelMoments
from jaxgmm.core.estimators import Estimate


def serial_statistics(moments: PanelMoments, estimate: Estimate) -> dict[int, float]:
    """By order, for each at which some unit has a pair of residuals.

    A statistic is standard normal, or NaN if the estimate of its variance is not positive.
    """
    blocks = {block.period: k for k, block in enumerate(moments.blocks) if not block.in_levels}
    residual = moments.residual(estimate.params)
    influence = -estimate.bread @ moments.scores(estimate.params)  # (p, units)

    def statistic(lagged: Array) -> float:
        products = (lagged * residual).sum(0)
        slope = np.tensordot(moments.variables, lagged, 2) @ moments.triangle[:, :-1]
        variance = products @ products + 2 * slope @ (influence @ products)
        variance += slope @ estimate.cov @ slope
        return float(products.sum() / np.sqrt(variance))

    statistics = {}
    for order in range(1, max(blocks) - min(blocks) + 1):
        lagged = np.zeros(residual.shape)
        for period, k in blocks.items():
            if period - order in blocks:
                lagged[k] = residual[blocks[period - order]]
        if (lagged * residual).any():
            statistics[order] = statistic(lagged)
    return statistics
