"""Independent errors with one variance."""

from dataclasses import KW_ONLY, dataclass
from typing import ClassVar

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.backend.arrays import pytree
from jaxgmm.core.covariance.interface import Covariance, LongRun, Pilot, centring
from jaxgmm.core.covariance.robust import Independent
from jaxgmm.core.covariance.rows import Preparation, Rows
from jaxgmm.core.distributions import Asymptotic, References
from jaxgmm.core.errors import InputError


@dataclass(frozen=True, repr=False)
class Homoskedastic(Covariance):
    """Independent errors with one variance, Ω = σ² Z'Z / n, for `iv` only.

    Under it the CUE is LIML, the two-step estimator is 2SLS and J is Sargan's statistic.

    Parameters
    ----------
    small : bool, default False
        Allow for a small sample: Stata's factor and t intervals for estimates, and the classical F
        distribution for the AR test.

    References
    ----------
    Anderson and Rubin (1949), Annals of Mathematical Statistics 20, 46-63.

    Examples
    --------
    >>> us = jg.datasets.us_macro()
    >>> model = jg.iv("infl ~ [unemp ~ lag(unemp) + lag(tbilrate)]", us, cov=jg.Homoskedastic())
    >>> model.fit().summary().splitlines()[0]
    'LIML'
    """

    _: KW_ONLY
    small: bool = False

    needs_linear_model: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._check_flags("small")

    def bind(self, rows: Rows, pilot: Pilot | None = None) -> LongRun:
        return Separable(preparation=Preparation.of(rows), is_small=bool(self.small))

    def describe(self, long_run: LongRun) -> str:
        return f"homoskedastic, no lags, {centring(long_run)}"

    def centered(self) -> Covariance:
        raise InputError(
            "adjust needs a covariance that lets the moments vary. Fit with Robust() or HAC()."
        )


@pytree
class Separable(Independent):
    is_separable: ClassVar[bool] = True
    has_independent_units: ClassVar[bool] = False
    ceiling_words: ClassVar[None] = None
    why_no_parts: ClassVar[str] = "errors that are taken to be alike. Use cov=Robust()."

    @property
    def parts(self) -> None:
        return None

    def product_variance(self, errors: Array, instruments: Array) -> Array:
        xp = namespace(errors, instruments)
        return self.scale * xp.kron(
            errors @ errors.T / self.preparation.nobs, instruments @ instruments.T
        )

    @property
    def references(self) -> References:
        """Sargan's J stays χ²."""
        return Asymptotic()
