"""The model that `iv` returns.

The formula and the frame become an `Equation`, which `core.iv` fits under the covariance. The model
adds what needs names or the design: the corrections for leverage and absorbed effects, the first
stage, and the C tests. Its robust tests and sets are in `models.model`.
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, cached_property, eager
from jaxgmm.core.backend.runtime import progress
from jaxgmm.core.checks import listing, unknown
from jaxgmm.core.covariance import Covariance, LongRun, Pilot, definite
from jaxgmm.core.covariance.interface import variances_by_row, variant
from jaxgmm.core.errors import EstimationError, InputError, warn
from jaxgmm.core.estimators.corrections import WeightParts
from jaxgmm.core.estimators.diagnostics import Statistics, degenerate_rows, linear_statistics
from jaxgmm.core.estimators.estimation import check_invertible, probed
from jaxgmm.core.estimators.methods import moment_fit, weight_root
from jaxgmm.core.inference.choice import Request
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.iv import LinearIV, linear_iv
from jaxgmm.core.linear.equation import AbsorbedEffects
from jaxgmm.core.linear.leverage import corrected, visible_shares
from jaxgmm.core.linear.regression import VANISHED
from jaxgmm.core.linear.strength import first_stage_factor
from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.core.solvers.solution import Bounds
from jaxgmm.core.tracing.parameters import layout_of
from jaxgmm.frames.columns import names_of
from jaxgmm.frames.timeline import Selection
from jaxgmm.models.iv.fits import (
    FirstStageReport,
    FitMethod,
    FitOptions,
    bias_of_many,
    check_options,
    read_method,
)
from jaxgmm.models.iv.jackknife import JackknifeModel, has_independent_rows, why_jackknife
from jaxgmm.models.iv.reading import EquationData
from jaxgmm.models.model import Model, Setup
from jaxgmm.models.row_functions import EstimatedWeight
from jaxgmm.models.specification import Fitted, Specification, incidental_terms, weight_in_words
from jaxgmm.results.first_stage import FirstStage
from jaxgmm.results.fit import Fit, MomentTable
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.regression import Regression
from jaxgmm.results.summary import Report

_SPANNED = 1e-10  # of the constant's sum of squares: what regressors that hold one leave of it
_MOST_SETS = 3  # endogenous regressors, for which a fit can show its robust sets in a table
_MOST_IN_A_TABLE = 20  # instruments, whose first stage a table can show
_SUSPICIOUSLY_SMALL = 0.2  # of the variance under Robust(); then the design is examined
_LEAST_VISIBLE = 0.02  # of an estimate's true variance, that its covariance must be able to see


class IV(Model):
    """What `iv` returns."""

    _title = "Linear model"

    def __init__(
        self, read: EquationData, selection: Selection, cov: Covariance, profiles_controls: bool
    ) -> None:
        layout, _ = layout_of(OrderedDict.fromkeys(read.regressors, 0.0))
        bounds = Bounds.none(layout.size)
        spec = Specification.read(layout, bounds, cov, selection, read.kept, read.notes)
        spec.facts.insert(0, ("Formula", " ".join(read.recipe.formula.split())))
        spec = replace(spec, incidental=incidental_terms(layout))
        self._effects = None if read.absorbed is None else read.absorbed.effects
        self._residual_df = spec.rows.nobs - len(read.instruments)  # of the first stage
        self._costly_effects = 0
        if read.absorbed is not None:
            effects = read.absorbed.effects
            self._residual_df -= effects.rank
            self._costly_effects = effects.rank_outside(cov.pools(spec.rows))
            factors = ", ".join(map(str, read.absorbed.names))
            spec.facts.append(("Absorbed", f"{factors}: {effects.rank:,} effects"))
            # Effects within clusters cost nothing, but for the constant that they replace.
            has_nested = self._costly_effects < effects.rank
            spec = replace(spec, absorbed=self._costly_effects + has_nested)
        super().__init__(spec)
        self._read = read
        self._selection = selection
        self._equation = read.equation
        self._linear = read.equation.linear
        self._profiles_controls = profiles_controls
        self._by_variant: dict[Hashable, LinearIV] = {}

    @eager
    def fit(
        self,
        method: str = "cue",
        *,
        weight: Array | Callable[[Any], Any] | None = None,
        optimizer: Any = None,
        misspecified: bool = False,
        windmeijer: bool = False,
        alpha: float | None = None,
    ) -> Fit:
        """Estimate the coefficients.

        Parameters
        ----------
        method : str, default "cue"
            The estimator: "cue", "twostep", "iterated", "onestep", "el" or "et" as in `GMM`, or
            "2sls", "liml" or "fuller", which give the same estimate under any covariance.
            "onestep" with no weight is 2SLS, and under Homoskedastic() "cue" is LIML. "ujive"
            is for many instruments, such as judges' dummies, and needs cov=Robust().
        weight : array or callable, optional
            In place of 2SLS's in the first step, with a row for each control and then for each
            instrument. A frame is matched by their names. A function gives such a matrix for a row
            of the data, and the inverse of its mean is the weight.
        optimizer : optax optimiser, optional
            For the CUE, in place of the built-in search.
        misspecified : bool, default False
            For "onestep" and "2sls": errors that hold even if some instruments are invalid.
        windmeijer : bool, default False
            For "twostep": errors that allow for the weight having been estimated.
        alpha : float, default 1
            For "fuller", whose κ is LIML's less α / (n - L), with L instruments and controls.

        Returns
        -------
        Fit

        References
        ----------
        Hansen, Heaton and Yaron (1996), Journal of Business & Economic Statistics 14, 262-280.
        Fuller (1977), Econometrica 45, 939-953. Kolesár (2013), Estimation in an instrumental
        variables model with treatment effect heterogeneity.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp) + lag(unemp, 2)]", jg.datasets.us_macro())
        >>> model.fit("2sls").params.round(2).to_dict()
        {'Intercept': 3.18, 'unemp': 0.14}
        """
        options = FitOptions(weight, optimizer, misspecified, windmeijer, alpha)
        check_options(method, options)
        if method != "ujive":
            return self._fit(method, options)
        with progress("Fitting", None):
            fit = self._jackknife.fit()
        return fit._with_regression(self._regression(fit.params))

    def _fit(self, method: str, options: FitOptions) -> Fit:
        weight, misspecified = options.weight, options.misspecified
        root, parts = self._read_weight(weight)
        chosen = read_method(method, options, root, self._residual_df)
        report = Report()
        self._check_fit(chosen, misspecified, report)
        with self._working("Fitting"):
            fitted = self._fitted(chosen, report)
        if misspecified:
            problem = self._under(fitted.long_run)
            fitted = fitted.misspecified(
                problem.misspecified_influence(root, fitted.estimate.params, parts)
            )

        report.warn(*fitted.repair_concerns(chosen.inverts_variance))
        weight_matters = fitted.excess and not fitted.title.startswith("2SLS")
        if chosen.weight_label is not None and weight_matters:
            report.fact(chosen.weight_label, weight_in_words(weight, "that of 2SLS"))
        if not self._is_ols:
            with self._working("Judging the instruments"):
                self._judge_instruments(report, chosen)
        fit = self._spec.fit(fitted, report)
        return fit._with_regression(self._regression(fit.params))

    def _judge_instruments(self, report: Report, method: FitMethod) -> None:
        self._instruments.add_to(report, method.bias_like)
        if method.is_two_stage(self._linear.moments - self._linear.size):
            report.note(*bias_of_many(self._excluded, self._instruments.effective_f))

    def _read_weight(self, weight: Any) -> tuple[Array | None, WeightParts | None]:
        """Its root, and its parts if it is estimated, both for the orthonormal instruments."""
        to_raw = self._equation.to_raw
        if not callable(weight):
            root = None if weight is None else weight_root(weight, self._read.instruments) @ to_raw
            return root, None
        rows = self._selection.timeline, self._read.kept, self._spec.rows.weights
        found = EstimatedWeight(weight, *rows, len(to_raw))
        return found.root @ to_raw, lambda total: np.linalg.solve(
            to_raw, found.parts(to_raw @ total)
        )

    def _check_fit(self, method: FitMethod, misspecified: bool, report: Report) -> None:
        linear = self._linear
        excess = linear.moments - linear.size
        if reason := self._long_run.shortfall(linear.moments):
            if method.inverts_variance and excess:
                raise InputError(f"{reason} fit('onestep') needs no inverse.")
            report.warn(f"{reason} Joint tests of that many restrictions cannot be made.")
        leverage = self._spec.cov.leverage
        if leverage and (misspecified or not (method.is_two_stage(excess) or self._is_ols)):
            raise InputError(
                f"small={leverage!r} corrects the plain errors of OLS and 2SLS. Use fit('2sls'), "
                "or small=True."
            )

    def _fitted(self, method: FitMethod, report: Report) -> Fitted:
        linear = self._linear
        long_run, outcome = definite(
            self._long_run,
            lambda long_run: method(self._under(long_run)),
            lambda outcome: outcome.rests_on,
        )
        report.warn(*outcome.concerns)
        estimate = outcome.estimate
        loadings = -estimate.loadings @ linear.instruments
        residual = linear.residual(estimate.params)
        rows = self._spec.rows
        found = moment_fit(estimate, rows.nobs, self._equation.to_raw)
        table = MomentTable.of_means(pd.Index(self._read.instruments), found)
        title = "OLS" if self._is_ols else outcome.title
        excess = linear.moments - linear.size
        fitted = Fitted(title, estimate, loadings * residual, long_run, excess, table, loadings**2)
        criterion = method.criterion(linear, estimate.params, rows.nobs)
        fitted = fitted._replace(
            statistic_name=method.statistic_name, criterion=criterion, covered=self._covered
        )
        if excess and self._spec.cov.centres_for_tests:
            fitted = fitted._replace(centred=method(self._under(long_run.for_tests())).estimate)
        if not long_run.is_separable:
            fitted = fitted._replace(lacks_error=self._lacks_error(fitted, loadings, residual))
        if leverage := self._spec.cov.leverage:
            fitted = fitted.for_leverage(
                corrected(leverage, linear, estimate.params, loadings, rows, self._effects)
            )
        return fitted

    def _lacks_error(self, fitted: Fitted, loadings: Array, residual: Array) -> Array:
        """Which estimates rest on rows or clusters that the fit leaves no residual to speak of."""
        long_run = fitted.long_run
        assert fitted.influence is not None and fitted.shares is not None
        by_row = variances_by_row(fitted.influence, long_run)
        typical = fitted.shares.sum(1) * (residual @ residual) / long_run.preparation.nobs
        lacks = by_row < VANISHED * typical
        # The errors of a category's own dummies are seldom reported, and peers print them too.
        is_reported = [
            name not in self._spec.incidental or ":" in name for name in self._layout.labels
        ]
        is_small = np.diag(fitted.estimate.cov) < _SUSPICIOUSLY_SMALL * by_row
        if len(suspects := np.flatnonzero(is_small & is_reported & self._covered)):
            shares = visible_shares(
                loadings[suspects], self._linear.fitted_basis, self._effects, long_run
            )
            lacks[suspects] |= shares < _LEAST_VISIBLE
        return lacks

    def _regression(self, params: pd.Series) -> Regression:
        theta = params.to_numpy()
        rows = self._spec.rows
        constant = np.ones(rows.n) if rows.weights is None else rows.weights**0.5
        has_constant = self._effects is not None or "Intercept" in self._layout.labels
        if not has_constant:  # a full set of dummies holds one too
            explained = self._linear.variables[:-1] @ constant
            has_constant = bool(explained @ explained > (1 - _SPANNED) * rows.nobs)
        return Regression(
            params=params,
            outcome=self._read.outcome,
            residuals=self._linear.residual(theta) / constant,
            weights=rows.weights,
            has_constant=has_constant,
            effective_f=None if self._is_ols else self._effective_f(),
            recipe=self._read.recipe,
            effects=self._read.effects_at(theta),
            robust_sets=self._robust_sets,
            identity=self._read.identity,
            first_stages=self._first_stages,
        )

    def _first_stages(self) -> dict[str, pd.DataFrame]:
        """For a table, which has no room for many instruments."""
        if self._is_ols or self._excluded > _MOST_IN_A_TABLE:
            return {}
        return self._with_all_moments._instruments.tables()

    def _robust_sets(self, method: str) -> dict[str, Intervals]:
        """Of the endogenous coefficients, where the model allows them."""
        names = self._read.names.endogenous
        sets = {}
        for name in names if len(names) <= _MOST_SETS else []:
            try:
                found = self.confidence_set(name, method=method)
            except (InputError, EstimationError) as error:
                if method != "ar":  # which every table tries without being asked
                    warn(f"The table has no set for {name}. {error}")
            else:
                sets[name] = found._not_rejected
        return sets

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
        return self._with_all_moments._first_stage()

    def _first_stage(self) -> FirstStage:
        self._check_has_instruments("There is no first stage")
        check_invertible(self._long_run, self._linear.moments - self._linear.controls)
        return self._instruments.result(self._spec.report(self._long_run).facts)

    @eager
    def test_exogeneity(self, names: str | Sequence[str] | None = None) -> Test:
        """Test that endogenous regressors could serve as their own instruments.

        It is the C test of those further moments, as in ivreg2's `endog`.

        Parameters
        ----------
        names : str or list of str, optional
            By default all the endogenous regressors.

        Returns
        -------
        Test

        References
        ----------
        Baum, Schaffer and Stillman (2003), Stata Journal 3, 1-31.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp)]", jg.datasets.us_macro())
        >>> model.test_exogeneity().df
        1
        """
        self._check_has_instruments("There is nothing to test")
        known = self._read.names.endogenous
        chosen = known if names is None else names_of("names", names)
        model = self._with_all_moments
        suspects = model._equation.instruments + _indices(chosen, known, "endogenous regressor")
        return model._test_suspects("Test of exogeneity", chosen, suspects)

    @eager
    def test_moments(self, which: str | Sequence[str]) -> Test:
        """The C test that some instruments are valid, given that the others are.

        It is J less the J without them, both with Ω from 2SLS, as in ivreg2's `orthog`.

        Parameters
        ----------
        which : str or list of str
            Excluded instruments, or controls, which are then treated as endogenous.

        Returns
        -------
        Test

        References
        ----------
        Eichenbaum, Hansen and Singleton (1988), Quarterly Journal of Economics 103, 51-78.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp) + lag(infl)]", jg.datasets.us_macro())
        >>> model.test_moments("lag(infl)").pvalue < 0.001
        True
        """
        chosen = names_of("which", which)
        model = self._with_all_moments
        suspects = _indices(chosen, model._read.instruments, "instrument")
        return model._test_suspects("C test of some instruments", chosen, suspects)

    def _test_suspects(self, title: str, names: list[str], suspects: Indices) -> Test:
        """`suspects` are indices among the equation's series."""
        self._check_covered(np.arange(self._layout.size))
        linear = self._equation.with_last_instruments(suspects)
        check_invertible(self._long_run, linear.moments)
        null = f"{listing(names)} uncorrelated with the error"

        def statistics(long_run: LongRun) -> Statistics:
            return linear_statistics(linear, long_run, len(suspects))

        return self._c_test(title, null, statistics, linear.moments - linear.size, len(suspects))

    def _check_has_instruments(self, consequence: str) -> None:
        if self._is_ols:
            raise InputError(
                f"{consequence}, since {listing(self._layout.labels)} are all exogenous. Add "
                "[x ~ z] to the formula."
            )

    @property
    def _with_all_moments(self) -> IV:
        """The model with a moment for each instrument."""
        return self

    @property
    def _is_ols(self) -> bool:
        return not self._read.names.endogenous

    @cached_property
    def _long_run(self) -> LongRun:
        cov = self._spec.cov
        rows = self._spec.rows
        long_run = cov.bind(rows, self._pilot() if cov.needs_pilot else None)
        if not self._costly_effects:
            return long_run
        spent = self._costly_effects + self._linear.controls
        return replace(long_run, scale=rows.nobs / (rows.nobs - spent))

    @cached_property
    def _covered(self) -> Array:
        """(p,): the coefficients for which the covariance holds."""
        covered = self._long_run.covered(self._read.exogenous(self._spec.rows.weights))
        return np.broadcast_to(covered, self._layout.size)

    def _check_covered(self, indices: Indices) -> None:
        if len(others := indices[~self._covered[indices]]):
            raise InputError(
                f"{type(self._spec.cov).__name__} does not hold for "
                f"{listing(self._layout.labels[k] for k in others)}, so it serves no test that "
                "involves them. Test the other coefficients, with controls='partial', or use "
                "another covariance."
            )

    def _pilot(self) -> Pilot:
        """As in R's sandwich, a rule sees the scores in the user's units, less the intercept's."""
        counts = np.array([name != "Intercept" for name in self._read.instruments])
        to_raw = self._equation.to_raw
        emphasis = counts[:, None] * to_raw if counts.any() else to_raw
        return Pilot(self._linear.scores(self._linear.regression().estimate), emphasis)

    @cached_property
    def _instruments(self) -> FirstStageReport:
        spent = self._linear.moments + self._costly_effects
        factor = first_stage_factor(self._long_run, self._spec.rows.nobs, spent)
        return FirstStageReport(
            self._read, replace(self._long_run, scale=1.0), factor, self._residual_df, self._covered
        )

    def _under(self, long_run: LongRun) -> LinearIV:
        key = variant(long_run)
        if key not in self._by_variant:
            effects = self._effects
            absorbed = None if effects is None else AbsorbedEffects(effects, self._spec.absorbed)
            self._by_variant[key] = linear_iv(self._equation, long_run, absorbed, self._residual_df)
        return self._by_variant[key]

    def _inner(self, tested: Indices) -> Indices:
        everything = np.arange(self._layout.size)
        if self._profiles_controls and self._under(self._long_run).can_profile_controls:
            return everything
        return np.union1d(tested, everything[self._linear.controls :])

    @property
    def _reported(self) -> list[str]:
        covered = np.array(self._layout.labels)[self._covered].tolist()
        return self._read.names.endogenous or [x for x in super()._reported if x in covered]

    @property
    def _excluded(self) -> int:
        """The number of instruments, without the controls."""
        return len(self._read.names.instruments)

    @cached_property
    def _jackknife(self) -> JackknifeModel:
        self._check_has_instruments("There is no jackknife")
        return JackknifeModel(self._read, self._selection, self._spec, self._long_run)

    def _why_jackknife(self, tested: Indices) -> str | None:
        """The reason for which "auto" takes it, if there is one."""
        applies = has_independent_rows(self._long_run) and not self._spec.cov.leverage
        if not applies or tested.min() < self._linear.controls:
            return None
        return why_jackknife(self._excluded, self._spec.rows.nobs)

    def _set_up(self, tested: Indices, request: Request, for_pvalue: bool = True) -> Setup:
        is_automatic = request.method == "auto" and request.critical is None
        if is_automatic and (reason := self._why_jackknife(tested)):
            request = replace(request, method="jackknife", reason=reason)
        if request.method != "jackknife":
            return self._set_up_with_all_moments(tested, request, for_pvalue)
        jackknife = self._jackknife
        if tested.min() < self._linear.controls:
            raise InputError(
                f"The jackknife test is for {listing(self._read.names.endogenous)} only. For a "
                "control, use the error of fit('ujive')."
            )
        inner = np.arange(self._linear.controls, self._layout.size)
        request = replace(request, has_own_criterion=True)
        return self._set_up_on(jackknife.profiled, jackknife.spec, inner, tested, request)

    def _set_up_with_all_moments(
        self, tested: Indices, request: Request, for_pvalue: bool
    ) -> Setup:
        """For a test that has a moment for each instrument."""
        if request.method != "ar-wald":
            return super()._set_up(tested, request, for_pvalue)
        inner = self._inner(tested)
        self._check_covered(inner)
        check_invertible(self._long_run, self._linear.moments - self._layout.size + len(inner))
        _, profiled = definite(
            self._long_run,
            lambda long_run: self._under(long_run).in_wald_form(inner),
            lambda found: probed(found.estimation),
        )
        request = replace(request, has_own_criterion=True)
        return self._set_up_on(profiled, self._spec, inner, tested, request)

    def _headline_fit(self, method: str, tested: Indices) -> Fit:
        if method == "jackknife" or (method == "auto" and self._why_jackknife(tested)):
            return self.fit("ujive")
        return self.fit("2sls") if self._spec.cov.leverage else self.fit()

    def _completed(self, inner: Indices, values: Array) -> Array:
        return self._equation.completed(inner, values)

    def _effective_f(self) -> float | None:
        return np.inf if self._is_ols else self._instruments.effective_f

    def _profiled(self, inner: Indices, long_run: LongRun) -> ProfiledCriterion:
        self._check_covered(inner)
        partialled = self._layout.size - len(inner)
        check_invertible(long_run, self._linear.moments - partialled)
        problem = self._under(long_run)
        if (marked := problem.singular_rows(inner)) is not None:
            raise EstimationError(
                "The robust tests and sets cannot be computed, as the moments' covariance is "
                "singular at every value. That happens when the instruments mark a group of rows "
                "whose outcome and regressors do not vary, or when the clusters' moments cannot "
                "differ. The combination of instruments at fault rests on "
                f"{self._spec.named_rows(marked)}. Drop them if they are few, and otherwise use "
                "finer clusters."
            )
        if self._profiles_controls and problem.can_profile_controls:
            start = self._linear.regression().estimate
            marked = degenerate_rows(self._linear, start, self._spec.bounds)
            if reason := self._spec.why_degenerate(marked):
                raise EstimationError(
                    f"The robust tests and sets cannot be computed. {reason} Or use "
                    "controls='partial'."
                )
        return problem.profiled(inner)


def _indices(names: list[str], known: list[str], kind: str) -> Indices:
    if not names:
        raise InputError(f"Name at least one {kind} to test: {listing(known)}.")
    for name in names:
        if name not in known:
            raise unknown(kind, name, known)
    return np.array([known.index(name) for name in names])
