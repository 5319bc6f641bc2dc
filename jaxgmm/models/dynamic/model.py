"""`dynamic_panel`, the model that it returns, and what that says of its instruments and residuals.

Each unit is one observation of the moments, so the ordinary estimators, tests and sets apply. If
the moments' covariance is singular, one and two steps use a pseudo-inverse, and the rest is
refused.
"""

from __future__ import annotations

import sys
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, cached_property, eager
from jaxgmm.core.checks import flag, listing, unknown
from jaxgmm.core.covariance import Cluster, Covariance, LongRun, Rows
from jaxgmm.core.covariance.interface import is_singular
from jaxgmm.core.criteria.linear import LinearCriterion, PseudoInverseCriterion
from jaxgmm.core.distributions import two_sided
from jaxgmm.core.dynamic import PanelMoments, serial_statistics
from jaxgmm.core.errors import EstimationError, InputError, quietly
from jaxgmm.core.estimators.diagnostics import Statistics, general_statistics
from jaxgmm.core.estimators.estimation import Estimation
from jaxgmm.core.estimators.methods import Estimate, Estimator, moment_fit
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.solvers.solution import Bounds
from jaxgmm.core.tracing.parameters import layout_of
from jaxgmm.frames.columns import Table, name_of, names_of
from jaxgmm.frames.formulas.transforms import scope_of
from jaxgmm.frames.timeline import Selection, Timeline
from jaxgmm.models.dynamic.reading import DynamicData, DynamicOptions, read_dynamic_panel
from jaxgmm.models.dynamic.roles import read_lags
from jaxgmm.models.model import Model
from jaxgmm.models.specification import Fitted, Specification, incidental_terms, read_estimator
from jaxgmm.results.fit import Fit, MomentTable
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.notes import NEEDS_STRENGTH
from jaxgmm.results.regression import Regression
from jaxgmm.results.summary import Facts, Report, number, probability

_LEVELS = "levels"

PSEUDO_INVERSE = (
    "A pseudo-inverse stands in for it. Two-step results then depend on the instruments' units, "
    "and there is no Hansen's test and no robust test."
)
_MANY_PER_UNIT = 0.25  # instruments for each unit; docs/size.md has the tests' size by that ratio
_SIGNIFICANT = 0.05


def dynamic_panel(
    formula: str,
    data: Any,
    *,
    unit: str,
    time: str | Sequence[str],
    gmm: Mapping[str, tuple[int, int | None]],
    instruments: str | Sequence[str] = (),
    system: bool = False,
    collapse: bool = False,
    time_effects: bool = True,
    small: bool = False,
) -> DynamicPanel:
    """A linear panel model with unit effects, whose regressors are instrumented by their own past.

    The effects are removed by first differences, and errors are clustered by unit.

    Parameters
    ----------
    formula : str
        The equation in levels, as in "y ~ lag(y) + x". It runs as Python, as in `iv`.
    data : DataFrame or dict of arrays
        A row for each unit and period. The panel may be unbalanced, and have gaps.
    unit, time : str
        The columns that name the unit and the period. `time` may be a list, as in `iv`.
    gmm : dict
        The first and last lag of each variable that serves as an instrument period by period, as in
        {"y": (2, None)}. Start at 2 for the outcome or an endogenous variable, and at 1 for a
        predetermined one. A regressor that reads none of them instruments itself.
    instruments : str or list of str, optional
        Further columns or terms that are strictly exogenous. A missing instrument counts as zero.
    system : bool, default False
        Add the equations in levels. A first lag of a gives them the difference at lag a - 1 as an
        instrument. The other instruments must then be uncorrelated with the unit effects too.
    collapse : bool, default False
        Make one instrument of each lag, for all periods together.
    time_effects : bool, default True
        Add a dummy for each period.
    small : bool, default False
        As in `Cluster`: allow for few units.

    Returns
    -------
    model
        With `fit`, `test`, `confidence_sets`, `confidence_set`, `confidence_region`, `criterion`
        and `test_moments`.

    References
    ----------
    Arellano and Bond (1991), Review of Economic Studies 58, 277-297. Blundell and Bond (1998),
    Journal of Econometrics 87, 115-143. Roodman (2009), Stata Journal 9, 86-136.

    Examples
    --------
    >>> y = np.random.RandomState(0).randn(500, 6) @ np.triu(0.5 ** abs(np.r_[:6] - np.c_[:6]))
    >>> panel = {"y": y.ravel(), "i": np.repeat(range(500), 6), "t": np.tile(range(6), 500)}
    >>> model = jg.dynamic_panel("y ~ lag(y)", panel, unit="i", time="t", gmm={"y": (2, None)})
    >>> print(f"{model.fit().params['lag(y)']:.2f}")
    0.47
    """
    if not isinstance(formula, str):
        raise InputError(
            'dynamic_panel takes the formula first, as in dynamic_panel("y ~ lag(y)", data, ...).'
        )
    unit = name_of("unit", unit)
    cov = Cluster(unit, small=flag("small", small))
    request = DynamicOptions(
        formula=formula,
        lags=read_lags(gmm),
        instruments=names_of("instruments", instruments),
        system=flag("system", system),
        collapse=flag("collapse", collapse),
        time_effects=flag("time_effects", time_effects),
        scope=scope_of(sys._getframe(1)),
    )

    @eager
    def build() -> DynamicPanel:
        selection = Selection(Timeline(Table(data), time, unit))
        return DynamicPanel(read_dynamic_panel(request, selection), request, selection, cov)

    return build()


