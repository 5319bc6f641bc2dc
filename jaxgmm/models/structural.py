"""What `GMM` and `minimum_distance` share: the parameters, and the fit of a user's function.

The model holds a `Problem`, and keeps an `Estimation` for each weight and covariance that it has
used. So a second fit, a test or a set repeats none of the first one's searches.
"""

from abc import abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, eager, runtime
from jaxgmm.core.checks import listing, unknown, whole_number
from jaxgmm.core.covariance import LongRun, definite
from jaxgmm.core.covariance.interface import variant
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.estimators.corrections import WeightParts
from jaxgmm.core.estimators.diagnostics import Statistics, general_statistics, second_minimum
from jaxgmm.core.estimators.estimation import Estimation, OptaxSearch
from jaxgmm.core.estimators.methods import Estimate, Estimator, weight_root
from jaxgmm.core.estimators.problem import Problem
from jaxgmm.core.inference.profiles import ProfiledCriterion, profiled_criterion
from jaxgmm.core.solvers.solution import Bounds
from jaxgmm.core.tracing.parameters import Layout, flatten, layout_of, read_fixed
from jaxgmm.models.model import Model
from jaxgmm.models.specification import Fitted, Specification, read_estimator, weight_in_words
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.notes import LOCAL_SEARCH, NEEDS_STRENGTH, SECOND_MINIMUM
from jaxgmm.results.summary import Report, shortened

_NO_INVERSE = "fit('onestep') needs no inverse of the covariance, and gives standard errors."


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


class Weight(NamedTuple):
    """The user's, for the first step."""

    root: Array | None  # None for the default
    parts: WeightParts | None = None  # if it is estimated


