"""The first stage of a linear model, as a fit reports it and as a result of its own."""

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, cached_property
from jaxgmm.core.backend.linalg import sandwich
from jaxgmm.core.covariance import LongRun, definite
from jaxgmm.core.linear.strength import Strength
from jaxgmm.models.iv.reading import EquationData
from jaxgmm.results.first_stage import FirstStage, weakness
from jaxgmm.results.report import Report
from jaxgmm.results.tables.entries import Facts, number


class FirstStageReport:
    """`factor` is the small-sample one of F statistics, and `long_run` has none."""

    def __init__(
        self, read: EquationData, long_run: LongRun, factor: float, residual_df: int
    ) -> None:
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
        slopes, residuals = self._read.equation.first_stage()
        errors = np.array([self._errors(residual) for residual in residuals])
        errors[np.isnan(strength.effective)] = np.nan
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

    @cached_property
    def _joint_variance(self) -> Array:
        return self._strength.joint_variance(self._inner.variables[-1])

    def _errors(self, residual: Array) -> Array:
        equation = self._read.equation
        instruments = equation.linear.instruments

        def cov(long_run: LongRun) -> Array:
            variance = long_run.residual_variance(residual, instruments)
            return sandwich(np.linalg.inv(equation.to_raw.T), variance)

        return np.sqrt(np.diag(definite(self._long_run, cov)[1]) / self._factor)
