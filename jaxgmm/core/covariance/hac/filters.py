"""Three ways to apply lag weights, each the fastest for some kernels and bandwidths."""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.backend.arrays import spread_over
from jaxgmm.core.backend.pytrees import pytree, static
from jaxgmm.core.covariance.interface import LongRun
from jaxgmm.core.covariance.robust import windowed_products
from jaxgmm.core.covariance.rows import round_up
from jaxgmm.core.references import FewPieces, References

_LARGE_SERIES = 160_000  # entries; beyond them the moving sums should be made in blocks


@dataclass(frozen=True, eq=False, kw_only=True)
class Filter(LongRun):
    energy: float = static()  # the integral of the kernel's square

    pieces_limit_rank: ClassVar[bool] = False
    _ceiling_words: ClassVar[tuple[str, str, str]] = (
        "the rows over the bandwidth",
        "a shorter bandwidth, down to none with Robust() if lags serve as controls",
        "the long bandwidth",
    )

    @property
    def references(self) -> References:
        if not self.is_small:
            return super().references
        pieces = self.n / namespace(self.bandwidth).maximum(self.bandwidth, 1.0)
        return FewPieces(pieces, pieces / self.energy)

    def for_tests(self) -> Self:
        """Under a kernel, no formula takes the uncentred statistic to the centred one."""
        if not self.is_small or self.preparation.center:
            return self
        return replace(self, preparation=replace(self.preparation, center=True))


@pytree
class Window(Filter):
    """Bartlett weights for a whole bandwidth: the squares of moving sums over that many periods."""

    width: int = static()

    def factors(self, series: Array) -> tuple[Array, Array]:
        backend = backend_of(series)
        padded = backend.pad(series, self.width - 1, self.width - 1)
        sums = backend.moving_sums(padded, self.width) * self.width**-0.5
        return sums, sums

    def _unfold(self, factor: Array, span: int) -> Array:
        return backend_of(factor).moving_sums(factor, self.width) * self.width**-0.5

    def pieces(self, n: int) -> float:
        return n / self.width

    def gram(self, series: Array) -> Array:
        if series.size <= _LARGE_SERIES:
            return super().gram(series)
        backend = backend_of(series)
        gram = backend.window_gram(lambda at: series[..., at], series.shape[-1], self.width)
        return self.scale * gram

    def product_variance(self, errors: Array, instruments: Array) -> Array:
        if not self.preparation.is_identity:
            return super().product_variance(errors, instruments)
        return self.scale * windowed_products(errors, instruments, self.width)


@dataclass(frozen=True, eq=False, kw_only=True)
class Convolution(Filter):
    """Any weights. The left factor is the series itself, and the right is its convolution."""

    weights: Array  # of lags 0, 1, ...

    def _unfold(self, factor: Array, span: int) -> Array:
        return factor

    def pieces(self, n: int) -> float:
        return n / max(2 * float(self.weights.sum()) - 1, 1)


@pytree
class Shifts(Convolution):
    """By adding shifted copies, for a few lags."""

    def factors(self, series: Array) -> tuple[Array, Array]:
        lags = len(self.weights) - 1
        span = series.shape[-1]
        padded = backend_of(series).pad(series, lags, lags)
        copies = (
            self.weights[abs(shift - lags)] * padded[..., shift : shift + span]
            for shift in range(2 * lags + 1)
        )
        return series, sum(copies, next(copies))


@pytree
class Fourier(Convolution):
    """By the FFT, for many lags."""

    def factors(self, series: Array) -> tuple[Array, Array]:
        fft = namespace(series, self.weights).fft
        span = series.shape[-1]
        length = _fast_length(span + len(self.weights) - 1)
        spectrum = 2 * fft.rfft(self.weights, length).real - self.weights[0]
        smoothed = fft.irfft(fft.rfft(series, length) * spread_over(spectrum, series), length)
        return series, smoothed[..., :span]

    def padded(self, length: int) -> Self:
        extra = round_up(len(self.weights)) - len(self.weights)
        weights = backend_of(self.weights).pad(self.weights, 0, extra)
        return replace(super().padded(length), weights=weights)


def _fast_length(least: int) -> int:
    """The shortest length of at least this that is a power of two times 1, 3, 5 or 9."""
    return min(base << (-(-least // base) - 1).bit_length() for base in (2, 6, 10, 18))