class Structural(Model):
    """A new one gives `_fitted`, `_misspecified` and the words for its default weight.

    `moments` labels the moments, and `singularity` says why their covariance has no inverse.
    """

    _default_weight: str

    def __init__(
        self,
        spec: Specification,
        problem: Problem,
        moments: pd.Index,
        singularity: str | None,
        progress: bool | None,
    ) -> None:
        super().__init__(spec, progress)
        # The reduction of affine moments inverts their covariance.
        self._problem = replace(problem, affine=False) if singularity else problem
        self._moments = moments
        self._singularity = singularity
        self._by_weight: dict[bytes, Problem] = {}
        self._estimations: WeakKeyDictionary[Problem, dict[Hashable, Estimation]] = (
            WeakKeyDictionary()
        )
        if held := _fixed_values(spec.first_steps.layout if spec.first_steps else spec.layout):
            spec.facts.append(("Fixed", held))
        spec.notes.extend(_unread_concerns(problem, spec.layout))
        if device := runtime.accelerator():
            spec.facts.append(("Device", device))
        spec.facts.append(("Solver", problem.solver))
        if problem.search.is_local:
            spec.facts.append(("Search", "local"))
            spec.notes.append(LOCAL_SEARCH)

    @abstractmethod
    def _fitted(
        self, estimator: Estimator, estimate: Estimate, estimation: Estimation
    ) -> Fitted: ...

    @abstractmethod
    def _misspecified(self, fitted: Fitted, estimation: Estimation, weight: Weight) -> Fitted: ...

    @property
    def _long_run(self) -> LongRun:
        return self._problem.long_run

    def _profiled(self, inner: Indices, long_run: LongRun) -> ProfiledCriterion:
        self._check_invertible()
        return profiled_criterion(self._estimation(self._problem, long_run))

    @eager
    def fit(
        self,
        method: str = "cue",
        *,
        weight: Array | Callable[[Any], Any] | None = None,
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
        weight : array of shape (d, d), or callable, optional
            The first step's weight, by default the inverse of Ω's diagonal at the start. A frame is
            matched by the labels of `fit.moments`. A function gives such a matrix for a row of the
            data, and the inverse of its mean is the weight.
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
        if estimator.is_efficient:
            self._check_invertible()
        uses_derivatives = {
            "An optimizer": optimizer is not None,
            "misspecified=True": misspecified,
            "windmeijer=True": windmeijer,
            estimator.title: estimator.statistic_name is not None,
        }
        for option in filter(uses_derivatives.get, uses_derivatives):
            self._problem.check_derivatives(option, "Use fit() or fit('twostep') without it.")
        given = Weight(None) if weight is None else self._read_weight(weight)
        problem = self._problem_with(given.root, optimizer)

        def estimated(long_run: LongRun) -> tuple[Estimation, Estimate]:
            estimation = self._estimation(problem, long_run)
            return estimation, estimator.estimate(estimation)

        with self._working("Fitting"):
            estimator.check(problem.long_run)
            _, (estimation, estimate) = definite(
                problem.long_run, estimated, lambda found: estimator.rests_on(*found)
            )
            fitted = self._fitted(estimator, estimate, estimation)
            fitted = fitted._replace(
                statistic_name=estimator.statistic_name,
                why_no_j=self._singularity,
                criterion=None
                if estimator.is_efficient
                else self._misfit(estimate, estimation, given),
            )
            if fitted.excess and self._spec.cov.centres_for_tests:
                fitted = fitted._replace(centred=estimated(fitted.long_run.for_tests())[1])
            if misspecified:
                fitted = self._misspecified(fitted, estimation, given)
            report = self._report(estimator, fitted, estimation, weight)
        return self._spec.fit(fitted, report)

    @eager
    def test_moments(self, which: int | str | Sequence[int | str]) -> Test:
        """The C test that some moments hold, given that the others do.

        It is the two-step J less the J without them, both with the first step's Ω.

        Parameters
        ----------
        which : str, int or a list of them
            Their names, such as "odd" or "odd[0]", or their positions, counting from 0.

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
        self._check_invertible()
        count = len(self._moments)
        asked = np.ravel(np.array(which, object)).tolist()
        given = [k for each in asked for k in self._positions(each)]
        suspects = np.unique(np.array(given, int) % count)
        if not given or max(given) >= count or len(suspects) < len(given):
            raise InputError(
                "which must name each moment once, or hold different positions from 0 to "
                f"{count - 1}."
            )
        trusted = np.delete(np.eye(count), suspects, 0)

        def statistics(long_run: LongRun) -> Statistics:
            return general_statistics(self._estimation(self._problem, long_run), trusted)

        null = f"moments {listing(self._moments[suspects].tolist())} hold"
        with self._working("Testing"):
            excess = count - self._layout.size
            return self._c_test("C test of some moments", null, statistics, excess, len(suspects))

    def _positions(self, moment: Any) -> list[int]:
        """Of one moment, or of all under a name."""
        if not isinstance(moment, str):
            return [whole_number("A position", moment, -len(self._moments))]
        if is_numbered(self._moments):
            raise InputError(
                f"The moments have no names, so give the position of {moment!r}, counting from 0. "
                "Or return them in a dict."
            )
        starts = f"{moment}[", f"{moment}."
        labels = list(map(str, self._moments))
        found = [k for k, label in enumerate(labels) if label == moment or label.startswith(starts)]
        if not found:
            raise unknown("moment", moment, labels)
        return found

    def _check_invertible(self) -> None:
        if self._singularity:
            raise InputError(f"{self._singularity} {_NO_INVERSE}")

    def _misfit(self, estimate: Estimate, estimation: Estimation, weight: Weight) -> float:
        """n ḡ'Wḡ. The default weight is the inverse of a sum, and a user's of a mean."""
        root = estimation.first_root if weight.root is None else weight.root / self._spec.nobs**0.5
        return float(((root @ estimate.there.total) ** 2).sum())

    def _problem_with(self, root: Array | None, optimizer: Any) -> Problem:
        """One that has taken its steps already, if there is such."""
        problem = self._problem
        if root is not None:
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

    def _read_weight(self, weight: Any) -> Weight:
        if isinstance(weight, pd.DataFrame) and not is_numbered(self._moments):
            check_labels(weight, self._moments, "weight")
        return Weight(weight_root(weight, self._moments))

    def _report(
        self, estimator: Estimator, fitted: Fitted, estimation: Estimation, weight: Any
    ) -> Report:
        estimate = fitted.estimate
        report = Report()
        report.fact("Moments", estimation.criterion.moments)
        if estimator.weight_label is not None:
            report.fact(estimator.weight_label, weight_in_words(weight, self._default_weight))
        self._describe_locality(report, estimation, self._layout.size)
        if estimator.minimizes_q:
            self._describe_box(report, estimation.criterion, estimation.box)
        report.warn(*fitted.repair_concerns(estimator.is_efficient))
        is_solved = not estimate.statistic > self._problem.solved
        if not fitted.excess and estimator.is_efficient and not is_solved:
            report.warn(
                "The model is exactly identified, but no value that was searched sets the "
                f"moments to zero: Q is {estimate.statistic:.4g}."
            )
        if not self._singularity:
            report.warn(*self._rival_notes(estimator, estimate, estimation))
        report.note(*self._problem.notes(estimate), NEEDS_STRENGTH)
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
            f"{SECOND_MINIMUM}: {name} is {rival.value:.3f} at {place}. The standard errors take "
            "no account of it. Report robust sets, or give bounds that rule it out."
        ]


def _unread_concerns(problem: Problem, layout: Layout) -> list[str]:
    pairs = zip(layout.indices, problem.evaluator.program.reads_leaf, strict=True)
    if not (unread := [layout.labels[k] for own, is_read in pairs if not is_read for k in own]):
        return []
    return [
        warn(
            f"The moments do not depend on {listing(unread)}. Each parameter takes a degree of "
            "freedom, so J and AR reject too often, and AR sets are too small. Remove it from "
            "start."
        )
    ]


def is_numbered(labels: pd.Index) -> bool:
    return isinstance(labels, pd.RangeIndex)


def check_labels(matrix: pd.DataFrame, labels: pd.Index, name: str) -> None:
    """Moments with labels need a frame with the same, or one that is only numbered."""
    numbers = pd.RangeIndex(len(labels))
    if all(axis.equals(labels) or axis.equals(numbers) for axis in matrix.axes):
        return
    if labels.is_unique and all(axis.is_unique and labels.isin(axis).all() for axis in matrix.axes):
        return
    raise InputError(
        f"The rows and columns of {name} do not have the labels {listing(labels)}. Give it those, "
        f"or give {name}.to_numpy() if the order is the same."
    )


def _fixed_values(layout: Layout) -> str:
    leaves, _ = flatten(layout.fixed or {})
    return shortened(
        [
            f"{name} = {value:g}" if isinstance(value, int | float | np.number) else name
            for name, value, _ in leaves
        ]
    )
