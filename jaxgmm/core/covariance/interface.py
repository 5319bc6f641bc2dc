"""The two interfaces of a covariance: the user's choice, and that choice bound to a sample.

Scores are d by n, with the rows last. The result is the variance of their *sum*,
V = Σ_t Σ_s k(t, s) g_t g_s', which is n times the papers' Ω. With S = Σ_t g_t the criterion is then
S'V⁻¹S, and n drops out of every formula.

If any matrix that a result rests on has a negative eigenvalue, as two-way clustering allows, the
whole result is computed under the covariance's fallback. An efficient fit rests on each V that it
inverts, and any other fit on its sandwich alone. Tests and sets rest on V everywhere, and share one
decision so that they agree.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from jaxgmm.core.backend import Array, backend_of, diagonal, is_traced, namespace, transpose
from jaxgmm.core.backend.arrays import RIDGE, SINGULAR, static, symmetric
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.checks import listing
from jaxgmm.core.covariance.rows import Parts, Preparation, Rows
from jaxgmm.core.distributions import Asymptotic, Classical, FewPieces, References
from jaxgmm.core.errors import InputError

Result = TypeVar("Result")

_FLOOR = 1e-290  # under the ridge, so that a matrix with a row of zeros passes too

CANCELLED = 1e-10  # of the variance that independent rows would give


class Pilot(NamedTuple):
    """Preliminary scores, from which automatic settings are estimated once and then held fixed.

    If they moved with the parameters, Q would not be smooth, and tests and sets could disagree.
    """

    scores: Array  # (d, n)
    emphasis: Array | None = None  # (k, d): a bandwidth rule sees emphasis @ scores


class Exogenous(NamedTuple):
    """A linear equation's controls and excluded instruments, by name."""

    controls: list[str]
    instruments: list[str]
    column: Callable[[int], Array]  # (n,): one of them in that order, as the user gave it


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

    A new one is a `@pytree` that gives `factors`, `unfold` and `pieces`. The other methods have
    defaults, and whatever follows from them is a function below.
    """

    preparation: Preparation
    scale: float = 1.0  # a degrees-of-freedom factor
    bandwidth: Array | float | None = None  # of a kernel in time
    is_small: bool = static(default=False)  # whether inference allows for a small sample

    # V's rank is at most `pieces`. Under a kernel that count is only a rough one.
    pieces_limit_rank: ClassVar[bool] = True
    # V is an error variance times Z'Z, so it exists only through `product_variance`.
    is_separable: ClassVar[bool] = False
    has_independent_units: ClassVar[bool] = False  # V is then the sum of their squares
    ignores_mean: ClassVar[bool] = False  # so that fitting the mean does not shrink V
    unit_name: ClassVar[str] = "rows"  # of what `units` gives
    why_no_parts: ClassVar[str] = "signs under this covariance. Use Robust(), Cluster or HAC."
    # The words of a `Ceiling`, or None if Q has none.
    ceiling_words: ClassVar[tuple[str, str, str] | None] = (
        "the number of independent pieces",
        "fewer moments",
        "too few independent pieces",
    )

    @abstractmethod
    def factors(self, series: Array) -> tuple[Array, Array]:
        """Two linear images L and R of prepared series (..., k, periods), with V = scale L R'."""

    @abstractmethod
    def unfold(self, factor: Array, span: int) -> Array:
        """The transpose of the map to L: from a factor's columns back to `span` periods."""

    @property
    @abstractmethod
    def pieces(self) -> float:
        """About how many independent pieces of data the rows hold."""

    # Variances

    def variance(self, scores: Array) -> Array:
        """V (..., d, d) for scores (..., d, n)."""
        return self.gram(self.preparation(scores))

    def gram(self, series: Array) -> Array:
        """The same, for prepared series."""
        left, right = self.factors(series)
        gram = backend_of(left, right).inner_products(left, right)
        return self.scale * (gram if left is right else symmetric(gram))

    def covariance(self, left: Array, right: Array) -> Array:
        """Of the moments at two points, from the left factor of one and the right of the other."""
        return self.scale * left @ transpose(right)

    def product_variance(self, errors: Array, instruments: Array) -> Array:
        """V (k d, k d) of every product of an error (k, n) and an instrument (d, n)."""
        series = self.preparation(errors[:, None] * instruments[None])
        return self.gram(series.reshape(len(errors) * len(instruments), -1))

    # The sample

    @property
    def n(self) -> int:
        return self.preparation.n

    def units(self, scores: Array) -> Array:
        """Summed into the smallest parts that it does not take to be one: rows, or clusters."""
        return scores

    @property
    def copies(self) -> Array | float:
        """How many identical parts each of the `units` sums."""
        return 1.0

    @property
    def clusters(self) -> Any:
        """Their number, for Stata's small-sample factors, or None if rows are not clustered."""
        return None

    @property
    def parts(self) -> Parts | None:
        """What a bootstrap may flip. If it is None, `why_no_parts` ends a sentence that says so."""
        return None

    def over_time(self, scores: Array) -> "tuple[LongRun, Array]":
        """The covariance that weights lags, and the series to which it is applied."""
        return self, scores

    @property
    def references(self) -> References:
        """For the AR and J statistics, under `for_tests`."""
        if not self.is_small:
            return Asymptotic()
        pieces = self.pieces
        return FewPieces(pieces, pieces - 1, 0.0 if self.preparation.center else 1 / pieces)

    def shortfall(self, moments: int) -> str | None:
        """Why V cannot be inverted for that many moments, if it cannot."""
        if self.n > moments:
            return None
        return (
            f"There are {self.n} rows for {moments} moments. Use more rows than moments, "
            "and preferably many more."
        )

    @property
    def caveats(self) -> list[str]:
        """Notes for a fit's summary."""
        return []

    @property
    def concerns(self) -> list[str]:
        """Warnings for every result."""
        return []

    def covered(self, exogenous: Exogenous) -> Array | bool:
        """Which of a linear equation's coefficients it gives errors for. It may refuse them all."""
        return True

    # The same covariance for other uses

    def padded(self, length: int) -> Self:
        """For scores that are followed by zeros, up to that many rows."""
        return replace(self, preparation=self.preparation.padded(length))

    def for_tests(self) -> Self:
        """The covariance whose statistic gives the p-value."""
        return self

    def fallback(self, when: Array | bool = True) -> "LongRun | None":
        """What to use if a matrix is indefinite, or None if there is nothing.

        `when` is true, or else traced by a function of `core`. The result must then equal this
        one wherever it is false.
        """
        return None

    @property
    def repair(self) -> str | None:
        """If this is such a fallback, its warning, with a field for {where} it was needed."""
        return None


