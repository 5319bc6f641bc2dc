"""UJIVE's fit, and the criterion of the jackknife test, for a linear model."""

from dataclasses import replace

import numpy as np

from jaxgmm.core.backend import cached_property
from jaxgmm.core.checks import counted
from jaxgmm.core.covariance import LongRun, Robust
from jaxgmm.core.criteria.affine import Affine
from jaxgmm.core.criteria.interface import NoRows
from jaxgmm.core.criteria.linear import form_of
from jaxgmm.core.criteria.linearization import Linearization
from jaxgmm.core.criteria.reduction import Reduction
from jaxgmm.core.errors import SUCCESS, InputError
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.estimators.methods import Estimate
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.linear.jackknife import Jackknife
from jaxgmm.frames.timeline import Selection
from jaxgmm.models.iv.reading import EquationData
from jaxgmm.models.specification import Fitted, Specification
from jaxgmm.results.fit import Fit
from jaxgmm.results.summary import Report

# "auto" takes the jackknife test from so many instruments on, if each has fewer rows than this.
_MANY_FOR_AUTO = 20
_FEW_ROWS_EACH = 20

_WHEN_WEAK = (
    "UJIVE's standard errors allow for many instruments, but not for their being weak together. "
    "confidence_set(method='jackknife') allows for both."
)


def has_independent_rows(long_run: LongRun) -> bool:
    return long_run.has_independent_units and long_run.clusters is None


def why_jackknife(instruments: int, rows: int) -> str | None:
    """The reason for which "auto" takes it, if there is one."""
    if instruments < _MANY_FOR_AUTO or rows >= _FEW_ROWS_EACH * instruments:
        return None
    return f"{instruments:,} instruments are many beside {rows:,} rows"


class JackknifeModel:
    """`spec` is the model's, less the rows with a leverage of one."""

    def __init__(
        self, read: EquationData, selection: Selection, spec: Specification, long_run: LongRun
    ) -> None:
        if not has_independent_rows(long_run) or spec.cov.leverage:
            raise InputError(
                "UJIVE and the jackknife test need independent rows, and have errors of their own. "
                "Pass cov=jaxgmm.Robust(), also with absorb=, which by default clusters. If rows "
                "are dependent within groups, combine each group into one row."
            )
        rows = spec.rows
        self._long_run = replace(long_run, scale=1.0)
        span = read.span_of_instruments(rows)
        self._jackknife = jackknife = Jackknife(read.equation.linear, span, read.effects, rows)

        lost = np.zeros(selection.timeline.n, bool)
        lost[read.kept[~jackknife.kept]] = True
        selection = selection.copy()
        selection.drop(lost, "with a leverage of one")
        facts = dict(spec.facts) | dict(selection.facts(f"{jackknife.kept.sum():,}"))
        facts["Instruments"] = f"{jackknife.instruments:,}"
        notes = list(spec.notes)
        if count := int(lost.sum()):
            notes.append(
                f"The instruments and controls fit {counted(count, 'row')} exactly, as they do a "
                "judge's only case. The jackknife leaves those out."
            )
        self.spec = replace(spec, facts=list(facts.items()), notes=notes, own_nobs=selection.nobs)

    def fit(self) -> Fit:
        theta, influence, is_lost = self._jackknife.fit()
        cov = self._long_run.variance(influence)
        identity = np.eye(len(theta))
        there = Linearization(np.zeros(len(theta)), identity, cov)
        estimate = Estimate(theta, cov, np.array(np.nan), np.array(SUCCESS), identity, there)
        fitted = Fitted("UJIVE", estimate, influence, self._long_run, 0, None, lacks_error=is_lost)
        return self.spec.fit(fitted, Report(notes=[_WHEN_WEAK]))

    @cached_property
    def profiled(self) -> ProfiledCriterion:
        """In the endogenous coefficients. Its variance is not that of the terms of its sums."""
        total, scores = self._jackknife.total, self._jackknife.scores
        long_run = Robust().bind(self.spec.rows)
        gram = long_run.variance(scores.reshape(total.size, -1))
        form = form_of(self._jackknife.inner, Reduction.from_gram(total, gram))
        return ProfiledCriterion(Estimation(Affine(form, NoRows(), long_run)))
