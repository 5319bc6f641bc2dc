"""The covariance choices that a user makes. `long_run` turns them into numbers."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, TypeAlias

import numpy as np

from jaxgmm.core.checks import choice, whole_number
from jaxgmm.core.errors import InputError


def _check_flags(cov: Any, *names: str, hint: str = "") -> None:
    for name in names:
        if not isinstance(value := getattr(cov, name), bool | np.bool_):
            raise InputError(
                f"{type(cov).__name__}'s {name} must be True or False, not {value!r}.{hint}"
            )


@dataclass(frozen=True)
class Robust:
    """Independent rows with any heteroskedasticity. `center` subtracts the moments' mean."""

    center: bool = False

    def __post_init__(self) -> None:
        _check_flags(self, "center")


@dataclass(frozen=True)
class HAC:
    """A kernel estimate that allows for heteroskedasticity and autocorrelation.

    Lag j gets the weight kernel(j / b). `lags=L` means b = L + 1. `bandwidth` is b itself,
    "andrews" or "newey-west"; with neither argument it is "newey-west". `kernel` is "bartlett",
    "parzen", "qs", or a function of an array. `prewhiten` filters by a VAR(1) first.
    """

    lags: int | None = None
    _: KW_ONLY
    kernel: str | Callable[[Any], Any] = "bartlett"
    bandwidth: float | str | None = None
    prewhiten: bool = False
    center: bool = False

    def __post_init__(self) -> None:
        _check_flags(self, "center", "prewhiten")
        if not callable(self.kernel):
            choice("kernel", self.kernel, ("bartlett", "parzen", "qs"))
        if self.lags is not None:
            object.__setattr__(self, "lags", whole_number("lags", self.lags))
            if self.bandwidth is not None:
                raise InputError("Give lags or bandwidth, not both: lags=L means bandwidth=L+1.")
        elif isinstance(self.bandwidth, str):
            choice("bandwidth", self.bandwidth, ("andrews", "newey-west"))
        elif self.bandwidth is not None and not (
            isinstance(self.bandwidth, Real) and 0 < self.bandwidth < np.inf
        ):
            raise InputError(f"bandwidth must be a positive number, not {self.bandwidth!r}.")
        if callable(self.kernel) and isinstance(bandwidth_of(self), str):
            raise InputError(
                "The automatic bandwidths exist for the built-in kernels only. With your own "
                "kernel, give lags or a number as bandwidth."
            )


@dataclass(frozen=True, eq=False)
class Cluster:
    """Any dependence within clusters. `by` is one or two column names, or arrays of labels."""

    by: Any
    center: bool = False

    def __post_init__(self) -> None:
        _check_flags(self, "center", hint=' Two-way clusters are a pair: Cluster(("a", "b")).')
        if not 1 <= len(ways_of(self)) <= 2:
            raise InputError(
                f"Cluster takes one or two columns or arrays of labels, not {len(ways_of(self))}. "
                "Pass the labels themselves as a NumPy array."
            )


@dataclass(frozen=True)
class EWC:
    """The equal-weighted cosine estimate, with F and t critical values.

    `terms` is the number of cosine projections B, by default ceil(0.4 n^(2/3)).
    """

    terms: int | None = None

    def __post_init__(self) -> None:
        if self.terms is not None:
            object.__setattr__(self, "terms", whole_number("terms", self.terms, 1))


@dataclass(frozen=True)
class Homoskedastic:
    """Independent errors with one variance, for `iv` only. Under it the CUE is LIML."""


Covariance: TypeAlias = Robust | HAC | Cluster | EWC | Homoskedastic


def bandwidth_of(cov: HAC) -> float | str:
    if cov.lags is not None:
        return float(cov.lags + 1)
    return "newey-west" if cov.bandwidth is None else cov.bandwidth


def ways_of(cov: Cluster) -> list[Any]:
    """One entry for each dimension of clustering: a name, or an array of labels."""
    by = cov.by
    if (isinstance(by, list | tuple) or type(by).__name__ == "Index") and len(by) <= 3:
        return list(by)
    if getattr(by, "ndim", 1) == 2:
        return [by.iloc[:, j] if hasattr(by, "iloc") else by[:, j] for j in range(by.shape[1])]
    return [by]


def is_adaptive(cov: Covariance) -> bool:
    """Whether the covariance has settings to estimate from preliminary moments."""
    return isinstance(cov, HAC) and (cov.prewhiten or isinstance(bandwidth_of(cov), str))


def checked(cov: Any, *, linear: bool = False) -> Covariance:
    if not isinstance(cov, Covariance):
        raise InputError(
            f"cov={cov!r} is not a covariance. Pass one such as jaxgmm.Robust(), "
            'jaxgmm.HAC(lags=4), jaxgmm.Cluster("firm") or jaxgmm.EWC().'
        )
    if isinstance(cov, Homoskedastic) and not linear:
        raise InputError("Homoskedastic() works with iv() only. Use Robust() here.")
    return cov