# What follows from a LongRun


def variant(long_run: LongRun) -> tuple[str | None, bool]:
    """What tells a covariance from its fallback, and from `for_tests`."""
    return long_run.repair, long_run.preparation.center


def centred(long_run: LongRun) -> LongRun:
    return replace(long_run, preparation=replace(long_run.preparation, center=True))


def for_scores(long_run: LongRun, scores: Array) -> LongRun:
    """With the same weights, and any prewhitening fitted to other scores (d, n)."""
    if not long_run.preparation.prewhitens:
        return long_run
    return replace(long_run, preparation=long_run.preparation.prewhitening(scores))


def residual_variance(long_run: LongRun, residual: Array, instruments: Array) -> Array:
    """V (d, d) of the instruments times one residual, with any prewhitening fitted to those."""
    if long_run.preparation.prewhitens:
        long_run = for_scores(long_run, instruments * residual)
    return long_run.product_variance(residual[None], instruments)


def smoothed(long_run: LongRun, scores: Array) -> Array:
    """K x, so that V is x @ K x'."""
    assert not long_run.preparation.prewhitens, "that mixes the scores, so there is no K"
    series = long_run.preparation(scores)
    _, right = long_run.factors(series)
    return long_run.preparation.transposed(
        long_run.scale * long_run.unfold(right, series.shape[-1])
    )


def degrees_of_freedom(long_run: LongRun) -> float:
    """About how many squares V is a mean of."""
    cov_df = replace(long_run, is_small=True).references.cov_df
    if cov_df is None:
        return float(max(long_run.preparation.nobs, long_run.pieces))
    return float(cov_df)


def effective_df(long_run: LongRun) -> Any:
    """The same, less what unequal clusters lose. It may be traced."""
    cov_df = replace(long_run, is_small=True).references.cov_df
    if cov_df is None or long_run.clusters is None:
        return long_run.pieces if cov_df is None else cov_df
    weights = long_run.preparation.weights
    sizes = long_run.units(np.ones(long_run.n) if weights is None else weights)
    return cov_df * sizes.sum() ** 2 / (sizes**2).sum() / long_run.clusters


def classical_references(long_run: LongRun, residual_df: int) -> References:
    """For tests, if V is an error variance on so many degrees of freedom times Z'Z."""
    return Classical(residual_df) if long_run.is_small else Asymptotic()


def small_sample_correction(long_run: LongRun, coefficients: int) -> Correction:
    """Stata's, for a regression with so many. It replaces any `scale`."""
    if not long_run.is_small:
        return Correction(1.0, long_run.references.cov_df)
    nobs = long_run.preparation.nobs
    if nobs - coefficients < 1:
        raise InputError(
            f"small=True needs more than {long_run.n} rows for {coefficients} coefficients."
        )
    factor = nobs / (nobs - coefficients) / long_run.scale
    if (count := long_run.clusters) is None:
        return Correction(factor, nobs - coefficients)
    return Correction(factor * (1 - 1 / nobs) * count / (count - 1), count - 1)


def ceiling_of(long_run: LongRun) -> Ceiling | None:
    if long_run.ceiling_words is None or long_run.preparation.center or long_run.is_small:
        return None
    return Ceiling(long_run.pieces, *long_run.ceiling_words)


def centring(long_run: LongRun) -> str:
    """In words, with any allowance for a small sample."""
    words = "centred" if long_run.preparation.center else "uncentred"
    return f"{words}, small-sample t and F" if long_run.is_small else words


