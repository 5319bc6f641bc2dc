"""HAC kernels, and the bandwidth rules of Andrews (1991) and Newey and West (1994)."""

from collections.abc import Callable

import jax
import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.errors import InputError


def bartlett(x: Array) -> Array:
    return namespace(x).maximum(1 - x, 0.0)


def parzen(x: Array) -> Array:
    return namespace(x).where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * bartlett(x) ** 3)


def quadratic_spectral(x: Array) -> Array:
    xp = namespace(x)
    z = 1.2 * np.pi * x
    near = z < 0.02  # the closed form cancels here
    far = xp.where(near, 1.0, z)
    return xp.where(
        near, 1 - z**2 / 10 + z**4 / 280, 3 * (xp.sin(far) / far - xp.cos(far)) / far**2
    )


KERNELS = {"bartlett": bartlett, "parzen": parzen, "qs": quadratic_spectral}
# The kernel's order, its constant in the optimal bandwidth, and Newey and West's pilot rate.
_RULES = {"bartlett": (1, 1.1447, 2 / 9), "parzen": (2, 2.6614, 4 / 25), "qs": (2, 1.3221, 2 / 25)}


def lag_weights(kernel: str | Callable[[Array], Array], bandwidth: Array, span: int) -> Array:
    """The weights of lags 0, 1, ..., without trailing zeros where the bandwidth is known."""
    xp = namespace(bandwidth)
    if xp is np and kernel in ("bartlett", "parzen"):
        span = min(span, int(np.ceil(bandwidth)))
    x = xp.arange(span, dtype=float) / bandwidth
    if isinstance(kernel, str):
        return KERNELS[kernel](x)
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        try:
            weights = np.asarray(kernel(x), float)
        except (TypeError, ValueError):  # written for one number at a time
            weights = np.array([kernel(point) for point in x], float)
    if weights.shape != x.shape or not np.isfinite(weights).all() or abs(weights[0] - 1) > 1e-8:
        raise InputError(
            "The kernel must map an array of values of lag / bandwidth to as many finite "
            "weights, and equal 1 at 0."
        )
    return np.trim_zeros(weights, "b")


def andrews(kernel: str, scores: Array, pairs: Array, count: Array) -> Array:
    """The plug-in bandwidth from an AR(1) for each score, fitted where `pairs` is one."""
    order, constant, _ = _RULES[kernel]
    xp = namespace(scores)

    def demeaned(x: Array) -> Array:
        return (x - (x * pairs).sum(-1, keepdims=True) / pairs.sum()) * pairs

    now, before = demeaned(scores[:, 1:]), demeaned(scores[:, :-1])
    rho = (now * before).sum(-1) / xp.maximum((before**2).sum(-1), 1e-300)
    variance = ((now - rho[:, None] * before) ** 2).sum(-1)
    mass = (variance / variance.max()) ** 2 / (1 - rho) ** 4
    shape = (1 - rho) ** 2 * ((1 + rho) if order == 1 else (1 - rho)) ** 2
    alpha = (mass * 4 * rho**2 / shape).sum() / mass.sum()
    return constant * (count * alpha) ** (1 / (2 * order + 1))


def newey_west(kernel: str, scores: Array, count: int, prewhitened: bool) -> Array:
    """The bandwidth from the first few autocovariances of the scores' sum."""
    order, constant, rate = _RULES[kernel]
    total = scores.sum(0)
    pilot = min(int((3 if prewhitened else 4) * (count / 100) ** rate), len(total) - 1)
    level, slope = total @ total, 0.0
    for lag in range(1, pilot + 1):
        both_sides = 2 * total[lag:] @ total[:-lag]
        level, slope = level + both_sides, slope + lag**order * both_sides
    return constant * (count * (slope / level) ** 2) ** (1 / (2 * order + 1))
