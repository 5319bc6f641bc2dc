"""How a quadratic form in a covariance's inverse is read, for any number of restrictions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.distributions import ChiSquared, Distribution, Hotelling

_NO_SPREAD = 1e-10  # the centred V's share of the uncentred one, where the pieces are all equal


class References(ABC):
    is_exact: ClassVar[bool] = False  # whether the covariance counts as known
    name: ClassVar[str]  # of the choice that gives them, for messages

    @abstractmethod
    def of(self, restrictions: int) -> Distribution: ...

    @property
    def cov_df(self) -> Any:
        """The covariance's own degrees of freedom, which limit the restrictions, or None."""
        return None

    def difference(self, larger: float, smaller: float, excess: int, dropped: int) -> float:
        """The p-value of J less the J of fewer moments, which has `excess` degrees of freedom."""
        return float(self.of(dropped).pvalue(np.array(larger - smaller)))

    def state(self) -> dict[str, Any]:
        return {"kind": type(self).__name__, **vars(self)}

    @staticmethod
    def from_state(state: dict[str, Any]) -> "References":
        options = dict(state)
        kinds: dict[str, Any] = {kind.__name__: kind for kind in References.__subclasses__()}
        return kinds[options.pop("kind")](**options)


@dataclass(frozen=True)
class Asymptotic(References):
    is_exact = True
    name = "a large sample"

    def of(self, restrictions: int) -> Distribution:
        return ChiSquared(restrictions)


@dataclass(frozen=True)
class FixedTerms(References):
    """For a mean of so many independent outer products."""

    terms: int

    name = "EWC"

    def of(self, restrictions: int) -> Distribution:
        return Hotelling(restrictions, self.terms)

    @property
    def cov_df(self) -> int:
        return self.terms

    def difference(self, larger: float, smaller: float, excess: int, dropped: int) -> float:
        return _added_information(larger, smaller, excess, dropped, self.terms)


@dataclass(frozen=True)
class FewPieces(References):
    """Hotelling's test, for a sum of so many pieces about their own mean (Sun 2014, Hwang 2021)."""

    pieces: Any
    df: Any
    from_mean: Any = 0.0  # c, where V holds c S S'; centred, a statistic U is U / (1 - c U)

    name = "small=True"

    def of(self, restrictions: int) -> Distribution:
        return _Shrunk(restrictions, self)

    @property
    def cov_df(self) -> Any:
        return self.df

    def on_hotellings_scale(self, statistic: Array) -> Array:
        room = 1 - self.from_mean * statistic
        centred = namespace(room).where(room <= 0, np.inf, statistic / room)
        centred = namespace(room).where(abs(room) < _NO_SPREAD, np.nan, centred)
        return centred * (1 - 1 / self.pieces)

    def difference(self, larger: float, smaller: float, excess: int, dropped: int) -> float:
        larger, smaller = self.on_hotellings_scale(np.array([larger, smaller]))
        return _added_information(larger, smaller, excess, dropped, self.df)


def _added_information(larger: float, smaller: float, excess: int, dropped: int, df: Any) -> float:
    """Rao's test that further means are zero, from two of Hotelling's statistics."""
    statistic = (larger - smaller) * (df - excess) / (df + smaller)
    return float(Hotelling(dropped, df - excess).pvalue(np.array(statistic)))


@dataclass(frozen=True)
class Classical(References):
    """The F test, for an error variance on so many degrees of freedom."""

    df: int

    name = "small=True"

    def of(self, restrictions: int) -> Distribution:
        return _Rescaled(restrictions, self.df)


@dataclass(frozen=True)
class _Shrunk(Distribution):
    sample: FewPieces

    def _upper_tail(self, statistic: Array) -> Array:
        return Hotelling(self.df, self.sample.df).pvalue(self.sample.on_hotellings_scale(statistic))

    def critical_value(self, level: float) -> float:
        pieces = self.sample.pieces
        centred = Hotelling(self.df, self.sample.df).critical_value(level) / (1 - 1 / pieces)
        return float(centred / (1 + self.sample.from_mean * centred))


@dataclass(frozen=True)
class _Rescaled(Distribution):
    """The statistic over `df` is F(df, residual_df)."""

    residual_df: int

    def _upper_tail(self, statistic: Array) -> Array:
        return self._hotelling.pvalue(statistic * self._factor)

    def critical_value(self, level: float) -> float:
        return self._hotelling.critical_value(level) / self._factor

    @property
    def _hotelling(self) -> Hotelling:
        return Hotelling(self.df, self.residual_df + self.df - 1)

    @property
    def _factor(self) -> float:
        return (self.residual_df + self.df - 1) / self.residual_df
