"""The built-in kernels and the user's own, as weights on lags 0, 1, and so on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.errors import InputError

_SERIES_BELOW = 0.02  # here the quadratic-spectral kernel's closed form cancels
_ONE_AT_ZERO = 1e-8  # how far a user's kernel may be from 1 at lag 0


def bartlett(x: Array) -> Array:
    return namespace(x).maximum(1 - x, 0.0)


def parzen(x: Array) -> Array:
    return namespace(x).where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * bartlett(x) ** 3)


def quadratic_spectral(x: Array) -> Array:
    xp = namespace(x)
    z = 1.2 * np.pi * x
    near = z < _SERIES_BELOW
    series = 1 - z**2 / 10 + z**4 / 280
    far = xp.where(near, 1.0, z)
    closed_form = 3 * (xp.sin(far) / far - xp.cos(far)) / far**2
    return xp.where(near, series, closed_form)


class Kernel(NamedTuple):
    title: str
    function: Callable[[Array], Array]
    truncates: bool  # it is zero from 1 on
    order: int  # its characteristic exponent
    constant: float  # in the optimal bandwidth (Andrews 1991)
    pilot_rate: float  # of Newey and West's (1994) pilot lags
    energy: float  # the integral of its square over the whole line

    def weights(self, bandwidth: Array | float, span: int) -> Array:
        """Trailing zeros are left out where the bandwidth is known."""
        backend = backend_of(bandwidth)
        if self.truncates and backend.surely(bandwidth < span):
            span = math.ceil(bandwidth)
        return self.function(backend.xp.arange(span, dtype=float) / bandwidth)


KERNELS = {
    "bartlett": Kernel("Bartlett", bartlett, True, 1, 1.1447, 2 / 9, 2 / 3),
    "parzen": Kernel("Parzen", parzen, True, 2, 2.6614, 4 / 25, 151 / 280),
    "qs": Kernel("quadratic-spectral", quadratic_spectral, False, 2, 1.3221, 2 / 25, 1.0),
}


def own_weights(kernel: Callable[[Any], Any], bandwidth: float, span: int) -> np.ndarray:
    """The weights from a user's function, without trailing zeros."""
    x = np.arange(span) / bandwidth
    with jax.enable_x64(True), jax.ensure_compile_time_eval():
        try:
            weights = np.asarray(kernel(x), float)
        except (TypeError, ValueError):  # written for one number at a time
            weights = np.array([kernel(point) for point in x], float)
    is_sound = weights.shape == x.shape and np.isfinite(weights).all()
    if not is_sound or abs(weights[0] - 1) > _ONE_AT_ZERO:
        raise InputError(
            "The kernel must map an array of values of lag / bandwidth to as many finite "
            "weights, and equal 1 at 0."
        )
    return np.trim_zeros(weights, "b")


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A user's kernel at the lags that were used. Unlike a lambda, it can be stored."""

    weights: np.ndarray
    bandwidth: float

    def __call__(self, x: np.ndarray) -> np.ndarray:
        lags = np.rint(x * self.bandwidth).astype(int)
        return np.append(self.weights, 0.0)[np.minimum(lags, len(self.weights))]
