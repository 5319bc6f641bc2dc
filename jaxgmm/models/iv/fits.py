"""The `method` of a linear model's fit, and the first stage that a fit reports.

A method is one of the estimators that every model has, or one of the k-class. It also says by whose
bias the instruments' strength is judged.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, cached_property
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.checks import as_number, choice
from jaxgmm.core.covariance import LongRun, definite
from jaxgmm.core.covariance.interface import residual_variance
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.methods import Estimator
from jaxgmm.core.inference.support import weakness
from jaxgmm.core.iv import LinearEstimate, LinearIV
from jaxgmm.core.linear.equation import LinearMoments, liml_kappa
from jaxgmm.core.linear.strength import Strength
from jaxgmm.models.iv.reading import EquationData
from jaxgmm.models.specification import METHODS, check_windmeijer, read_estimator
from jaxgmm.results.first_stage import FirstStage
from jaxgmm.results.summary import Facts, Report, number

_FORMULAS = ("2sls", "liml", "fuller", "ujive")
_MANY_INSTRUMENTS = 10  # instruments, from which a summary speaks of the bias of 2SLS
_NOTABLE_BIAS = 0.05  # of that of OLS


class FitMethod(ABC):
    inverts_variance = False
    weight_label: str | None = None  # as in `Estimator`, like the next
    statistic_name: str | None = None
    bias_like = "2sls"  # the estimator by whose bias the instruments are judged

    @abstractmethod
    def __call__(self, problem: LinearIV) -> LinearEstimate: ...

    @abstractmethod
    def criterion(self, linear: LinearMoments, theta: Array, nobs: int) -> Array | float | None:
        """As in `Fitted`."""

    @abstractmethod
    def is_two_stage(self, excess: int) -> bool:
        """Whether it gives the 2SLS estimate, with so many more instruments than it needs."""


class Weighted(FitMethod):
    """One of the estimators that every model has."""

    def __init__(self, estimator: Estimator, root: Array | None, optimizer: Any) -> None:
        self._estimator = estimator
        self._root = root
        self._optimizer = optimizer
        self.inverts_variance = estimator.is_efficient
        self._has_two_stage_weight = not estimator.is_efficient and root is None
        self.weight_label = estimator.weight_label
        self.statistic_name = estimator.statistic_name

    def __call__(self, problem: LinearIV) -> LinearEstimate:
        if not self._estimator.is_efficient:
            return problem.one_step(
                self._root, "2SLS" if self._root is None else self._estimator.title
            )
        self._estimator.check(problem.long_run)
        return problem.fit(self._estimator, self._root, self._optimizer)

    def criterion(self, linear: LinearMoments, theta: Array, nobs: int) -> Array | float | None:
        if self._estimator.is_efficient:
            return None
        total = linear.point(theta) @ linear.total
        return total @ total if self._root is None else ((self._root @ total) ** 2).sum() / nobs

    def is_two_stage(self, excess: int) -> bool:
        return self._has_two_stage_weight or not excess


@dataclass
class Fuller(FitMethod):
    """κ is LIML's less α over the first stage's degrees of freedom."""

    title: str
    alpha: float
    residual_df: int

    bias_like = "liml"

    def __call__(self, problem: LinearIV) -> LinearEstimate:
        kappa = liml_kappa(problem.linear) - self.alpha / self.residual_df
        return problem.kclass(kappa, self.title)

    def criterion(self, linear: LinearMoments, theta: Array, nobs: int) -> Array | float | None:
        point = linear.point(theta)
        return (
            np.nan if self.alpha else nobs * ((point @ linear.total) ** 2).sum() / (point @ point)
        )

    def is_two_stage(self, excess: int) -> bool:
        return not excess and not self.alpha


class FitOptions(NamedTuple):
    """The keywords of `fit`."""

    weight: Any
    optimizer: Any
    misspecified: bool
    windmeijer: bool
    alpha: Any


def check_options(name: str, options: FitOptions) -> None:
    weight, optimizer, misspecified, windmeijer, alpha = options
    choice("method", name, [*METHODS, *_FORMULAS])
    check_windmeijer(name, windmeijer)
    if alpha is not None and name != "fuller":
        raise InputError("alpha belongs to fit('fuller'). Leave it out, or use that.")
    if name in _FORMULAS and (weight is not None or optimizer is not None):
        raise InputError(f"{name!r} takes no weight and no optimizer. Use 'onestep' or 'cue'.")
    if misspecified and name in _FORMULAS and name != "2sls":
        raise InputError(
            "misspecified=True needs a fixed weight. Use fit('2sls', misspecified=True)."
        )


def read_method(name: str, options: FitOptions, root: Array | None, residual_df: int) -> FitMethod:
    """Of any but UJIVE, which has other rows and instruments. `root` is the weight's."""
    _, optimizer, misspecified, windmeijer, alpha = options
    if name in METHODS or name == "2sls":
        estimator = read_estimator(
            "onestep" if name == "2sls" else name,
            misspecified=misspecified,
            windmeijer=windmeijer,
            optimizer=optimizer,
        )
        return Weighted(estimator, root, optimizer)
    if name == "liml":
        return Fuller("LIML", 0.0, residual_df)
    constant = 1.0 if alpha is None else as_number(alpha)
    if constant is None or not 0 <= constant < np.inf:
        raise InputError(f"alpha must be a number of at least 0, such as 1 or 4, not {alpha!r}.")
    return Fuller(f"Fuller({constant:g})", constant, residual_df)


