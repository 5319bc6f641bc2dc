"""The two interfaces of a covariance: the user's choice, and that choice bound to a sample.

Scores are d by n, with the rows last. The result is the variance of their *sum*,
V = Σ_t Σ_s k(t, s) g_t g_s', which is n times the papers' Ω. With S = Σ_t g_t the criterion is
then S'V⁻¹S, and n drops out of every formula.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from jaxgmm.core.backend import Array, backend_of, transpose
from jaxgmm.core.backend.arrays import static
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance.rows import Preparation, Rows
from jaxgmm.core.distributions import Asymptotic, Classical, FewPieces, References
from jaxgmm.core.errors import InputError


class Pilot(NamedTuple):
    """Preliminary scores, from which automatic settings are estimated once and then held fixed.

    If they moved with the parameters, Q would not be smooth, and tests and sets could disagree.
    """

    scores: Array  # (d, n)
    emphasis: Array | None = None  # (k, d): a bandwidth rule sees emphasis @ scores


class Ceiling(NamedTuple):
    """About the most that an uncentred Q can be, with words for a note on it."""

    value: float
    cause: str
    remedy: str
    limit: str  # what the ceiling comes from


class Correction(NamedTuple):
    """For the errors of estimates."""

    factor: Any  # of their covariance
    df: Any  # of their t distribution, or None for the normal


@dataclass(frozen=True, eq=False, kw_only=True)
class LongRun(ABC):
    """A covariance with nothing left to estimate.

    A new one is a `@pytree` that gives `factors`, `_unfold` and `pieces`. The rest has defaults.
    """

    preparation: Preparation
    scale: float = 1.0  # a degrees-of-freedom factor
    bandwidth: Array | float | None = None  # of a kernel in time
    is_small: bool = static(default=False)  # whether inference allows for a small sample

    # V's rank is at most `pieces`. Under a kernel that count is only a rough one.
    pieces_limit_rank: ClassVar[bool] = True
    # V is an error variance times Z'Z, so it exists only through `product_variance`.
    is_separable: ClassVar[bool] = False
    is_estimated: ClassVar[bool] = True  # from the rows, and not given
    has_independent_units: ClassVar[bool] = False  # V is then the sum of their squares
    unit_name: ClassVar[str] = "rows"  # of what `units` gives
    _ceiling_words: ClassVar[tuple[str, str, str]] = (
        "the number of rows",
        "fewer moments",
        "too few informative rows",
    )

    @abstractmethod
    def factors(self, series: Array) -> tuple[Array, Array]:
        """Two linear images L and R of prepared series (..., k, periods), with V = scale L R'."""

    @abstractmethod
    def _unfold(self, factor: Array, span: int) -> Array:
        """The transpose of the map to L: from a factor's columns back to `span` periods."""

    @abstractmethod
    def pieces(self, n: int) -> float:
        """About how many independent pieces of data n rows hold."""

    # Arithmetic

    def prepare(self, scores: Array) -> Array:
        return self.preparation(scores)

    def gram(self, series: Array) -> Array:
        """V (..., k, k) for prepared series."""
        return self._gram_of(*self.factors(series))

    def variance_of(self, left: Array, right: Array) -> Array:
        """`variance`, from the factors of the prepared scores."""
        return self._gram_of(left, right)

    def covariance_of(self, left: Array, right: Array) -> Array:
        """Of the moments at two points, from the left factor of one and the right of the other."""
        return self.scale * left @ transpose(right)

    def _gram_of(self, left: Array, right: Array) -> Array:
        gram = backend_of(left, right).inner_products(left, right)
        if left is not right:
            gram = (gram + transpose(gram)) / 2
        return self.scale * gram

    def variance(self, scores: Array) -> Array:
        """V (..., d, d) for scores (..., d, n)."""
        return self.gram(self.prepare(scores))

    def product_variance(self, errors: Array, instruments: Array) -> Array:
        """V (k d, k d) of every product of an error (k, n) and an instrument (d, n)."""
        series = self.prepare(errors[:, None] * instruments[None])
        return self.gram(series.reshape(len(errors) * len(instruments), -1))

    def residual_variance(self, residual: Array, instruments: Array) -> Array:
        """V (d, d) of the instruments times one residual, with any prewhitening fitted to those."""
        own = self.for_scores(instruments * residual) if self.filters_scores else self
        return own.product_variance(residual[None], instruments)

    def units(self, scores: Array) -> Array:
        """Summed into the smallest parts that it does not take to be one."""
        return scores

    @property
    def copies(self) -> Array | float:
        """How many identical parts each of the `units` sums."""
        return 1.0

    def over_time(self, scores: Array) -> "tuple[LongRun, Array]":
        """The covariance that weights lags, and the series to which it is applied."""
        return self, scores

    def smooth(self, scores: Array) -> Array:
        """K x, so that V is x @ smooth(x).T."""
        assert not self.filters_scores, "prewhitening mixes the scores, so there is no K"
        series = self.prepare(scores)
        return self.preparation.transposed(self.unfolded(self.factors(series)[1], series.shape[-1]))

    def unfolded(self, right: Array, span: int) -> Array:
        """From a series' right factor to what gives its covariance with any prepared series."""
        return self.scale * self._unfold(right, span)

    # The same covariance for other uses

    @property
    def filters_scores(self) -> bool:
        """Whether it mixes the d scores, so that it suits only the ones that it was bound to."""
        return self.preparation.var is not None

    def for_scores(self, scores: Array) -> Self:
        """With the same weights, for other scores (d, n)."""
        if not self.filters_scores:
            return self
        return replace(self, preparation=self.preparation.prewhitening(scores))

    def scaled(self, scale: float) -> Self:
        return replace(self, scale=scale)

    def padded(self, length: int) -> Self:
        """For scores that are followed by zeros, up to that many rows."""
        return replace(self, preparation=self.preparation.padded(length))

    def fallback(self, when: Array | bool = True) -> "LongRun | None":
        """What to use if a matrix is indefinite, or None if there is nothing. See `repair`."""
        return None

    @property
    def is_fallback(self) -> bool:
        return False

    # Inference

    @property
    def n(self) -> int:
        return self.preparation.n

    @property
    def nobs(self) -> Any:
        """With the copies that frequency weights count."""
        return self.preparation.nobs

    @property
    def references(self) -> References:
        """For the AR and J statistics, under `for_tests`."""
        if not self.is_small:
            return Asymptotic()
        pieces = self.pieces(self.n)
        return FewPieces(pieces, pieces - 1, 0.0 if self.preparation.center else 1 / pieces)

    def classical_references(self, residual_df: int) -> References:
        """The same, if V is an error variance on so many degrees of freedom times Z'Z."""
        return Classical(residual_df) if self.is_small else Asymptotic()

    @property
    def degrees_of_freedom(self) -> float:
        """About how many squares V is a mean of."""
        return float(replace(self, is_small=True).references.cov_df)

    @property
    def shrinkage(self) -> float:
        """The share of V that is left for scores that sum to zero."""
        return 1 - 1 / max(self.pieces(self.n), 2)

    def for_tests(self) -> Self:
        """The covariance whose statistic gives the p-value."""
        return self

    @property
    def variant(self) -> tuple[bool, bool]:
        """What tells it from its fallback, and from `for_tests`."""
        return self.is_fallback, self.preparation.center

    def correction(self, coefficients: int) -> Correction:
        """Stata's, for a regression with so many. It replaces any `scale`."""
        if not self.is_small:
            return Correction(1.0, self.references.cov_df)
        left = self.nobs - coefficients
        if left < 1:
            raise InputError(
                f"small=True needs more than {self.n} rows for {coefficients} coefficients."
            )
        return Correction(self.nobs / left / self.scale, left)

    def first_stage_factor(self, n: int, instruments: int) -> float:
        """ivreg2's small-sample factor for an F statistic. `instruments` counts controls too."""
        return (n - instruments) / n

    def shortfall(self, moments: int) -> str | None:
        """Why V cannot be inverted for that many moments, if it cannot."""
        if self.n > moments:
            return None
        return (
            f"There are {self.n} rows for {moments} moments. Use more rows than moments, "
            "and preferably many more."
        )

    @property
    def ceiling(self) -> Ceiling | None:
        if self.preparation.center or self.is_small:
            return None
        return Ceiling(self.pieces(self.n), *self._ceiling_words)

    @property
    def caveats(self) -> list[str]:
        """Notes for a fit's summary."""
        return []

    @property
    def centring(self) -> str:
        """In words, with any allowance for a small sample."""
        words = "centred" if self.preparation.center else "uncentred"
        return f"{words}, small-sample t and F" if self.is_small else words


