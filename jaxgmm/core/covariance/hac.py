"""The HAC covariance: a kernel's weights on the scores' autocovariances.

`HAC` holds the options. Binding it picks the bandwidth, by the rule of Andrews (1991) or of Newey
and West (1994) as in R's sandwich, and turns the kernel into weights on lags 0, 1, and so on. Those
are then applied in one of three ways, each the fastest for some kernels and bandwidths: by moving
sums, by shifted copies, or by the FFT.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import jax
import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.backend.arrays import TINY, on_host_if_known, pytree, spread_over, static
from jaxgmm.core.checks import choice, counted, whole_number
from jaxgmm.core.covariance.interface import Covariance, LongRun, Pilot, centring
from jaxgmm.core.covariance.robust import Independent, Robust, windowed_products
from jaxgmm.core.covariance.rows import Parts, Preparation, Rows, round_up
from jaxgmm.core.distributions import FewPieces, References
from jaxgmm.core.errors import EstimationError, InputError

_SERIES_BELOW = 0.02  # here the quadratic-spectral kernel's closed form cancels
_ONE_AT_ZERO = 1e-8  # how far a user's kernel may be from 1 at lag 0


_MOST_SHIFTS = 8  # beyond this many lags an FFT is faster than shifted copies
_SHORTEST_BANDWIDTH = 1e-3  # a rule can give zero, which lags are divided by
_ABSURD_BANDWIDTH = 1e3  # times the rows

_LARGE_SERIES = 160_000  # entries; beyond them the moving sums should be made in blocks


# Kernels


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


# Bandwidth rules


def andrews(kernel: Kernel, series: Array, n: int, prewhitened: bool) -> Array:
    """The plug-in bandwidth from an AR(1) for each series (k, periods)."""
    now = series[:, 1:] - series[:, 1:].mean(-1, keepdims=True)
    before = series[:, :-1] - series[:, :-1].mean(-1, keepdims=True)
    # A constant series gets no autocorrelation, and not NaN.
    rho = (now * before).sum(-1) / namespace(series).maximum((before**2).sum(-1), TINY)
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


# The choice


@dataclass(frozen=True, repr=False)
class HAC(Covariance):
    """A kernel estimate that allows for heteroskedasticity and autocorrelation.

    Ω = n⁻¹ Σ_t Σ_s k((t - s) / b) g_t g_s'. An automatic bandwidth and a prewhitening filter are
    estimated once, at a preliminary estimate, and then held fixed. In a panel, lags stay within
    units, which are taken to be independent.

    Parameters
    ----------
    lags : int, optional
        L, which means the bandwidth b = L + 1.
    kernel : {"bartlett", "parzen", "qs"} or callable, default "bartlett"
        k. Your own takes an array of values of lag / b, and equals 1 at 0.
    bandwidth : float or {"newey-west", "andrews"}, optional
        b itself, or a rule for it. With neither this nor `lags`, it is "newey-west".
    prewhiten : bool, default False
        Filter the moments by a VAR(1) first.
    center : bool, default False
        Subtract the moments' mean first.
    small : bool, default False
        Allow for a small sample: Stata's factor and t intervals for estimates, and an F
        distribution for the AR and J tests.

    References
    ----------
    Newey and West (1987), Econometrica 55, 703-708; and (1994), Review of Economic Studies 61,
    631-653. Andrews (1991), Econometrica 59, 817-858.

    Examples
    --------
    >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro(), cov=jg.HAC(lags=4)).fit()
    >>> print(f"{fit.std_errors['unemp']:.3f}")
    0.191
    """

    lags: int | None = None
    _: KW_ONLY
    kernel: str | Callable[[Any], Any] = "bartlett"
    bandwidth: float | str | None = None
    prewhiten: bool = False
    center: bool = False
    small: bool = False

    uses_time: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_flags("center", "prewhiten", "small")
        if not callable(self.kernel):
            choice("kernel", self.kernel, KERNELS)
        if self.lags is not None:
            object.__setattr__(self, "lags", whole_number("lags", self.lags))
        self._check_bandwidth()
        if callable(self.kernel) and self._given_bandwidth is None:
            raise InputError(
                "The automatic bandwidths exist for the built-in kernels only. With your own "
                "kernel, give lags or a number as bandwidth."
            )

    def _check_bandwidth(self) -> None:
        if self.bandwidth is None:
            return
        if self.lags is not None:
            raise InputError("Give lags or bandwidth, not both: lags=L means bandwidth=L+1.")
        if isinstance(self.bandwidth, str):
            choice("bandwidth", self.bandwidth, RULES)
        elif not (isinstance(self.bandwidth, Real) and 0 < self.bandwidth < math.inf):
            raise InputError(f"bandwidth must be a positive number, not {self.bandwidth!r}.")

    @property
    def _given_bandwidth(self) -> float | None:
        if self.lags is not None:
            return float(self.lags + 1)
        if self.bandwidth is None or isinstance(self.bandwidth, str):
            return None
        return float(self.bandwidth)

    @property
    def _rule(self) -> str:
        """What chooses the bandwidth, if none is given."""
        return str(self.bandwidth or "newey-west")

    @property
    def needs_pilot(self) -> bool:
        return bool(self.prewhiten) or self._given_bandwidth is None

    def provisional(self) -> Covariance:
        return Robust(self.center, small=self.small) if self.needs_pilot else self

    @property
    def centres_for_tests(self) -> bool:
        return self.small and not self.center

    def allows_padding(self, rows: Rows) -> bool:
        return rows.units is None and not rows.has_gaps

    def check_span(self, span: int) -> None:
        bandwidth = self._given_bandwidth
        if bandwidth is not None and bandwidth > span:
            raise InputError(
                f"The bandwidth, {bandwidth:g}, is longer than the {span:,} periods, which would "
                "shrink the errors towards zero. Use fewer lags."
            )

    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        self._refuse_counts(rows)
        if rows.units is not None:
            return self._within_units(rows)
        preparation = Preparation.in_time(rows, center=bool(self.center))
        if self.prewhiten:
            assert pilot is not None
            preparation = preparation.prewhitening(pilot.scores)
        bandwidth = self._given_bandwidth
        if bandwidth is None:
            assert pilot is not None
            return self._filter(preparation, self._bandwidth_by_rule(preparation, pilot), rows.span)
        if bandwidth > _ABSURD_BANDWIDTH * rows.n:
            raise InputError(
                f"The bandwidth {bandwidth:g} dwarfs the {rows.n} rows. Use fewer lags."
            )
        return self._filter(preparation, bandwidth, rows.span)

    def _within_units(self, rows: Rows) -> LongRun:
        bandwidth = self._given_bandwidth
        if bandwidth is None or self.prewhiten:
            raise InputError(
                "Automatic bandwidths and prewhitening are for one series. Within a panel's units, "
                "give HAC(lags=...), or use Cluster(unit) to allow for every lag."
            )
        truncates = isinstance(self.kernel, str) and KERNELS[self.kernel].truncates
        reach = math.ceil(bandwidth) - 1 if truncates else None
        preparation = Preparation.in_time(rows, bool(self.center), reach)
        return self._filter(preparation, bandwidth, rows.span)

    def _bandwidth_by_rule(self, preparation: Preparation, pilot: Pilot) -> Array:
        series = preparation.spaced(pilot.scores)
        if self.prewhiten:
            series = preparation.innovations(series)
        if pilot.emphasis is not None:
            series = pilot.emphasis @ series
        rule = RULES[self._rule]
        bandwidth = rule(KERNELS[str(self.kernel)], series, preparation.n, self.prewhiten)
        bandwidth = on_host_if_known(bandwidth)
        backend = backend_of(bandwidth)
        if backend.surely(~backend.xp.isfinite(bandwidth)):
            raise EstimationError(
                f"The {self._rule} bandwidth is not finite: the scores are constant or have a "
                "unit root. Give HAC(lags=...) instead."
            )
        return backend.xp.maximum(bandwidth, _SHORTEST_BANDWIDTH)

    def _filter(self, preparation: Preparation, bandwidth: Array | float, span: int) -> LongRun:
        is_whole = backend_of(bandwidth).surely((bandwidth % 1 == 0) & (bandwidth <= span))
        shared: dict[str, Any] = {
            "preparation": preparation,
            "bandwidth": bandwidth,
            "is_small": bool(self.small),
        }
        if self.kernel == "bartlett" and is_whole:
            if bandwidth == 1:
                return (Innovations if preparation.prewhitens else Independent)(**shared)
            return Window(**shared, width=int(bandwidth), energy=KERNELS["bartlett"].energy)
        if isinstance(self.kernel, str):
            weights = KERNELS[self.kernel].weights(bandwidth, span)
            energy = KERNELS[self.kernel].energy
        else:
            weights = own_weights(self.kernel, float(bandwidth), span)
            energy = float((2 * (weights**2).sum() - 1) / max(float(bandwidth), 1.0))
        convolution = Shifts if len(weights) <= _MOST_SHIFTS + 1 else Fourier
        return convolution(**shared, weights=weights, energy=energy)

    def describe(self, long_run: LongRun) -> str:
        kind = "HAC" if not long_run.preparation.is_panel else "HAC within units"
        return ", ".join([kind, *self._kernel_words(long_run), centring(long_run)])

    def _kernel_words(self, long_run: LongRun) -> list[str]:
        bandwidth = _bandwidth_of(long_run)
        built_in = KERNELS[self.kernel] if isinstance(self.kernel, str) else None
        reach = f"bandwidth {bandwidth:.4g}"
        if built_in is not None and built_in.truncates:
            lags = counted(math.ceil(bandwidth) - 1, "lag")
            reach = f"{lags} ({reach})" if self.lags is None else lags
        if self._given_bandwidth is None:
            reach += f" by the {self._rule.title()} rule"
        title = "user's" if built_in is None else built_in.title
        words = [f"{title} kernel", reach]
        if self.prewhiten:
            words.append("prewhitened")
        return words

    def pinned(self, long_run: LongRun) -> Covariance:
        if self._given_bandwidth is not None:
            return self
        return replace(self, bandwidth=_bandwidth_of(long_run))

    def joint(self, long_runs: Sequence[LongRun]) -> Covariance:
        """Mixed bandwidths need not give a positive definite matrix, so the longest serves all."""
        longest = max(map(_bandwidth_of, long_runs))
        return type(self)(kernel=self.kernel, bandwidth=longest, small=self.small)

    def detached(self, rows: Rows) -> Covariance:
        bandwidth = self._given_bandwidth
        if isinstance(self.kernel, str) or bandwidth is None:
            return self
        weights = own_weights(self.kernel, bandwidth, rows.span)
        return replace(self, kernel=Tabulated(weights, bandwidth))

    def state(self) -> dict[str, Any]:
        kernel = vars(self.kernel) if isinstance(self.kernel, Tabulated) else self.kernel
        return super().state() | {"kernel": kernel}

    @classmethod
    def _from_options(cls, options: dict[str, Any]) -> Covariance:
        if isinstance(options["kernel"], dict):
            options["kernel"] = Tabulated(**options["kernel"])
        return cls(**options)


def _bandwidth_of(long_run: LongRun) -> float:
    assert long_run.bandwidth is not None
    return float(long_run.bandwidth)


# Applying the weights


@pytree
class Innovations(Independent):
    """No lags after prewhitening. The innovations are then independent, and the rows are not."""

    has_independent_units: ClassVar[bool] = False

    @property
    def parts(self) -> Parts:
        return self.preparation.periods


@dataclass(frozen=True, eq=False, kw_only=True)
class Filter(LongRun):
    energy: float = static()  # the integral of the kernel's square

    pieces_limit_rank: ClassVar[bool] = False
    ceiling_words: ClassVar[tuple[str, str, str] | None] = (
        "the rows over the bandwidth",
        "fewer HAC lags, down to none with Robust() if lags serve as controls",
        "the long bandwidth",
    )

    @property
    def references(self) -> References:
        if not self.is_small:
            return super().references
        pieces = self.n / namespace(self.bandwidth).maximum(self.bandwidth, 1.0)
        return FewPieces(pieces, pieces / self.energy)

    @property
    def parts(self) -> Parts:
        return self.preparation.periods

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

    def unfold(self, factor: Array, span: int) -> Array:
        return backend_of(factor).moving_sums(factor, self.width) * self.width**-0.5

    @property
    def pieces(self) -> float:
        return self.n / self.width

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

    def unfold(self, factor: Array, span: int) -> Array:
        return factor

    @property
    def pieces(self) -> float:
        return self.n / max(2 * float(self.weights.sum()) - 1, 1)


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
