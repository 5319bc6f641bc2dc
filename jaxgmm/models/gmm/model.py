"""The `GMM` class."""

from collections.abc import Callable, Mapping
from typing import Any

from jaxgmm.core.backend import Array, Places, eager
from jaxgmm.core.covariance import Covariance, LongRun, Robust, checked, definite, repair_note
from jaxgmm.core.criteria.choose import Problem, evaluator_on_host
from jaxgmm.core.estimators import Estimate, Estimation, Steps, weight_root
from jaxgmm.core.estimators.misspecification import general_influence
from jaxgmm.core.inference.surface import Surface
from jaxgmm.frames.columns import Table
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.gmm.checks import check_moments
from jaxgmm.models.gmm.reading import read_sample, read_start
from jaxgmm.models.model import Model
from jaxgmm.models.specification import Fitted, read_estimator
from jaxgmm.results.fit import Fit
from jaxgmm.results.report import Report

_ROBUST = Robust()
_SOLVED = 1e-4  # an exactly identified model whose Q is higher has no root where it was searched


class GMM(Model):
    """A model given by moment conditions, E[moments(theta, row)] = 0.

    Parameters
    ----------
    moments : callable
        `moments(theta, row)` takes a dict of parameters and a dict with one row of `data`, and
        returns a vector. It is written in `jax.numpy`.
    data : DataFrame or dict of arrays
        Rows that lack a value which the function reads are dropped and counted.
    start : dict
        A number or an array for each parameter.
    cov : Robust, HAC, Cluster or EWC, default Robust()
        The moments' covariance.
    bounds : dict, optional
        (lower, upper) by parameter, with None for no bound. Nonlinear moments are searched within
        them, and otherwise in a wide box that the result names.
    time : str, optional
        The column that orders the rows. Absent periods then keep their distance.
    vectorized : bool, default False
        Whether `moments` takes all rows at once, and returns n by d.
    affine : bool, optional
        Whether the moments are affine in `theta`. By default that is proved from the function.

    References
    ----------
    Hansen (1982), Econometrica 50, 1029-1054.

    Examples
    --------
    >>> def moments(theta, row):
    ...     error = row["infl"] - theta["mean"]
    ...     return jnp.array([error, error**2 - theta["sd"] ** 2])
    >>> us = jg.datasets.us_macro()
    >>> model = jg.GMM(moments, us, {"mean": 3.0, "sd": 2.0}, bounds={"sd": (0, 20)})
    >>> model.fit().params.round(2).to_dict()
    {'mean': 3.96, 'sd': 3.25}
    """

    @eager
    def __init__(
        self,
        moments: Callable[[Any, Any], Array],
        data: Any,
        start: Mapping[str, Any],
        *,
        cov: Covariance = _ROBUST,
        bounds: Mapping[str, Any] | None = None,
        time: str | None = None,
        vectorized: bool = False,
        affine: bool | None = None,
    ) -> None:
        checked(cov)
        layout, theta = read_start(start)
        limits = layout.bounds(bounds)
        layout.check_inside(theta, limits, "start")
        timeline = Timeline(Table(data), time)
        spec, program, sample, kept = read_sample(
            moments, timeline, layout, limits, cov, bool(vectorized)
        )
        evaluator = evaluator_on_host(program, sample, len(kept))
        problem = Problem(evaluator, spec.rows, cov, theta, limits, affine)
        spec.notes.extend(check_moments(problem, lambda row: timeline.name_of(kept[row])))
        super().__init__(spec)
        self._estimation = Estimation(problem)

    @property
    def _long_run(self) -> LongRun:
        return self._estimation.long_run

    def _surface(self, inner: Places, long_run: LongRun) -> Surface:
        return Surface(self._estimation.steps(long_run))

    @eager
    def fit(
        self,
        method: str = "cue",
        *,
        weight: Array | None = None,
        optimizer: Any = None,
        misspecified: bool = False,
    ) -> Fit:
        """Estimate the parameters.

        Parameters
        ----------
        method : {"cue", "twostep", "iterated", "onestep"}, default "cue"
            The estimator. The continuously updated one is the global minimum of Q.
        weight : array, shape (d, d), optional
            The first step's weight, by default the inverse of Ω's diagonal at the start.
        optimizer : optax optimiser, optional
            In place of the built-in global search.
        misspecified : bool, default False
            For "onestep": errors that hold even if the moment conditions do not.

        Returns
        -------
        Fit

        References
        ----------
        Hansen, Heaton and Yaron (1996), Journal of Business & Economic Statistics 14, 262-280.

        Examples
        --------
        >>> def moments(theta, row):
        ...     return row["infl"] - theta["mean"]
        >>> model = jg.GMM(moments, jg.datasets.us_macro(), {"mean": 0.0}, cov=jg.HAC(lags=4))
        >>> model.fit("twostep").std_errors.round(2).to_dict()
        {'mean': 0.42}
        """
        estimator = read_estimator(method, misspecified)
        estimation = self._estimation
        problem = estimation.problem
        moments = problem.evaluator.program.moments
        if weight is not None or optimizer is not None:
            root = None if weight is None else weight_root(weight, moments)
            estimation = Estimation(problem, root, optimizer)

        def estimated(long_run: LongRun) -> tuple[Estimate, Steps]:
            steps = estimation.steps(long_run)
            return estimator.estimate(steps), steps

        long_run, (estimate, steps) = definite(
            estimation.long_run,
            estimated,
            lambda found: Estimate.rests_on(*found),
        )
        influence = -estimate.bread @ problem.evaluator.scores(estimate.params)
        excess = moments - self._layout.size
        fitted = Fitted(estimator.title, estimate, influence, long_run, excess)
        if misspecified:
            influence = general_influence(problem, steps, estimate.params, weight is None)
            fitted = fitted.misspecified(influence)

        report = Report()
        report.fact("Moments", moments)
        if estimator.minimizes_q:
            report.facts += self._box_facts(Surface(steps))
        if long_run.is_fallback:
            report.warn(repair_note("at the estimate"))
        if not excess and estimator.is_efficient and estimate.statistic > _SOLVED:
            report.warn(
                "The model is exactly identified, but no value that was searched sets the "
                f"moments to zero: Q is {estimate.statistic:.4g}."
            )
        report.note("These intervals assume strong identification. confidence_set() does not.")
        return self._spec.fit(fitted, report)
