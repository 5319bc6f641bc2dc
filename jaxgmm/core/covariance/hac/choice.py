"""The options of a kernel estimate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from numbers import Real
from typing import Any, ClassVar

from jaxgmm.core.backend import Array, backend_of
from jaxgmm.core.backend.arrays import on_host_if_known
from jaxgmm.core.checks import choice, counted, whole_number
from jaxgmm.core.covariance.hac.bandwidths import RULES
from jaxgmm.core.covariance.hac.filters import Fourier, Shifts, Window
from jaxgmm.core.covariance.hac.kernels import KERNELS, Tabulated, own_weights
from jaxgmm.core.covariance.interface import Covariance, LongRun, Pilot
from jaxgmm.core.covariance.preparation import Preparation
from jaxgmm.core.covariance.robust import Independent, Robust
from jaxgmm.core.covariance.rows import Rows
from jaxgmm.core.errors import EstimationError, InputError

_MOST_SHIFTS = 8  # beyond this many lags an FFT is faster than shifted copies
_SHORTEST_BANDWIDTH = 1e-3  # a rule can give zero, which lags are divided by
_ABSURD_BANDWIDTH = 1e3  # times the rows


@dataclass(frozen=True, repr=False)
class HAC(Covariance):
    """A kernel estimate that allows for heteroskedasticity and autocorrelation.

    Ω = n⁻¹ Σ_t Σ_s k(|t - s| / b) g_t g_s'. An automatic bandwidth and a prewhitening filter are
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
        return not rows.has_gaps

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
                return Independent(**shared)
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
        return ", ".join([kind, *self._kernel_words(long_run), long_run.centring])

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
        return HAC(kernel=self.kernel, bandwidth=longest, small=self.small)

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