class DynamicPanel(Model):
    """What `dynamic_panel` returns."""

    _title = "Dynamic panel model"

    def __init__(
        self, read: DynamicData, request: DynamicOptions, selection: Selection, cov: Covariance
    ) -> None:
        layout, _ = layout_of(OrderedDict.fromkeys(read.regressors + read.effects.names, 0.0))
        notes = read.notes + crowding_notes(read, request)
        spec = Specification.read(
            layout, Bounds.none(layout.size), cov, selection, read.grid.rows, notes
        )
        facts = summary_facts(read, request, spec.facts)
        super().__init__(replace(spec, facts=facts, incidental=incidental_terms(layout)))
        self._read = read
        self._asked = request
        self._moments = read.moments

    @eager
    def fit(self, method: str = "twostep", *, windmeijer: bool | None = None) -> Fit:
        """Estimate the coefficients.

        Parameters
        ----------
        method : {"twostep", "onestep", "iterated", "cue", "el", "et"}, default "twostep"
            The estimator. The first step's weight is the efficient one for white noise.
        windmeijer : bool, optional
            For "twostep", where it is the default: errors that allow for the estimated weight.

        Returns
        -------
        Fit
            Its residuals and predictions are in differences, or with `system=True` in levels.

        References
        ----------
        Windmeijer (2005), Journal of Econometrics 126, 25-51.

        Examples
        --------
        >>> y = np.random.RandomState(0).randn(500, 6) @ np.triu(0.5 ** abs(np.r_[:6] - np.c_[:6]))
        >>> panel = {"y": y.ravel(), "i": np.repeat(range(500), 6), "t": np.tile(range(6), 500)}
        >>> options = {"unit": "i", "time": "t", "gmm": {"y": (2, None)}}
        >>> jg.dynamic_panel("y ~ lag(y)", panel, **options).fit("onestep").j_test.df
        9
        """
        corrects = method == "twostep" if windmeijer is None else windmeijer
        estimator = read_estimator(method, windmeijer=corrects)
        report = Report()
        if self._deficiency:
            if estimator.weight_label is None:
                raise InputError(f"{self._deficiency} fit('twostep') can do without the inverse.")
            report.warn(f"{self._deficiency} {PSEUDO_INVERSE}")
        with self._working("Fitting"):
            estimate = estimator.estimate(self._estimation)
        serial = serial_statistics(self._moments, estimate)
        add_serial(report, serial, self._asked)
        add_cautions(report, estimator, corrects)
        fit = self._spec.fit(self._fitted(estimator, estimate), report)
        return fit._with_regression(self._regression(fit.params, serial))

    def _fitted(self, estimator: Estimator, estimate: Estimate) -> Fitted:
        moments = self._moments
        labels = pd.Index([instrument.label for instrument in self._read.instruments])
        table = MomentTable.of_means(labels, moment_fit(estimate, moments.units, moments.to_raw))
        kind = "System" if self._asked.system else "Difference"
        return Fitted(
            title=f"{kind} GMM: {estimator.title.replace(' GMM', '')}",
            estimate=estimate,
            influence=self._influence(estimate),
            long_run=self._spec.cov.bind(self._spec.rows),
            excess=moments.moments - moments.size,
            moments=table,
            shares=self._shares,
            statistic_name=estimator.statistic_name,
            why_no_j=self._deficiency,
            criterion=None if estimator.is_efficient else (estimate.there.total**2).sum(),
        )

    def _influence(self, estimate: Estimate) -> Array:
        """(p, rows), where a period's two equations count as one row."""
        moments = self._moments
        grid = self._read.grid
        residual = moments.residual(estimate.params)
        sums = np.zeros((moments.size, grid.periods, grid.units))
        for k, loadings in enumerate(moments.combined(-estimate.loadings)):
            sums[:, moments.blocks[k].period] += loadings * residual[k]
        return sums[:, *grid.cells(grid.rows)]

    @property
    def _shares(self) -> Array:
        """(p, rows), in the first step, whose weight does not depend on the residuals."""
        grid = self._read.grid
        bread = self._estimation.at_first.bread(self._estimation.first_root).matrix
        _, units = grid.cells(grid.rows)
        return (self._moments.exposures(bread) / np.bincount(units))[:, units]

    def _regression(self, params: pd.Series, serial: dict[int, float]) -> Regression:
        read = self._read
        system = self._asked.system
        count = len(read.regressors)
        residuals = np.zeros((read.grid.periods, read.grid.units))
        pairs = zip(self._moments.blocks, self._moments.residual(params.to_numpy()), strict=True)
        for block, values in pairs:
            if block.in_levels == system:
                residuals[block.period] = values
        return Regression(
            params=params.iloc[:count],
            outcome=read.outcome,
            residuals=residuals[read.grid.cells(read.grid.rows)],
            weights=None,
            has_constant="Intercept" in read.regressors or bool(read.effects.names),
            effective_f=None,
            recipe=read.recipe,
            effects=read.effects.for_predictions(params.to_numpy()[count:]),
            robust_sets=lambda method: {},
            identity=read.identity,
            is_differenced=not system,
            serial=serial,
            levels_pvalue=self._levels_pvalue if system else None,
        )

    def _levels_pvalue(self) -> float:
        """NaN where the test is refused, which `test_moments` explains."""
        try:
            with quietly():
                return float(self.test_moments(_LEVELS).pvalue)
        except (InputError, EstimationError):
            return np.nan

    @eager
    def test_moments(self, which: str | Sequence[str]) -> Test:
        """The C test, or difference in Hansen's J, that some instruments are valid.

        It is the two-step J less the J without them, both with the first step's Ω.

        Parameters
        ----------
        which : str or list of str
            "levels" for all that `system=True` adds, a name in `gmm` or `instruments`, a regressor
            that instruments itself, or a label in `fit.moments`.

        Returns
        -------
        Test

        References
        ----------
        Roodman (2009), Oxford Bulletin of Economics and Statistics 71, 135-158.

        Examples
        --------
        >>> y = np.random.RandomState(0).randn(500, 6) @ np.triu(0.5 ** abs(np.r_[:6] - np.c_[:6]))
        >>> panel = {"y": y.ravel(), "i": np.repeat(range(500), 6), "t": np.tile(range(6), 500)}
        >>> options = {"unit": "i", "time": "t", "gmm": {"y": (2, None)}, "system": True}
        >>> jg.dynamic_panel("y ~ lag(y)", panel, **options).test_moments("levels").df
        4
        """
        chosen = names_of("which", which)
        if not chosen:
            raise InputError(f"Name at least one instrument to test, or {_LEVELS!r}.")
        suspects = np.unique(np.concatenate([self._indices(name) for name in chosen]))
        self._check_invertible()
        trusted = np.delete(self._moments.to_raw, suspects, 0)

        def statistics(long_run: LongRun) -> Statistics:
            return general_statistics(self._estimation, trusted)

        null = f"the instruments of {listing(chosen)} are valid"
        excess = self._moments.moments - self._moments.size
        return self._c_test("C test of some instruments", null, statistics, excess, len(suspects))

    def _indices(self, name: str) -> Indices:
        instruments = self._read.instruments
        marks = [name in (each.source, each.label) for each in instruments]
        if name == _LEVELS and not any(marks):
            marks = [each.tests_levels for each in instruments]
            if not any(marks):
                raise InputError("There are no equations in levels to test. Use system=True.")
        if not any(marks):
            sources = dict.fromkeys(each.source for each in reversed(instruments))
            raise unknown("instrument", name, [_LEVELS, *sources])
        return np.flatnonzero(marks)

    @cached_property
    def _long_run(self) -> LongRun:
        """For the units' sums."""
        units = self._moments.units
        return self._spec.cov.bind(Rows(units, clusters=(np.arange(units),), sizes=(units,)))

    @cached_property
    def _regular_estimation(self) -> Estimation:
        moments = self._moments
        return Estimation(LinearCriterion(moments, self._long_run, moments.reduced))

    @cached_property
    def _estimation(self) -> Estimation:
        if not self._deficiency:
            return self._regular_estimation
        moments = self._moments
        criterion = PseudoInverseCriterion(moments, self._long_run, moments.reduced, moments.to_raw)
        return Estimation(criterion)

    @cached_property
    def _deficiency(self) -> str | None:
        """Why V cannot be inverted, with the remedy, if it cannot."""
        moments = self._moments
        has_enough_units = moments.moments < moments.units
        if has_enough_units and not is_singular(self._regular_estimation.at_first.variance):
            return None
        return why_no_inverse(moments, self._asked)

    def _check_invertible(self) -> None:
        if self._deficiency:
            raise InputError(f"These tests and sets need the inverse of Ω. {self._deficiency}")

    @property
    def _reported(self) -> list[str]:
        read = self._read
        return [name for name in read.regressors if name not in read.exogenous] or super()._reported

    def _profiled(self, inner: Indices, long_run: LongRun) -> ProfiledCriterion:
        self._check_invertible()
        return ProfiledCriterion(self._estimation)


