"""What all models share: the robust tests and their sets.

A model gives the criterion in which some parameters are tested. `_set_up` picks the test and starts
the summary. The search then runs in `core.inference`, and `results` labels what it found.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, Indices, eager
from jaxgmm.core.backend.runtime import in_parallel, progress
from jaxgmm.core.checks import confidence_level, counted, listing
from jaxgmm.core.covariance import LongRun, definite, repair_notes
from jaxgmm.core.covariance.interface import variant
from jaxgmm.core.criteria.interface import Criterion, Reach
from jaxgmm.core.errors import MESSAGES, NOT_FINITE, SUCCESS, EstimationError, InputError, quietly
from jaxgmm.core.estimators.diagnostics import Statistics
from jaxgmm.core.estimators.estimation import Estimation, is_boxed, probed
from jaxgmm.core.inference.choice import Request
from jaxgmm.core.inference.interface import RobustTest
from jaxgmm.core.inference.profiles import ProfiledCriterion
from jaxgmm.core.inference.ranges import function_range
from jaxgmm.core.inference.regions import find_region
from jaxgmm.core.inference.restrictions import least_where_zero
from jaxgmm.core.inference.sets import invert
from jaxgmm.core.solvers.scans import MOST_SCANNED
from jaxgmm.core.solvers.solution import Bounds, Solution
from jaxgmm.core.tracing.functions import ParameterFunction
from jaxgmm.frames.columns import names_of
from jaxgmm.models.specification import Specification
from jaxgmm.results import notes
from jaxgmm.results.fit import Fit
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.regions import ConfidenceRegion, labelled_region
from jaxgmm.results.set_tables import ParameterSets
from jaxgmm.results.sets import ConfidenceSet, function_set, parameter_set
from jaxgmm.results.summary import Report, Summary, shortened

_USUAL_LEVEL = 0.95  # at which a test's notes judge it


class Setup(NamedTuple):
    """For a test of some parameters."""

    profiled: ProfiledCriterion
    inner: Indices  # the parameters that are in the criterion
    indices: Indices  # of the tested ones among those
    test: RobustTest
    report: Report
    request: Request  # with what the model has added


class _Null(NamedTuple):
    tested: Indices  # the parameters that it restricts
    request: Request
    minimum: Callable[[Setup], Solution]  # of Q where it holds, as a batch of one
    words: str


class Model(ABC):
    """A new model gives `_long_run`, `_profiled` and its own `fit`."""

    _title: str

    def __init__(self, spec: Specification, progress: bool | None = None) -> None:
        self._spec = spec
        self._progress = progress
        self._layout = spec.layout
        self._profiled_by_key: dict[Hashable, ProfiledCriterion] = {}

    @property
    @abstractmethod
    def _long_run(self) -> LongRun:
        """The model's covariance, bound to its sample."""

    @abstractmethod
    def _profiled(self, inner: Indices, long_run: LongRun) -> ProfiledCriterion:
        """The criterion in the parameters `inner`, under that covariance or its fallback."""

    @abstractmethod
    def fit(self) -> Fit: ...

    def __repr__(self) -> str:
        spec = self._spec
        facts = [("Parameters", listing(self._layout.labels)), *spec.facts]
        if spec.reader is not None:
            facts.append(("Covariance", repr(spec.cov.detached(spec.rows))))
        return str(Summary(self._title, facts, None, ["Call fit(), test() or confidence_sets()."]))

    @contextmanager
    def _working(self, title: str) -> Iterator[None]:
        with progress(title, self._progress), in_parallel():
            yield

    def _inner(self, tested: Indices) -> Indices:
        """The parameters that remain in the criterion when these are tested."""
        return np.arange(self._layout.size)

    def _completed(self, inner: Indices, values: Array) -> Array:
        """All parameters, from those that remained."""
        return values

    @property
    def _reported(self) -> list[str]:
        """The parameters that `confidence_sets` covers by default."""
        labels = self._layout.labels
        return [name for name in labels if name not in self._spec.incidental] or labels

    def _headline_fit(self, method: str, tested: Indices) -> Fit:
        """The fit that `confidence_sets` shows beside such sets."""
        return self.fit()

    def _effective_f(self) -> float | None:
        """The instruments' strength, where the model has a measure of it."""
        return None

    @eager
    def criterion(self, params: Mapping[str, Any]) -> float:
        """The continuously updated criterion, Q(θ) = n ḡ' Ω(θ)⁻¹ ḡ.

        Parameters
        ----------
        params : dict or Series
            A value for every parameter. In `iv`, controls that are left out are partialled out.

        Returns
        -------
        float

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp)]", jg.datasets.us_macro())
        >>> round(model.criterion({"unemp": 0.5}), 2)
        6.03
        """
        given, values = self._layout.assign(params, "params")
        absent = np.setdiff1d(self._inner(given), given)
        if len(absent):
            labels = listing(self._layout.labels[k] for k in absent)
            raise InputError(f"params lacks {labels}. To profile those out, use test().")
        theta = values[np.argsort(given)]
        value = self._profiled_for(given, self._long_run).criterion.values(theta[None])[0]
        if not np.isfinite(value):
            raise EstimationError(MESSAGES[NOT_FINITE])
        return float(value)

    @eager
    def test(
        self,
        null: Mapping[str, Any] | Callable[[Any], Any],
        *,
        method: str = "ar",
        critical: str | None = None,
        reps: int = 9999,
        seed: int = 0,
    ) -> Test:
        """Test some parameters with the others profiled out, however weak identification is.

        The Anderson-Rubin (AR) statistic is the global minimum of Q over the other parameters. QLR
        is that less the minimum over all parameters.

        Parameters
        ----------
        null : dict or callable
            The values of the parameters that are tested. Or a function from the dict of parameters
            to a number or a vector, which the AR test then tests to be zero.
        method : {"ar", "auto", "qlr", "klm", "jklm", "clr", "t", "ar-wald", "jackknife"}
            The statistic, by default "ar". We recommend "auto", which takes QLR where the
            covariance is well estimated, and otherwise the bootstrapped AR test. The last three
            are for `iv`: the wild bootstrap of a coefficient of OLS or 2SLS, the Wald form of AR,
            and the test for many instruments, which "auto" takes when they are many.
        critical : {"subset", "conditional", "projection", "bootstrap"}, optional
            By default the method's own. AR's is "subset", which takes a degree of freedom for each
            other parameter. "projection" gives one for every moment, which is always valid and
            loses power. "conditional" simulates a critical value from this sample, which is valid
            too and keeps the power. "bootstrap" suits few clusters and persistent series.
        reps : int, default 9999
            The bootstrap's draws. If there are no more patterns of signs, it tries them all.
        seed : int, default 0
            Of those draws.

        Returns
        -------
        Test

        References
        ----------
        Inoue, Jordà and Kuersteiner (2025). Kleibergen (2005), Econometrica 73, 1103-1123.
        Andrews and Mikusheva (2016), Econometrica 84, 1571-1612. Davidson and MacKinnon (2010),
        Journal of Business & Economic Statistics 28, 128-144.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp)]", jg.datasets.us_macro())
        >>> round(model.test({"unemp": 0.5}).pvalue, 3)
        0.014
        """
        request = Request(method, critical, reps, seed)
        tested, request, minimum, words = (
            self._function_null(null, request) if callable(null) else self._null(null, request)
        )
        with self._working("Testing"):
            setup = self._set_up(tested, request)
            found = minimum(setup)
            verdict = setup.test(setup.profiled.estimation, found)
            statistic, pvalue = (float(part[0]) for part in verdict)
            if self._spec.cov.centres_for_tests:
                settled = replace(request, settled=setup.test)
                setup = self._set_up(tested, settled, for_pvalue=False)
                setup.report.note(notes.CENTRED_PVALUE)
                found = minimum(setup)
                statistic = float(setup.test.statistic(setup.profiled.estimation, found)[0])

        profiled, inner, _, test, report, _ = setup
        if not np.isfinite([statistic, pvalue, float(found.value[0])]).all():
            raise EstimationError(f"The null cannot be tested. {MESSAGES[NOT_FINITE]}")

        if found.status[0] != SUCCESS:
            report.warn(f"{MESSAGES[int(found.status[0])]} The statistic may be too large.")
        moving = slice(None) if callable(null) else test.free
        is_held = profiled.bounds.reached_by(found.params[0])[moving].any()
        if is_held and not test.valid_on_bounds:
            report.warn(notes.ON_BOUND)
        notes.explain_level(report, profiled.long_run, test, _USUAL_LEVEL)
        report.note(*test.notes(statistic, _USUAL_LEVEL))
        self._check_persistence(setup, lambda: profiled.estimation.local.second.params)
        facts = [("Null", words), *test.facts(), *report.facts]
        params = pd.Series(self._completed(inner, found.params[0]), self._layout.labels)
        title = f"{test.title[0].upper()}{test.title[1:]} test"
        return Test(statistic, test.df, pvalue, params, title, facts, report.notes)

    @eager
    def confidence_set(
        self,
        param: str | Callable[[Any], Any],
        *,
        level: float = 0.95,
        method: str = "ar",
        critical: str | None = None,
        reps: int = 9999,
        seed: int = 0,
    ) -> ConfidenceSet:
        """All values of a parameter that `test` accepts, or the range of a function over them.

        Parameters
        ----------
        param : str or callable
            A parameter's name, or a function from the dict of parameters to a number. A function
            gets the hull of its set, by the AR test.
        level : float, default 0.95
            The coverage.
        method, critical, reps, seed
            As in `test`.

        Returns
        -------
        ConfidenceSet
            It may be empty, unbounded, or in several pieces.

        References
        ----------
        Inoue, Jordà and Kuersteiner (2025); section 4.3 for a function.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp)]", jg.datasets.us_macro())
        >>> np.round(model.confidence_set("unemp", level=0.9).intervals, 2)
        array([[-0.05,  0.37]])
        """
        level = confidence_level(level)
        request = Request(method, critical, reps, seed)
        with self._working("Finding the set"):
            if callable(param):
                return self._function_set(param, level, request)
            index = self._layout.scalar(param)
            setup = self._set_up(np.array([index]), request)
            found = invert(setup.profiled, setup.test.tested[0], setup.test, level)
            self._check_persistence(setup, lambda: setup.profiled.cue)
            name = self._layout.labels[index]
            return parameter_set(
                found, name, setup.report, self._spec.coefficients, self._effective_f
            )

    @eager
    def confidence_sets(
        self,
        params: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        method: str = "auto",
    ) -> ParameterSets:
        """Each estimate beside its Wald interval and its robust set, in one table.

        Parameters
        ----------
        params : str or list of str, optional
            By default every parameter, or in a linear model the endogenous ones.
        level : float, default 0.95
            The coverage of each set.
        method : str, default "auto"
            As in `test`.

        Returns
        -------
        dict of ConfidenceSet
            By name. It prints as one table with the J test, and `to_frame()` gives its numbers.

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp)]", jg.datasets.us_macro())
        >>> model.confidence_sets().to_frame()["set"].to_dict()
        {'unemp': '[-0.09411, 0.4197]'}
        """
        level = confidence_level(level)
        names = self._reported if params is None else names_of("params", params)
        if not names:
            raise InputError(
                f"params names no parameter. Use some of {listing(self._layout.labels)}."
            )
        indices, _ = self._layout.assign(dict.fromkeys(names, 0.0), "params")
        labels = [self._layout.labels[k] for k in indices]
        sets = {name: self.confidence_set(name, level=level, method=method) for name in labels}
        with quietly():  # the sets answer most of what a fit warns of
            fit = self._headline_fit(method, indices)
        return ParameterSets.beside(sets, fit, level)

    @eager
    def confidence_region(
        self,
        params: Sequence[str],
        *,
        level: float = 0.95,
        method: str = "ar",
        critical: str | None = None,
    ) -> ConfidenceRegion:
        """All pairs of values that `test` accepts, with the other parameters profiled out.

        Parameters
        ----------
        params : (str, str)
            The names of two parameters.
        level : float, default 0.95
            The coverage.
        method, critical
            As in `test`.

        Returns
        -------
        ConfidenceRegion

        Examples
        --------
        >>> model = jg.iv("tbilrate ~ infl + unemp", jg.datasets.us_macro())
        >>> (0.5, 0.4) in model.confidence_region(("infl", "unemp"))
        True
        """
        level = confidence_level(level)
        tested = [] if isinstance(params, str) else [self._layout.scalar(name) for name in params]
        if len(tested) != 2 or tested[0] == tested[1]:
            raise InputError(
                "A region needs two different parameters, as in confidence_region(('a', 'b'))."
            )
        with self._working("Finding the region"):
            setup = self._set_up(np.array(tested), Request(method, critical))
            found = find_region(setup.profiled, setup.test, level, self._spec.coefficients)
            self._check_persistence(setup, lambda: setup.profiled.cue)
            names = [self._layout.labels[k] for k in tested]
            return labelled_region(found, names, level, setup.report)

    def _c_test(
        self,
        title: str,
        null: str,
        statistics: Callable[[LongRun], Statistics],
        excess: int,
        suspects: int,
    ) -> Test:
        """`excess` is that of all the moments, with the suspect ones."""
        long_run, found = definite(self._long_run, statistics, lambda found: found.variance)
        tested = statistics(long_run.for_tests()) if self._spec.cov.centres_for_tests else found
        references = long_run.for_tests().references
        pvalue = references.difference(tested.every, tested.trusted, excess - suspects, suspects)
        if not np.isfinite([found.every, pvalue]).all():
            raise EstimationError(
                "The moments cannot be tested, as their covariance is singular or has too few "
                "degrees of freedom. Use fewer moments, finer clusters or a shorter bandwidth."
            )
        report = self._spec.report(long_run)
        report.warn(*repair_notes(long_run, "at the estimate"))
        report.note("This test assumes that the remaining moments identify the parameters well.")
        facts = [("Null", null), *report.facts]
        statistic = max(found.every - found.trusted, 0.0)
        return Test(statistic, suspects, pvalue, None, title, facts, report.notes)

    def _null(self, given: Mapping[str, Any], request: Request) -> _Null:
        tested, values = self._layout.assign(given, "null")
        bounds = self._spec.bounds
        theta = np.clip(0.0, bounds.lower, bounds.upper)
        theta[tested] = values
        self._layout.check_inside(theta, bounds, "null value")
        labels = self._layout.labels
        stated = (f"{labels[k]} = {value:g}" for k, value in zip(tested, values, strict=True))

        def minimum(setup: Setup) -> Solution:
            return setup.profiled.minimum_at(setup.indices, values)

        return _Null(tested, request, minimum, ", ".join(stated))

    def _function_null(self, given: Callable[[Any], Any], request: Request) -> _Null:
        function = self._traced(given)
        if function.has_steps:
            raise InputError(
                "The function uses a comparison, a sign or a rounding, so no search can follow it "
                "to zero. Write a null such as a == b as a - b, and smooth any other step, as with "
                "jax.nn.sigmoid."
            )
        if function.size > len(function.indices):
            raise InputError(
                f"The function returns {function.size} values from "
                f"{counted(len(function.indices), 'parameter')}. Test no more than that many."
            )

        def minimum(setup: Setup) -> Solution:
            # The sets whose profiles it uses are those of one restriction.
            one = replace(setup.request, restrictions=1, settled=None)
            single = one.test_for(setup.profiled.criterion, setup.indices)
            return least_where_zero(setup.profiled, function, setup.indices, single.for_functions())

        request = replace(request, restrictions=function.size)
        return _Null(function.indices, request, minimum, f"{_name_of(given)} is zero")

    def _function_set(
        self, given: Callable[[Any], Any], level: float, request: Request
    ) -> ConfidenceSet:
        function = self._traced(given)
        if function.size != 1:
            raise InputError(
                f"The function returns {function.size} values. A confidence set needs one."
            )
        setup = self._set_up(function.indices, replace(request, restrictions=1))
        profiled, _, indices, test, report, _ = setup
        found = function_range(
            profiled, function.derivatives(indices), indices, test.for_functions(), level
        )
        self._check_persistence(setup, lambda: profiled.cue)
        read = [self._layout.labels[k] for k in function.indices]
        return function_set(found, _name_of(given), read, report, self._spec.coefficients)

    def _traced(self, given: Callable[[Any], Any]) -> ParameterFunction:
        steps = self._spec.first_steps
        if steps and ParameterFunction(given, steps.layout).indices[-1] >= self._layout.size:
            raise InputError(
                "The function reads a first step, whose noise a robust test or set would miss. "
                "Make its value a parameter, with the moment theta['value'] - function(theta). Or "
                "use fit.transform()."
            )
        return ParameterFunction(given, self._layout)

    def _profiled_for(self, tested: Indices, long_run: LongRun) -> ProfiledCriterion:
        """Kept, and under the covariance's fallback if it needs that anywhere."""
        inner = self._inner(tested)
        key = variant(long_run), *inner.tolist()
        if key not in self._profiled_by_key:
            _, self._profiled_by_key[key] = definite(
                long_run, partial(self._profiled, inner), lambda found: probed(found.estimation)
            )
        return self._profiled_by_key[key]

    def _set_up(self, tested: Indices, request: Request, for_pvalue: bool = True) -> Setup:
        """By default under the covariance that gives p-values."""
        long_run = self._long_run.for_tests() if for_pvalue else self._long_run
        profiled = self._profiled_for(tested, long_run)
        return self._set_up_on(profiled, self._spec, self._inner(tested), tested, request)

    def _set_up_on(
        self,
        profiled: ProfiledCriterion,
        spec: Specification,
        inner: Indices,
        tested: Indices,
        request: Request,
    ) -> Setup:
        """For a criterion in the parameters `inner`."""
        report = spec.report(profiled.long_run)
        report.warn(*repair_notes(profiled.long_run, "at some values of the parameters"))

        indices = np.searchsorted(inner, tested)
        test = profiled.ready(request.test_for(profiled.criterion, indices))
        report.warn(*notes.sample_concerns(profiled.long_run, test))
        if profiled.criterion.reach(test.free) == Reach.BOX:
            self._describe_locality(report, profiled.estimation, len(test.free))
            self._describe_box(report, profiled.criterion, profiled.estimation.box)
        return Setup(profiled, inner, indices, test, report, request)

    def _check_persistence(self, setup: Setup, point: Callable[[], Array]) -> None:
        """At an estimate, as a false null adds persistence. `point` is called only if needed."""

        def scores() -> Array:
            return setup.profiled.criterion.rows.scores(point())

        if not setup.test.resamples:
            setup.report.warn(*self._spec.persistence_concerns(scores, setup.profiled.long_run))

    def _describe_box(self, report: Report, criterion: Criterion, box: Bounds) -> None:
        """Add how far a search reaches, where the bounds do not say."""
        if not is_boxed(criterion) or criterion.bounds.is_box:
            return
        ranges = [
            "{} in [{:.4g}, {:.4g}]".format(name, *box.of(k))
            for k, name in enumerate(self._layout.labels)
        ]
        report.fact("Search box", shortened(ranges))

    def _describe_locality(self, report: Report, estimation: Estimation, free: int) -> None:
        is_too_wide = free > MOST_SCANNED and is_boxed(estimation.criterion)
        if is_too_wide and not estimation.search.is_local:
            report.fact("Search", f"local, as a scan covers at most {MOST_SCANNED} parameters")
            report.note(notes.LOCAL_SEARCH)


def _name_of(function: Callable[[Any], Any]) -> str:
    return getattr(function, "__name__", "<lambda>").replace("<lambda>", "the function")
