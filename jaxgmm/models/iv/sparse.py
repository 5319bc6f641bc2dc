"""A linear model with many dummies among its instruments, such as one for each judge.

Its own equation has their first-stage fits, which serve UJIVE and the jackknife test. For anything
else the dummies are made when that is first asked for. If they are too many, only 2SLS remains.
"""

from __future__ import annotations

from jaxgmm.core.backend import Indices, cached_property
from jaxgmm.core.backend.runtime import in_turn, progress
from jaxgmm.core.covariance import Covariance, LongRun
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.choice import Request
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.linear.jackknife import first_stage_f
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.frames.timeline import Selection
from jaxgmm.models.iv.fits import FitMethod, FitOptions, bias_of_many
from jaxgmm.models.iv.jackknife import has_independent_rows
from jaxgmm.models.iv.model import IV
from jaxgmm.models.iv.reading import EquationReader
from jaxgmm.models.model import Setup
from jaxgmm.models.specification import Fitted
from jaxgmm.results.fit import Fit
from jaxgmm.results.summary import Report, number


class SparseIV(IV):
    def __init__(
        self, reader: EquationReader, selection: Selection, cov: Covariance, profiles_controls: bool
    ) -> None:
        super().__init__(reader.read(keeps_sparse=True), selection, cov, profiles_controls)
        self._reader = reader
        self._span = self._read.span_of_instruments(self._spec.rows)
        self._span_of_controls = self._read.span_of_controls(self._spec.rows)
        if redundant := self._span.width - self._span_of_controls.width - self._excluded:
            self._spec.notes.append(
                f"Dropped as redundant: {redundant:,} of the instruments' columns, which the "
                "others, the controls and any absorbed effects explain."
            )

    @property
    def _excluded(self) -> int:
        return self._span.rank - self._span_of_controls.rank

    @cached_property
    def _with_all_moments(self) -> IV:
        if self._reader.why_not_dense:
            raise InputError(
                f"This needs a column for each of {self._excluded:,} instruments, and they are too "
                "many for that. Use fit('ujive') and method='jackknife', with cov=Robust(). Or use "
                "fit('2sls'), without misspecified=True or small='cr3'."
            )
        with in_turn(), progress("Making the dummies", None):
            return IV(self._reader.read(), self._selection, self._spec.cov, self._profiles_controls)

    def _fit(self, method: str, options: FitOptions) -> Fit:
        needs_both_stages = options.misspecified or self._spec.cov.leverage == "cr3"
        if method == "2sls" and not needs_both_stages and self._reader.why_not_dense:
            return super()._fit(method, options)
        return self._with_all_moments._fit(method, options)

    def _fitted(self, method: FitMethod, report: Report) -> Fitted:
        excess = self._excluded - len(self._read.names.endogenous)
        reason = "The instruments are too many for a J test."
        return super()._fitted(method, report)._replace(excess=excess, why_no_j=reason)

    @cached_property
    def _first_stage_f(self) -> float:
        return first_stage_f(self._linear, self._span, self._span_of_controls, self._spec.rows)

    def _effective_f(self) -> float | None:
        is_exact = has_independent_rows(self._long_run) and len(self._read.names.endogenous) == 1
        return self._first_stage_f if is_exact else None

    def _judge_instruments(self, report: Report, method: FitMethod) -> None:
        report.fact("Instruments", f"{self._excluded:,}")
        report.fact("First-stage F", f"{number(self._first_stage_f)}, for independent rows")
        report.warn(*bias_of_many(self._excluded, self._first_stage_f))

    def _why_jackknife(self, tested: Indices) -> str | None:
        if self._reader.why_not_dense:
            return f"no other test serves {self._excluded:,} instruments"
        return super()._why_jackknife(tested)

    def _set_up_with_all_moments(
        self, tested: Indices, request: Request, for_pvalue: bool
    ) -> Setup:
        return self._with_all_moments._set_up(tested, request, for_pvalue)

    def _profiled_for(self, tested: Indices, long_run: LongRun) -> ProfiledCriterion:
        model = self._with_all_moments
        return model._profiled_for(tested, model._long_run)

    def _robust_sets(self, method: str) -> dict[str, Intervals]:
        """A table or a pickle that is not asked for the AR sets makes no dummies for them."""
        return {} if method == "ar" else super()._robust_sets(method)