class Covariance(ABC):
    """What the user asks for.

    A new one is a frozen dataclass with a `center` field, which gives `bind` and `describe`. Its
    fields are options and never data: models sort and drop rows, so anything that it needs for
    each row must come through `Rows`, as the labels of `ways` do.
    """

    uses_time: ClassVar[bool] = False  # whether the order of the rows matters
    needs_linear_model: ClassVar[bool] = False

    @abstractmethod
    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        """For one sample. There is a `pilot` whenever `needs_pilot` asks for one."""

    @abstractmethod
    def describe(self, long_run: LongRun) -> str:
        """In words, for summaries."""

    def __repr__(self) -> str:
        """A simulation's draws depend on this, so `small` shows only where it is set."""
        options = {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]
        if not options.get("small"):
            options.pop("small", None)
        shown = ", ".join(f"{name}={value!r}" for name, value in options.items())
        return f"{type(self).__name__}({shown})"

    # What it needs from a model

    @property
    def needs_pilot(self) -> bool:
        return False

    @property
    def leverage(self) -> str | None:
        """The name of a correction for leverage, which a regression makes in its errors."""
        small = getattr(self, "small", False)
        return small if isinstance(small, str) else None

    def provisional(self) -> "Covariance":
        """What serves until there is a pilot."""
        return self

    @property
    def centres_for_tests(self) -> bool:
        """Whether `LongRun.for_tests` may be another covariance."""
        return False

    @property
    def ways(self) -> list[Any]:
        """The labels that `Rows.clusters` must hold: a column's name or an array for each."""
        return []

    def allows_padding(self, rows: Rows) -> bool:
        """Whether zero scores may follow the real ones, so that nearby sizes share a compile."""
        return False

    def check_span(self, span: int) -> None:  # noqa: B027  (most choices have nothing to check)
        """Refuse settings that do not suit data with this many periods."""

    # Related choices

    def centered(self) -> "Covariance":
        """The same, with the scores' mean removed."""
        options: dict[str, Any] = {"center": True}
        return replace(self, **options)  # type: ignore[type-var]

    def pinned(self, long_run: LongRun) -> "Covariance":
        """The same, with the weights that a rule chose for `long_run`."""
        return self

    def joint(self, long_runs: Sequence[LongRun]) -> "Covariance":
        """One choice for the prepared series of several samples, such as a projection's."""
        return self

    # Storage

    def detached(self, rows: Rows) -> "Covariance":
        """The same for these rows, holding none of the user's arrays or functions."""
        return self

    def state(self) -> dict[str, Any]:
        """A detached choice as plain values."""
        return {"kind": type(self).__name__, **vars(self)}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Covariance":
        options = dict(state)
        return Covariance._kinds()[options.pop("kind")]._from_options(options)

    @classmethod
    def _kinds(cls) -> "dict[str, type[Covariance]]":
        """This class and all below it. Of two with one name, the higher counts."""
        below = {}
        for kind in cls.__subclasses__():
            below.update(kind._kinds())
        return below | {cls.__name__: cls}

    @classmethod
    def _from_options(cls, options: dict[str, Any]) -> "Covariance":
        return cls(**options)

    def _check_small(self, *corrections: str) -> None:
        if self.leverage not in corrections:
            self._check_flags("small", hint=f" It may also be {listing(corrections)}.")

    def _refuse_counts(self, rows: Rows) -> None:
        if rows.are_counts:
            raise InputError(
                f"{type(self).__name__} takes no frequency weights, as a row's copies have no "
                "order in time. Pass them as sample_weights, if each row is a mean of so many."
            )

    def _check_flags(self, *names: str, hint: str = "") -> None:
        for name in names:
            value = getattr(self, name)
            if not isinstance(value, bool | np.bool_):
                raise InputError(
                    f"{type(self).__name__}'s {name} must be True or False, not {value!r}.{hint}"
                )


def checked(cov: object, *, linear: bool = False) -> Covariance:
    """The `cov` argument of an entry point. `linear` says that the model is one linear equation."""
    if not isinstance(cov, Covariance):
        raise InputError(
            f"cov={cov!r} is not a covariance. Pass one such as jaxgmm.Robust(), "
            'jaxgmm.HAC(lags=4), jaxgmm.Cluster("firm") or jaxgmm.EWC().'
        )
    if cov.needs_linear_model and not linear:
        raise InputError(f"{type(cov).__name__}() works with iv() only. Use Robust() here.")
    if cov.leverage and not linear:
        raise InputError(f"small={cov.leverage!r} works with iv() only. Use small=True here.")
    return cov
