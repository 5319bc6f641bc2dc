"""What `GMM` and `minimum_distance` share: the parameters, and the fit of a user's function.

The model holds a `Problem`, and keeps an `Estimation` for each weight and covariance that it has
used. So a second fit, a test or a set repeats none of the first one's searches.
"""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np

from jaxgmm.core.backend import Array, Indices, eager, runtime
from jaxgmm.core.checks import listing, whole_number
from jaxgmm.core.covariance import LongRun, definite
from jaxgmm.core.covariance.interface import variant
from jaxgmm.core.errors import InputError
from jaxgmm.core.estimators.diagnostics import Statistics, general_statistics, second_minimum
from jaxgmm.core.estimators.estimation import Estimation, OptaxSearch, Problem
from jaxgmm.core.estimators.methods import Estimate, Estimator, weight_root
from jaxgmm.core.inference.profiles import ProfiledCriterion, profiled_criterion
from jaxgmm.core.solvers.solution import Bounds
from jaxgmm.core.tracing.parameters import Layout, flatten, layout_of, read_fixed
from jaxgmm.models.model import Model
from jaxgmm.models.specification import Fitted, Specification, read_estimator
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.notes import LOCAL_SEARCH
from jaxgmm.results.summary import Report, shortened

_SOLVED = 1e-4  # an exactly identified model whose Q is higher has no root where it was searched


class Parameters(NamedTuple):
    layout: Layout
    start: Array
    bounds: Bounds

    @classmethod
    def read(cls, start: Any, bounds: Any, fixed: Any) -> "Parameters":
        """A dict keeps the user's order, and a plain tuple in it counts as an array."""
        if hasattr(start, "items"):
            start = OrderedDict(
                (name, list(value) if type(value) is tuple else value)
                for name, value in start.items()
            )
        layout, theta = layout_of(start)
        if layout.names == ("",):
            layout = layout._replace(names=("theta",))
        if fixed is not None:
            layout = layout._replace(fixed=read_fixed(fixed, start))
        limits = layout.bounds(bounds)
        layout.check_inside(theta, limits, "start")
        return cls(layout, theta, limits)