class Covariance(ABC):
    """What the user asks for.

    A new one is a frozen dataclass with a `center` field, which gives `bind` and `describe`. Its
    fields name data or hold it as the user gave it. But models sort and drop rows, so `bind` reads
    anything for each row from `Rows`: it asks for labels in `ways`, and for the rest in `numbers`.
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

    @property
    def numbers(self) -> list[Any]:
        """What `Rows.numbers` must hold: for each, a column's name, a vector or a matrix."""
        return []

    @property
    def reads_columns(self) -> bool:
        return bool(self.ways or self.numbers)

    def pools(self, rows: Rows) -> tuple[Array, ...]:
        """Codes (n,) for the groups within which it allows any dependence."""
        return rows.clusters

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
        arrays = {id(source) for source in self.numbers if not isinstance(source, str)}
        named: dict[str, Any] = {
            name: "given values" for name, value in vars(self).items() if id(value) in arrays
        }
        return replace(self, **named) if named else self  # type: ignore[type-var]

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


def checked(cov: object, *, linear: bool = False, panel: bool = False) -> Covariance:
    """The `cov` argument of an entry point: of one `linear` equation, or a `panel`'s projection."""
    if not isinstance(cov, Covariance):
        raise InputError(
            f"cov={cov!r} is not a covariance. Pass one such as jaxgmm.Robust(), "
            'jaxgmm.HAC(lags=4), jaxgmm.Cluster("firm") or jaxgmm.EWC().'
        )
    if cov.needs_linear_model and not (linear or (panel and cov.uses_time)):
        raise InputError(f"{type(cov).__name__}() works with iv() only. Use Robust() here.")
    if cov.leverage and not linear:
        raise InputError(f"small={cov.leverage!r} works with iv() only. Use small=True here.")
    return cov


# Indefinite matrices


def needs_fallback(long_run: LongRun, matrices: Callable[[], Array]) -> Array | bool:
    """Whether to pass to `long_run.fallback`. Under a trace, the answer is a traced boolean.

    `matrices` gives those (..., d, d) that a result rests on, and is called only if there is a
    fallback. One that is not finite, as after an overflow, says nothing.
    """
    if long_run.fallback() is None:
        return False
    tested = matrices()
    xp = namespace(tested)
    identity = xp.broadcast_to(xp.eye(tested.shape[-1]), tested.shape)
    ridge = RIDGE * (xp.abs(diagonal(tested)) + _FLOOR)
    has_no_root = xp.isnan(inverse_root(tested + identity * ridge[..., None])).any((-1, -2))
    return (has_no_root & xp.isfinite(tested).all((-1, -2))).any()


def with_fallback(long_run: LongRun, when: Array | bool) -> LongRun:
    if not is_traced(when) and not when:
        return long_run
    return long_run.fallback(when) or long_run


def repaired(long_run: LongRun, variance: Array, scores: Callable[[], Array]) -> Array:
    """V of some scores (d, n), or the fallback's if it is indefinite. It may be traced."""
    needs = needs_fallback(long_run, lambda: variance)
    if needs is False:
        return variance
    mended = with_fallback(long_run, True).variance(scores())
    return namespace(needs, mended).where(needs, mended, variance)


def definite(
    long_run: LongRun,
    compute: Callable[[LongRun], Result],
    matrices: Callable[[Any], Array] = lambda matrix: matrix,
) -> tuple[LongRun, Result]:
    """The covariance to use, and `compute` under it, for known arrays.

    `matrices` gives those that a result rests on, where the result is not itself one.
    """
    result = compute(long_run)
    if not needs_fallback(long_run, lambda: matrices(result)):
        return long_run, result
    fallback = with_fallback(long_run, True)
    return fallback, compute(fallback)


def repair_notes(long_run: LongRun, where: str) -> list[str]:
    """The warning, if the covariance is a fallback."""
    return [] if long_run.repair is None else [long_run.repair.format(where=where)]


# A fit can set each cluster's sum of the scores to zero, as when the regressors fit every cluster
# exactly. V is then rounding error, which is recognised beside the size of the rows' own scores.


def is_singular(variance: Array, typical: float = 0.0) -> bool:
    """For the V of orthonormal instruments, whose eigenvalues compare.

    `typical` is the size that they should have, in case all of them are rounding.
    """
    return count_singular(variance, typical) > 0


def count_singular(variance: Array, typical: float = 0.0) -> int:
    """The number of directions in which such a V is zero."""
    sizes = np.abs(np.linalg.eigvalsh(variance))
    return int((sizes <= SINGULAR * max(sizes.max(), typical)).sum())


def variances_by_row(series: Array, long_run: LongRun) -> Array:
    """(k,): of the sums of some series (k, n), if all rows and their copies were independent."""
    each = series / long_run.copies if np.ndim(long_run.copies) else series
    return namespace(series).einsum("...n,...n->...", series, each)


def cancels(variances: Array, influence: Array, long_run: LongRun) -> Array:
    """Which variances (k,) of some estimates are zero, though their influence (k, n) is not."""
    return namespace(variances).abs(variances) < CANCELLED * variances_by_row(influence, long_run)
