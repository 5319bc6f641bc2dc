"""Independent rows."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

import numpy as np

from jaxgmm.core.backend import Array, backend_of, namespace
from jaxgmm.core.backend.arrays import pytree, spread_over
from jaxgmm.core.covariance.interface import Covariance, LongRun, Pilot, centring
from jaxgmm.core.covariance.rows import Parts, Preparation, Rows

_CEILING_WORDS = "the number of rows", "fewer moments", "too few informative rows"


@dataclass(frozen=True, repr=False)
class Robust(Covariance):
    """Independent rows with any heteroskedasticity: Ω = n⁻¹ Σ g_t g_t'.

    Parameters
    ----------
    center : bool, default False
        Subtract the moments' mean first. That gives tests more power, and makes them reject too
        often in small samples.
    small : bool, "hc2" or "hc3", default False
        Allow for a small sample: Stata's factor and t intervals for estimates, and an F
        distribution for the AR and J tests. In OLS and 2SLS, "hc2" and "hc3" replace that factor
        by a correction for each row's leverage, with Satterthwaite's degrees of freedom.

    References
    ----------
    White (1980), Econometrica 48, 817-838. MacKinnon and White (1985), Journal of Econometrics 29,
    305-325.

    Examples
    --------
    >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro(), cov=jg.Robust()).fit()
    >>> print(f"{fit.std_errors['unemp']:.3f}")
    0.132
    """

    center: bool = False
    _: KW_ONLY
    small: bool | str = False

    def __post_init__(self) -> None:
        self._check_flags("center")
        self._check_small("hc2", "hc3")

    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        preparation = Preparation.of(rows, bool(self.center))
        kind = Repeated if rows.are_counts else Independent
        return kind(preparation=preparation, is_small=bool(self.small))

    def allows_padding(self, rows: Rows) -> bool:
        return True

    def describe(self, long_run: LongRun) -> str:
        return f"robust, no lags, {centring(long_run)}"


@pytree
class Independent(LongRun):
    has_independent_units: ClassVar[bool] = True
    ceiling_words: ClassVar[tuple[str, str, str] | None] = _CEILING_WORDS

    def factors(self, series: Array) -> tuple[Array, Array]:
        return series, series

    def unfold(self, factor: Array, span: int) -> Array:
        return factor

    @property
    def pieces(self) -> float:
        return self.n

    @property
    def parts(self) -> Parts | None:
        return Parts(np.arange(self.n), self.n, self.n)

    def product_variance(self, errors: Array, instruments: Array) -> Array:
        if not self.preparation.is_identity:
            return super().product_variance(errors, instruments)
        return self.scale * windowed_products(errors, instruments, width=1)


@pytree
class Repeated(LongRun):
    """Under frequency weights, a row's score is the sum of so many equal and independent ones."""

    has_independent_units: ClassVar[bool] = True
    ceiling_words: ClassVar[tuple[str, str, str] | None] = _CEILING_WORDS
    why_no_parts: ClassVar[str] = (
        "the copies that frequency weights count. Repeat the rows instead, or cluster them."
    )

    @property
    def copies(self) -> Array:
        counts = self.preparation.weights
        assert counts is not None
        return namespace(counts).maximum(counts, 1.0)  # a row that pads the sample has none

    def factors(self, series: Array) -> tuple[Array, Array]:
        each = series * spread_over(self.copies**-0.5, series)
        return each, each

    def unfold(self, factor: Array, span: int) -> Array:
        return self.factors(factor)[0]

    @property
    def pieces(self) -> float:
        return self.preparation.nobs


def windowed_products(errors: Array, instruments: Array, width: int) -> Array:
    """`product_variance` under Bartlett weights, without holding all products at once."""

    def products(periods: slice) -> Array:
        block = errors[:, None, periods] * instruments[None, :, periods]
        return block.reshape(len(errors) * len(instruments), -1)

    return backend_of(errors, instruments).window_gram(products, errors.shape[-1], width)
