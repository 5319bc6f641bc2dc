"""`iv`, and the model that it returns."""

import sys
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Places, eager
from jaxgmm.core.checks import choice, listing
from jaxgmm.core.covariance import (
    Cluster,
    Covariance,
    LongRun,
    Pilot,
    Robust,
    checked,
    definite,
    repair_note,
)
from jaxgmm.core.criteria.choose import check_invertible
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators import weight_root
from jaxgmm.core.estimators.diagnostics import moment_fit
from jaxgmm.core.inference.surface import Surface
from jaxgmm.core.iv import LinearIV, linear_iv
from jaxgmm.core.linear.strength import Strength
from jaxgmm.core.moments.parameters import layout_of
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.frames.columns import Table, names_of
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.iv.reading import read_equation, scope_of
from jaxgmm.models.model import Model
from jaxgmm.models.specification import Fitted, Specification, read_estimator
from jaxgmm.results.first_stage import FirstStage, weakness
from jaxgmm.results.fit import Fit
from jaxgmm.results.moments import MomentTable
from jaxgmm.results.report import Report
from jaxgmm.results.summary import number


def iv(
    formula: str,
    data: Any,
    *,
    cov: Covariance | None = None,
    time: str | None = None,
    absorb: str | Sequence[str] | None = None,
    controls: str = "partial",
) -> "IV":
    """A linear model with instruments, from a formula.

    Parameters
    ----------
    formula : str
        As in "y ~ w + [x ~ z1 + z2]", where w is a control and z1 and z2 instrument x. Without
        the bracket it is OLS. `lag(x, k)` and `lead(x, k)` follow `time`.
    data : DataFrame or dict of arrays
        Incomplete rows are dropped and counted.
    cov : Robust, HAC, Cluster, EWC or Homoskedastic, optional
        By default Robust(), or clusters on the first factor in `absorb`.
    time : str, optional
        The column that orders the rows. Absent periods then keep their distance.
    absorb : str or list of str, optional
        Columns whose fixed effects are removed.
    controls : {"partial", "profile"}, default "partial"
        Whether tests and sets partial the controls out, or treat them as nuisance parameters.

    Returns
    -------
    model
        With `fit`, `test`, `confidence_set`, `confidence_region`, `criterion` and `first_stage`.

    References
    ----------
    Baum, Schaffer and Stillman (2007), Stata Journal 7, 465-506.

    Examples
    --------
    >>> us = jg.datasets.us_macro()
    >>> model = jg.iv("infl ~ lag(infl) + [unemp ~ lag(unemp) + lag(unemp, 2)]", us, time="date")
    >>> model.fit().params.round(2).to_dict()
    {'Intercept': 1.13, 'lag(infl)': 0.64, 'unemp': 0.05}
    """
    return IV(formula, data, cov, time, absorb, controls, scope_of(sys._getframe(1)))


