"""The model that `dynamic_panel` returns."""

from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, cached_property, eager
from jaxgmm.core.checks import listing, unknown
from jaxgmm.core.covariance import Covariance, LongRun, Rows
from jaxgmm.core.covariance.singular import is_singular
from jaxgmm.core.criteria.linear import LinearCriterion, PseudoInverseCriterion
from jaxgmm.core.dynamic.serial import serial_statistics
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators import Estimate, Estimator, Steps
from jaxgmm.core.estimators.diagnostics import moment_fit
from jaxgmm.core.inference.surface import ProfiledCriterion
from jaxgmm.core.inference.suspects import Statistics, general_statistics
from jaxgmm.core.moments.parameters import layout_of
from jaxgmm.core.solvers.bounds import Bounds
from jaxgmm.frames.columns import names_of
from jaxgmm.frames.selection import Selection
from jaxgmm.models.dynamic import reports
from jaxgmm.models.dynamic.reading import DynamicData, DynamicOptions
from jaxgmm.models.model import Model
from jaxgmm.models.specification import Fitted, Specification, incidental_terms, read_estimator
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.moments import MomentTable
from jaxgmm.results.regression import Regression
from jaxgmm.results.report import Report

_LEVELS = "levels"


class DynamicPanel(Model):
    """What `dynamic_panel` returns."""

    _title = "Dynamic panel model"

    def __init__(
        self, read: DynamicData, request: DynamicOptions, selection: Selection, cov: Covariance
    ) -> None:
        layout, _ = layout_of(OrderedDict.fromkeys(read.regressors + read.effects.names, 0.0))
        notes = read.notes + reports.crowding_notes(read, request)
        spec = Specification.read(
            layout, Bounds.none(layout.size), cov, selection, read.grid.rows, notes
        )
        facts = reports.facts(read, request, spec.facts)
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
            report.warn(f"{self._deficiency} {reports.PSEUDO_INVERSE}")
        with self._working("Fitting"):
            estimate = estimator.estimate(self._steps)
        if self._deficiency:
            estimate = estimate._replace(statistic=np.array(np.nan))
        serial = serial_statistics(self._moments, estimate)
        reports.add_serial(report, serial, self._asked)
        reports.add_cautions(report, estimator, corrects)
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
        bread = self._steps.at_first.bread(self._steps.first_root).matrix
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
            robust_sets=dict,
            identity=read.identity,
            is_differenced=not system,
            serial=serial,
        )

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
            return general_statistics(self._steps, trusted)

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
    def _regular_steps(self) -> Steps:
        moments = self._moments
        return Steps(LinearCriterion(moments, self._long_run, moments.reduced), on_rows=moments)

    @cached_property
    def _steps(self) -> Steps:
        if not self._deficiency:
            return self._regular_steps
        moments = self._moments
        criterion = PseudoInverseCriterion(moments, self._long_run, moments.reduced, moments.to_raw)
        return Steps(criterion, on_rows=moments)

    @cached_property
    def _deficiency(self) -> str | None:
        """Why V cannot be inverted, with the remedy, if it cannot."""
        moments = self._moments
        has_enough_units = moments.moments < moments.units
        if has_enough_units and not is_singular(self._regular_steps.at_first.variance):
            return None
        return reports.deficiency(moments, self._asked)

    def _check_invertible(self) -> None:
        if self._deficiency:
            raise InputError(f"These tests and sets need the inverse of Ω. {self._deficiency}")

    def _profiled(self, inner: Indices, long_run: LongRun) -> ProfiledCriterion:
        self._check_invertible()
        return ProfiledCriterion(self._steps)

    def _scores(self, inner: Indices, values: Array) -> Array:
        return self._moments.scores(values)