def summary_facts(read: DynamicData, request: DynamicOptions, shared: Facts) -> Facts:
    grid = read.grid
    equations = f"{len(grid.differenced):,} in differences"
    if request.system:
        equations += f", {len(grid.complete):,} in levels"
    own = [
        ("Equations", equations),
        ("Units", f"{grid.units:,}"),
        ("Instruments", f"{read.moments.moments:,}"),
    ]
    if request.lags:
        lags = "; ".join(f"{name}, {lags}" for name, lags in request.lags.items())
        own.append(("Collapsed" if request.collapse else "By period", lags))
    exogenous = [name for name in read.exogenous + request.instruments if name != "Intercept"]
    if exogenous:
        own.append(("Exogenous", ", ".join(map(str, exogenous))))
    return [("Formula", " ".join(request.formula.split())), *shared, *own]


def _remedy(request: DynamicOptions) -> str:
    fewer = "give gmm an earlier last lag"
    return (
        f"With collapse=True already, {fewer}."
        if request.collapse
        else f"Use collapse=True, or {fewer}."
    )


def crowding_notes(read: DynamicData, request: DynamicOptions) -> list[str]:
    moments = read.moments
    if not _MANY_PER_UNIT * moments.units < moments.moments < moments.units:
        return []
    return [
        f"There are {moments.moments:,} instruments for {moments.units:,} units. So many bias the "
        "estimates towards least squares. Hansen's test then seldom rejects, so a high p-value is "
        "no comfort, and the robust sets, while they still cover, grow wide or unbounded. "
        f"{_remedy(request)}"
    ]