class IV(Model):
    """What `iv` returns."""

    @eager
    def __init__(
        self,
        formula: str,
        data: Any,
        cov: Covariance | None,
        time: Any,
        absorb: Any,
        controls: str,
        scope: Mapping[str, Any],
    ) -> None:
        if not isinstance(formula, str):
            raise InputError('iv takes the formula first, as in iv("y ~ w + [x ~ z]", data).')
        self._profiles_controls = choice("controls", controls, ("partial", "profile")) == "profile"
        absorbed = names_of("absorb", absorb)
        table = Table(data)
        if cov is None:
            cov = Cluster(absorbed[0]) if absorbed else Robust()
        checked(cov, linear=True)
        selection = Selection(Timeline(table, time))
        read = read_equation(formula, selection, absorbed, scope)
        layout, _ = layout_of(OrderedDict.fromkeys(read.regressors, 0.0))
        bounds = Bounds.none(layout.size)
        spec = Specification.read(layout, bounds, cov, selection, read.kept, read.notes)
        spec.facts.insert(0, ("Formula", " ".join(formula.split())))
        incidental = (name for name in layout.labels if name == "Intercept" or name.endswith("]"))
        spec = replace(spec, incidental=frozenset(incidental))
        self._costly_effects = 0
        if read.effects is not None:
            self._costly_effects = read.effects.rank_outside(spec.rows.clusters)
            factors = ", ".join(map(str, absorbed))
            spec.facts.append(("Absorbed", f"{factors}: {read.effects.rank:,} effects"))
            # Effects within clusters cost nothing, but for the constant that they replace.
            spec = replace(spec, absorbed=max(self._costly_effects, 1))
        super().__init__(spec)
        self._equation = read.equation
        self._linear = read.equation.linear
        self._instruments = read.instruments
        self._residual_df = read.residual_df
        self._by_variant: dict[tuple[bool, bool], LinearIV] = {}

    @eager
    def fit(
        self,
        method: str = "cue",
        *,
        weight: Array | None = None,
        optimizer: Any = None,
        misspecified: bool = False,
    ) -> Fit:
        """Estimate the coefficients.

        Parameters
        ----------
        method : {"cue", "twostep", "iterated", "onestep"}, default "cue"
            The estimator. "onestep" is 2SLS, and under Homoskedastic() "cue" is LIML.
        weight : array, optional
            In place of 2SLS's in the first step, with a row for each control and then for each
            instrument.
        optimizer : optax optimiser, optional
            For the CUE, in place of the built-in search.
        misspecified : bool, default False
            For "onestep": errors that hold even if some instruments are invalid.

        Returns
        -------
        Fit

        References
        ----------
        Hansen, Heaton and Yaron (1996), Journal of Business & Economic Statistics 14, 262-280.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp) + lag(unemp, 2)]", jg.datasets.us_macro())
        >>> model.fit("onestep").params.round(2).to_dict()
        {'Intercept': 3.18, 'unemp': 0.14}
        """
        estimator = read_estimator(method, misspecified)
        linear = self._linear
        root = None
        if weight is not None:
            root = weight_root(weight, linear.moments) @ self._equation.to_raw
        report = Report()
        if reason := self._long_run.shortfall(linear.moments):
            if estimator.is_efficient:
                raise InputError(f"{reason} fit('onestep') needs no inverse.")
            report.warn(f"{reason} Joint tests of that many restrictions cannot be made.")

        with self._working("Fitting"):
            long_run, outcome = definite(
                self._long_run,
                lambda long_run: self._under(long_run).fit(estimator, root, optimizer),
                lambda outcome: np.array(outcome.variances),
            )
        estimate = outcome.estimate
        is_ols = linear.size == linear.controls
        title = "OLS" if is_ols else outcome.title
        weights = estimate.bread @ linear.instruments
        influence = -weights * linear.residual(estimate.params)
        found = moment_fit(estimate, self._spec.rows.n, self._equation.to_raw)
        table = MomentTable.of_means(pd.Index(self._instruments), found)
        excess = linear.moments - linear.size
        fitted = Fitted(title, estimate, influence, long_run, excess, table, weights**2)
        if fitted.excess and self._spec.cov.has_twin_for_tests:
            twin = self._under(long_run.for_tests()).fit(estimator, root, optimizer)
            fitted = fitted._replace(twin=twin.estimate)
        if misspecified:
            influence = self._under(long_run).misspecified_influence(root, estimate.params)
            fitted = fitted.misspecified(influence)

        report.warn(*outcome.concerns)
        if long_run.is_fallback:
            report.warn(repair_note("at the estimate"))
        if estimator.weight_label is not None and fitted.excess and title != "2SLS":
            report.fact(estimator.weight_label, "that of 2SLS" if weight is None else "given")
        if not is_ols:
            effective = self._strength.effective
            label = "Effective F" if len(effective) == 1 else "Lowest effective F"
            report.fact(label, number(min(effective)))
            report.note(*weakness(min(effective)))
        return self._spec.fit(fitted, report)

    @eager
    def first_stage(self) -> FirstStage:
        """The strength of the instruments, with ivreg2's small-sample factors.

        Returns
        -------
        FirstStage

        References
        ----------
        Montiel Olea and Pflueger (2013), Journal of Business & Economic Statistics 31, 358-369.
        Kleibergen and Paap (2006), Journal of Econometrics 133, 97-126. Sanderson and Windmeijer
        (2016), Journal of Econometrics 190, 212-221.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(tbilrate) + lag(infl)]", jg.datasets.us_macro())
        >>> round(model.first_stage().effective_f, 1)
        8.0
        """
        linear = self._linear
        names = self._layout.labels[linear.controls :]
        if not names:
            raise InputError(
                f"There is no first stage, since {listing(self._layout.labels)} are all "
                "exogenous. Add [x ~ z] to the formula."
            )
        check_invertible(self._long_run, linear.moments - linear.controls)
        strength = self._strength
        columns = {
            "f": [strength.ordinary(j) for j in range(len(names))],
            "conditional_f": [strength.conditional(j) for j in range(len(names))],
            "effective_f": strength.effective,
        }
        return FirstStage(
            effective_f=min(strength.effective),
            kleibergen_paap_f=strength.kleibergen_paap(),
            cragg_donald_f=strength.cragg_donald(self._residual_df),
            table=pd.DataFrame(columns, names),
            _facts=self._spec.report(self._long_run).facts,
        )

    @cached_property
    def _long_run(self) -> LongRun:
        cov = self._spec.cov
        rows = self._spec.rows
        long_run = cov.bind(rows, self._pilot() if cov.needs_pilot else None)
        if not self._costly_effects:
            return long_run
        return long_run.scaled(rows.n / (rows.n - self._costly_effects - self._linear.controls))

    def _pilot(self) -> Pilot:
        """As in R's sandwich, a rule sees the scores in the user's units, less the intercept's."""
        counts = np.array([name != "Intercept" for name in self._instruments])
        to_raw = self._equation.to_raw
        emphasis = counts[:, None] * to_raw if counts.any() else to_raw
        return Pilot(self._linear.scores(self._linear.two_stage()), emphasis)

    @cached_property
    def _strength(self) -> Strength:
        inner = self._linear.partialled(self._linear.controls)
        spent = self._linear.moments + self._costly_effects
        factor = self._long_run.first_stage_factor(self._spec.rows.n, spent)
        return Strength(inner.instruments, inner.regressors, self._long_run.scaled(1.0), factor)

    def _under(self, long_run: LongRun) -> LinearIV:
        key = long_run.variant
        if key not in self._by_variant:
            self._by_variant[key] = linear_iv(self._equation, long_run, self._residual_df)
        return self._by_variant[key]

    def _inner(self, tested: Places) -> Places:
        everything = np.arange(self._layout.size)
        if self._profiles_controls and self._under(self._long_run).can_profile_controls:
            return everything
        return np.union1d(tested, everything[self._linear.controls :])

    def _completed(self, inner: Places, values: Array) -> Array:
        return self._equation.completed(inner, values)

    def _scores(self, inner: Places, values: Array) -> Array:
        excluded = self._linear.instruments[min(int(inner[0]), self._linear.controls) :]
        return excluded * self._linear.residual(self._completed(inner, values))

    def _effective_f(self) -> float | None:
        is_ols = self._linear.size == self._linear.controls
        return np.inf if is_ols else min(self._strength.effective)

    def _surface(self, inner: Places, long_run: LongRun) -> Surface:
        partialled = self._layout.size - len(inner)
        check_invertible(long_run, self._linear.moments - partialled)
        return self._under(long_run).surface(inner)
