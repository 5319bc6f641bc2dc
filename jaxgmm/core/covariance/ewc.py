"""The equal-weighted cosine estimate."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

from jaxgmm.core.backend import Array, backend_of
from jaxgmm.core.backend.arrays import pytree, static
from jaxgmm.core.checks import rounded_up, whole_number
from jaxgmm.core.covariance.interface import Covariance, LongRun, Pilot, centring
from jaxgmm.core.covariance.rows import Parts, Preparation, Rows
from jaxgmm.core.distributions import FixedTerms, References
from jaxgmm.core.errors import InputError


@dataclass(frozen=True)
class EWC(Covariance):
    """The equal-weighted cosine estimate for time series, with F and t critical values.

    Ω is the mean of the outer products of the moments' first B cosine projections.

    Parameters
    ----------
    terms : int, optional
        B, by default ceil(0.4 n^(2/3)). It must be at least the number of moments.

    References
    ----------
    Lazarus, Lewis, Stock and Watson (2018), Journal of Business & Economic Statistics 36, 541-559.

    Examples
    --------
    >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro(), cov=jg.EWC()).fit()
    >>> print(f"{fit.std_errors['unemp']:.3f}")
    0.221
    """

    terms: int | None = None

    uses_time: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.terms is not None:
            object.__setattr__(self, "terms", whole_number("terms", self.terms, 1))

    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        self._refuse_counts(rows)
        if rows.units is not None:
            raise InputError("EWC is for one series. In a panel, use DriscollKraay() or Cluster.")
        terms = self.terms or rounded_up(0.4 * rows.n ** (2 / 3))
        if terms >= rows.n:
            raise InputError(f"EWC has {terms} terms for {rows.n} rows. Use fewer terms than rows.")
        return Cosines(preparation=Preparation.in_time(rows, center=True), terms=terms)

    def describe(self, long_run: LongRun) -> str:
        terms = long_run.references.cov_df
        return f"EWC, {terms} cosine terms, {centring(long_run)}, F and t critical values"

    def centered(self) -> Covariance:
        return self

    def joint(self, long_runs: Sequence[LongRun]) -> Covariance:
        return EWC(min(long_run.references.cov_df for long_run in long_runs))


@pytree
class Cosines(LongRun):
    terms: int = static()  # B

    ignores_mean: ClassVar[bool] = True

    def factors(self, series: Array) -> tuple[Array, Array]:
        projections = backend_of(series).cosine_transform(series)[..., 1 : self.terms + 1]
        projections = projections * (series.shape[-1] / self.terms) ** 0.5
        return projections, projections

    def unfold(self, factor: Array, span: int) -> Array:
        backend = backend_of(factor)
        projections = backend.pad(factor, 1, span - self.terms - 1)
        return backend.inverse_cosine_transform(projections) * (span / self.terms) ** 0.5

    @property
    def pieces(self) -> float:
        return self.terms

    @property
    def references(self) -> References:
        return FixedTerms(self.terms)

    @property
    def parts(self) -> Parts:
        return self.preparation.periods

    def shortfall(self, moments: int) -> str | None:
        if self.n <= moments or self.terms >= moments:
            return super().shortfall(moments)
        return (
            f"EWC has {self.terms} terms for {moments} moments. Use EWC(terms={moments}) or "
            "more, or fewer moments."
        )
