"""Independent rows."""

from dataclasses import KW_ONLY, dataclass

from jaxgmm.core.backend import Array, backend_of
from jaxgmm.core.backend.pytrees import pytree
from jaxgmm.core.covariance.interface import Covariance, LongRun, Pilot
from jaxgmm.core.covariance.preparation import Preparation
from jaxgmm.core.covariance.rows import Rows


@dataclass(frozen=True, repr=False)
class Robust(Covariance):
    """Independent rows with any heteroskedasticity: Ω = n⁻¹ Σ g_t g_t'.

    Parameters
    ----------
    center : bool, default False
        Subtract the moments' mean first. That gives tests more power, and makes them reject too
        often in small samples.
    small : bool, default False
        Allow for a small sample: Stata's factor and t intervals for estimates, and an F
        distribution for the AR and J tests.

    References
    ----------
    White (1980), Econometrica 48, 817-838.

    Examples
    --------
    >>> fit = jg.iv("infl ~ unemp", jg.datasets.us_macro(), cov=jg.Robust()).fit()
    >>> print(f"{fit.std_errors['unemp']:.3f}")
    0.132
    """

    center: bool = False
    _: KW_ONLY
    small: bool = False

    def __post_init__(self) -> None:
        self._check_flags("center", "small")

    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        preparation = Preparation(n=rows.n, center=bool(self.center))
        return Independent(preparation=preparation, is_small=bool(self.small))

    def allows_padding(self, rows: Rows) -> bool:
        return True

    def describe(self, long_run: LongRun) -> str:
        return f"robust, no lags, {long_run.centring}"


@pytree
class Independent(LongRun):
    def factors(self, series: Array) -> tuple[Array, Array]:
        return series, series

    def _unfold(self, factor: Array, span: int) -> Array:
        return factor

    def pieces(self, n: int) -> float:
        return n

    def product_variance(self, errors: Array, instruments: Array) -> Array:
        if not self.preparation.is_identity:
            return super().product_variance(errors, instruments)
        return self.scale * windowed_products(errors, instruments, width=1)


def windowed_products(errors: Array, instruments: Array, width: int) -> Array:
    """`product_variance` under Bartlett weights, without holding all products at once."""

    def products(periods: slice) -> Array:
        block = errors[:, None, periods] * instruments[None, :, periods]
        return block.reshape(len(errors) * len(instruments), -1)

    return backend_of(errors, instruments).window_gram(products, errors.shape[-1], width)