def why_no_inverse(moments: PanelMoments, request: DynamicOptions) -> str:
    cause = f"There are {moments.moments:,} instruments for {moments.units:,} units"
    if moments.moments < moments.units:
        cause = "Some instruments or time effects belong to periods that very few units have"
        return (
            f"{cause}, so the moments' covariance has no inverse. Leave those periods out. Or: "
            f"{_remedy(request)}"
        )
    return f"{cause}, so the moments' covariance has no useful inverse. {_remedy(request)}"


def add_serial(report: Report, statistics: dict[int, float], request: DynamicOptions) -> None:
    pvalues = {order: float(two_sided(np.array(z), None)) for order, z in statistics.items()}
    for order in (1, 2):
        if np.isfinite(statistics.get(order, np.nan)):
            words = f"z = {number(statistics[order])}, p-value {probability(pvalues[order])}"
            report.fact(f"AR({order}) test", words)
    uses_recent_lags = any(lags.first <= 2 for lags in request.lags.values())
    if uses_recent_lags and pvalues.get(2, 1.0) < _SIGNIFICANT:
        report.note(
            "The differenced residuals are correlated at lag 2, so the errors seem to be serially "
            "correlated, and the nearest lags invalid. Add a lag of the outcome to the formula, or "
            "start gmm's lags one later."
        )


def add_cautions(report: Report, estimator: Estimator, is_corrected: bool) -> None:
    if estimator.is_efficient and not is_corrected:
        report.note(
            "These errors take the weight as known, and are too small unless the units far "
            "outnumber the instruments. Those of fit() allow for that."
        )
    report.note(NEEDS_STRENGTH)