def bias_of_many(instruments: int, effective_f: float) -> list[str]:
    """For 2SLS, whose bias is about (d - 2) / (d F) times that of OLS."""
    share = min((instruments - 2) / instruments / max(effective_f, 1.0), 1.0)
    if instruments < _MANY_INSTRUMENTS or not share > _NOTABLE_BIAS:
        return []
    return [
        f"With {instruments:,} instruments of this strength, 2SLS has about {share:.0%} of the "
        "bias of OLS, and its tests reject far too often. If the rows are independent, use "
        "cov=Robust() with fit('ujive') and confidence_set(method='jackknife')."
    ]


class FirstStageReport:
    """`factor` is the small-sample one of F statistics, and `long_run` has none."""

    def __init__(
        self, read: EquationData, long_run: LongRun, factor: float, residual_df: int, covered: Array
    ) -> None:
        self._uncovered_controls = np.flatnonzero(~covered)
        self._read = read
        self._long_run = long_run
        self._factor = factor
        self._residual_df = residual_df
        self._inner = read.equation.linear.partialled(read.equation.controls)
        self._strength = Strength(self._inner.instruments, self._inner.regressors, long_run, factor)

    @property
    def effective_f(self) -> float:
        return float(np.min(self._strength.effective))

    def add_to(self, report: Report, estimator: str) -> None:
        is_single = self._inner.size == 1
        report.fact("Effective F" if is_single else "Lowest effective F", number(self.effective_f))
        critical = self._strength.threshold(self.effective_f, self._inner.variables[-1], estimator)
        say = report.warn if np.isnan(self.effective_f) else report.note
        say(*weakness(self.effective_f, critical=critical))

    def result(self, facts: Facts) -> FirstStage:
        strength = self._strength
        names = self._read.names.endogenous
        columns = {
            "f": [strength.ordinary(j) for j in range(len(names))],
            "conditional_f": [strength.conditional(j) for j in range(len(names))],
            "effective_f": strength.effective,
        }
        slopes, errors = self._coefficients
        return FirstStage(
            effective_f=self.effective_f,
            kleibergen_paap_f=strength.kleibergen_paap(),
            cragg_donald_f=strength.cragg_donald(self._residual_df),
            table=pd.DataFrame(columns, names),
            _facts=facts,
            _params=pd.DataFrame(slopes.T, self._read.instruments, names),
            _errors=pd.DataFrame(errors.T, self._read.instruments, names),
            _joint_variance=self._joint_variance if len(names) == 1 else None,
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        """Each endogenous regressor's, for the excluded instruments."""
        names = self._read.names
        return {
            name: pd.DataFrame(
                {"estimate": slopes, "std_error": errors}, self._read.instruments
            ).loc[names.instruments]
            for name, slopes, errors in zip(names.endogenous, *self._coefficients, strict=True)
        }

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        """(m, d), and their errors."""
        slopes, residuals = self._read.equation.first_stage()
        errors = np.array([self._errors(residual) for residual in residuals])
        errors[np.isnan(self._strength.effective)] = np.nan
        errors[:, self._uncovered_controls] = np.nan
        return slopes, errors

    @cached_property
    def _joint_variance(self) -> Array:
        return self._strength.joint_variance(self._inner.variables[-1])

    def _errors(self, residual: Array) -> Array:
        equation = self._read.equation
        instruments = equation.linear.instruments

        def cov(long_run: LongRun) -> Array:
            variance = residual_variance(long_run, residual, instruments)
            return sandwich(np.linalg.inv(equation.to_raw.T), variance)

        return np.sqrt(np.diag(definite(self._long_run, cov)[1]) / self._factor)
