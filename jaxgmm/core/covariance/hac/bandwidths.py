"""The bandwidth rules of Andrews (1991) and of Newey and West (1994), as in R's sandwich."""

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.covariance.hac.kernels import Kernel

_TINY = 1e-300  # a constant series gets no autocorrelation, and not NaN


def andrews(kernel: Kernel, series: Array, n: int, prewhitened: bool) -> Array:
    """The plug-in bandwidth from an AR(1) for each series (k, periods)."""
    now = series[:, 1:] - series[:, 1:].mean(-1, keepdims=True)
    before = series[:, :-1] - series[:, :-1].mean(-1, keepdims=True)
    rho = (now * before).sum(-1) / namespace(series).maximum((before**2).sum(-1), _TINY)
    variance = ((now - rho[:, None] * before) ** 2).sum(-1)
    mass = (variance / variance.max()) ** 2 / (1 - rho) ** 4
    other_factor = 1 + rho if kernel.order == 1 else 1 - rho
    roughness = 4 * rho**2 / ((1 - rho) * other_factor) ** 2
    alpha = (mass * roughness).sum() / mass.sum()
    return _optimal(kernel, n - 1 if prewhitened else n, alpha)


def newey_west(kernel: Kernel, series: Array, n: int, prewhitened: bool) -> Array:
    """The bandwidth from the first few autocovariances of the series' sum."""
    total = series.sum(0)
    pilot_lags = int((3 if prewhitened else 4) * (n / 100) ** kernel.pilot_rate)
    level = total @ total
    slope = 0.0 * level
    for lag in range(1, min(pilot_lags, len(total) - 1) + 1):
        both_sides = 2 * total[lag:] @ total[:-lag]
        level = level + both_sides
        slope = slope + lag**kernel.order * both_sides
    return _optimal(kernel, n, (slope / level) ** 2)


def _optimal(kernel: Kernel, n: int, alpha: Array) -> Array:
    return kernel.constant * (n * alpha) ** (1 / (2 * kernel.order + 1))


RULES = {"andrews": andrews, "newey-west": newey_west}