class Structural(Model):
    """A new one gives `_fitted`, `_misspecified` and the words for its default weight."""

    _default_weight: str

    def __init__(self, spec: Specification, problem: Problem, progress: bool | None) -> None:
        super().__init__(spec, progress)
        self._problem = problem
        self._by_weight: dict[bytes, Problem] = {}
        self._estimations: WeakKeyDictionary[Problem, dict[Hashable, Estimation]] = (
            WeakKeyDictionary()
        )
        if held := _fixed_values(spec.layout):
            spec.facts.append(("Fixed", held))
        if device := runtime.accelerator():
            spec.facts.append(("Device", device))
        if problem.search.is_local:
            spec.facts.append(("Search", "local"))
            spec.notes.append(LOCAL_SEARCH)

    @abstractmethod
    def _fitted(
        self, estimator: Estimator, estimate: Estimate, estimation: Estimation
    ) -> Fitted: ...

    @abstractmethod
    def _misspecified(
        self, fitted: Fitted, estimation: Estimation, default_weight: bool
    ) -> Fitted: ...

    @property
    def _long_run(self) -> LongRun:
        return self._problem.long_run

    def _profiled(self, inner: Indices, long_run: LongRun) -> ProfiledCriterion:
        return profiled_criterion(self._estimation(self._problem, long_run))

    @eager
    def fit(
        self,
        method: str = "cue",
        *,
        weight: Array | None = None,
        optimizer: Any = None,
        misspecified: bool = False,
        windmeijer: bool = False,
    ) -> Fit:
        """Estimate the parameters.

        Parameters
        ----------
        method : {"cue", "twostep", "iterated", "onestep", "el", "et"}, default "cue"
            The estimator. The continuously updated one is the minimum of Q. Empirical likelihood
            and exponential tilting need independent rows or clusters.
        weight : array, shape (d, d), optional
            The first step's weight, by default the inverse of Ω's diagonal at the start. A frame is
            matched by the labels of `fit.moments`.
        optimizer : optax optimiser, optional
            In place of the built-in search.
        misspecified : bool, default False
            For "onestep": errors that hold even if the moment conditions do not.
        windmeijer : bool, default False
            For "twostep": errors that allow for the weight having been estimated.

        Returns
        -------
        Fit

        References
        ----------
        Hansen, Heaton and Yaron (1996), Journal of Business & Economic Statistics 14, 262-280.
        Newey and Smith (2004), Econometrica 72, 219-255. Windmeijer (2005), Journal of
        Econometrics 126, 25-51.

        Examples
        --------
        >>> def moments(theta, row):
        ...     return row["infl"] - theta["mean"]
        >>> model = jg.GMM(moments, jg.datasets.us_macro(), {"mean": 0.0}, cov=jg.HAC(lags=4))
        >>> model.fit("twostep").std_errors.round(2).to_dict()
        {'mean': 0.42}
        """
        estimator = read_estimator(
            method, misspecified=misspecified, windmeijer=windmeijer, optimizer=optimizer
        )
        problem = self._problem_with(weight, optimizer)

        def estimated(long_run: LongRun) -> tuple[Estimation, Estimate]:
            estimation = self._estimation(problem, long_run)
            return estimation, estimator.estimate(estimation)

        with self._working("Fitting"):
            estimator.check(problem.long_run)
            _, (estimation, estimate) = definite(
                problem.long_run, estimated, lambda found: estimator.rests_on(*found)
            )
            fitted = self._fitted(estimator, estimate, estimation)
            fitted = fitted._replace(statistic_name=estimator.statistic_name)
            if fitted.excess and self._spec.cov.centres_for_tests:
                fitted = fitted._replace(centred=estimated(fitted.long_run.for_tests())[1])
            if misspecified:
                fitted = self._misspecified(fitted, estimation, weight is None)
        return self._spec.fit(fitted, self._report(estimator, fitted, estimation, weight is None))

    @eager
    def test_moments(self, which: int | Sequence[int]) -> Test:
        """The C test that some moments hold, given that the others do.

        It is the two-step J less the J without them, both with the first step's Ω.

        Parameters
        ----------
        which : int or list of int
            Their positions, counting from 0.

        Returns
        -------
        Test

        References
        ----------
        Eichenbaum, Hansen and Singleton (1988), Quarterly Journal of Economics 103, 51-78.

        Examples
        --------
        >>> def moments(theta, row):
        ...     return jnp.array([row["infl"], row["tbilrate"], row["unemp"]]) - theta["mean"]
        >>> jg.GMM(moments, jg.datasets.us_macro(), {"mean": 0.0}).test_moments([2]).df
        1
        """
        count = self._problem.evaluator.program.moments
        given = [whole_number("A position", k, -count) for k in np.ravel(which).tolist()]
        suspects = np.unique(np.array(given, int) % count)
        if not given or max(given) >= count or len(suspects) < len(given):
            raise InputError(f"which must hold different positions from 0 to {count - 1}.")
        trusted = np.delete(np.eye(count), suspects, 0)

        def statistics(long_run: LongRun) -> Statistics:
            return general_statistics(self._estimation(self._problem, long_run), trusted)

        null = f"moments {listing(suspects.tolist())} hold"
        with self._working("Testing"):
            excess = count - self._layout.size
            return self._c_test("C test of some moments", null, statistics, excess, len(suspects))

    def _problem_with(self, weight: Array | None, optimizer: Any) -> Problem:
        """One that has taken its steps already, if there is such."""
        problem = self._problem
        if weight is not None:
            root = self._root_of(weight)
            problem = self._by_weight.setdefault(root.tobytes(), replace(problem, root=root))
        if optimizer is not None:
            problem = replace(problem, search=OptaxSearch(optimizer, problem.search))
        return problem

    def _estimation(self, problem: Problem, long_run: LongRun) -> Estimation:
        """Kept, so that fits, tests and sets share their steps."""
        kept = self._estimations.setdefault(problem, {})
        if variant(long_run) not in kept:
            kept[variant(long_run)] = problem.estimation(long_run)
        return kept[variant(long_run)]

    def _root_of(self, weight: Any) -> Array:
        return weight_root(weight, range(self._problem.evaluator.program.moments))

    def _report(
        self, estimator: Estimator, fitted: Fitted, estimation: Estimation, default_weight: bool
    ) -> Report:
        estimate = fitted.estimate
        report = Report()
        report.fact("Moments", estimation.criterion.moments)
        if estimator.weight_label is not None:
            report.fact(estimator.weight_label, self._default_weight if default_weight else "given")
        describe = self._describe_search if estimator.minimizes_q else self._describe_locality
        describe(report, estimation, self._layout.size)
        report.warn(*fitted.repair_concerns(estimator.is_efficient))
        if not fitted.excess and estimator.is_efficient and estimate.statistic > _SOLVED:
            report.warn(
                "The model is exactly identified, but no value that was searched sets the "
                f"moments to zero: Q is {estimate.statistic:.4g}."
            )
        report.warn(*self._rival_notes(estimator, estimate, estimation))
        report.note("These intervals assume strong identification. confidence_set() does not.")
        return report

    def _rival_notes(
        self, estimator: Estimator, estimate: Estimate, estimation: Estimation
    ) -> list[str]:
        rivals = estimator.rivals(estimation)
        if rivals is None or len(rivals.value) == 1:
            return []
        limits = estimation.box if estimator.minimizes_q else estimation.criterion.bounds
        rival = second_minimum(partial(estimator.misfit, estimation), estimate, rivals, limits)
        if rival is None:
            return []
        pairs = zip(self._layout.labels, rival.params, strict=True)
        place = shortened([f"{label} = {value:.4g}" for label, value in pairs])
        name = "Q" if estimator.statistic_name is None else f"the {estimator.statistic_name}"
        return [
            f"A second minimum fits about as well: {name} is {rival.value:.3f} at {place}. The "
            "standard errors take no account of it. Use confidence_set(), or give bounds that rule "
            "it out."
        ]


def _fixed_values(layout: Layout) -> str:
    leaves, _ = flatten(layout.fixed or {})
    return shortened(
        [
            f"{name} = {value:g}" if isinstance(value, int | float | np.number) else name
            for name, value, _ in leaves
        ]
    )
