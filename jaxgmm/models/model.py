"""What `GMM` and `iv` share: the fit's report, the robust tests and their sets."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, eager
from jaxgmm.core.backend.linalg import inverse_root
from jaxgmm.core.checks import choice, confidence_level, listing
from jaxgmm.core.covariances import Covariance
from jaxgmm.core.distributions import pvalue
from jaxgmm.core.errors import (
    MESSAGES,
    NOT_FINITE,
    SUCCESS,
    UNIDENTIFIED,
    EstimationError,
    InputError,
    warn,
)
from jaxgmm.core.estimators import METHODS, Estimate, sandwich
from jaxgmm.core.freezing import Rows, describe, pinned
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.parameters import Bounds, Layout
from jaxgmm.core.statistics import NAMES, Procedure, procedure
from jaxgmm.frames.covariates import Covariates
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.inversion.surface import Surface
from jaxgmm.models import reports
from jaxgmm.results.adjustment import Influence
from jaxgmm.results.fit import Fit
from jaxgmm.results.functions import Function
from jaxgmm.results.hypothesis import Test, in_brief
from jaxgmm.results.sets import ConfidenceRegion, ConfidenceSet
from jaxgmm.results.summary import Facts

TWO_WAY = (
    "The two-way clustered matrix is not positive definite {where}. The sum of the two one-way "
    "matrices is used in its place, which is conservative."
)


class Model:
    _layout: Layout
    _bounds: Bounds
    _cov: Covariance
    _rows: Rows
    _notes: list[str]

    def _settle_rows(self, timeline: Timeline, selection: Selection, kept: np.ndarray) -> None:
        self._rows = timeline.rows(kept, self._cov)
        self._read = Covariates(timeline.table, timeline.order[kept])
        self._row_facts = reports.sample_facts(timeline, selection, f"{len(kept):,}")
        self._views: dict[Any, tuple[Surface, list[str]]] = {}

    def _surface(self, inner: tuple[int, ...], conservative: bool) -> Surface:
        """The criterion in the parameters `inner`."""
        raise NotImplementedError

    def _inner(self, tested: np.ndarray) -> np.ndarray:
        """The parameters that remain in the criterion when these are tested."""
        return np.arange(self._layout.size)

    def _completed(self, inner: np.ndarray, values: Array) -> Array:
        """All parameters, from those that remained."""
        return values

    def _facts(self, long_run: LongRun) -> Facts:
        return [("Covariance", describe(self._cov, long_run)), *self._row_facts]

    def _view(self, tested: np.ndarray) -> tuple[Surface, np.ndarray, list[str]]:
        """The criterion for a test, the tested parameters' places in it, and notes on it."""
        inner = self._inner(tested)
        key = tuple(inner.tolist())
        if key not in self._views:
            surface, notes = self._surface(key, False), []
            if (
                len(surface.long_run.groups) == 3
                and not np.isfinite(values := surface.probe()).all()
            ):
                # Decided once for all values, so that tests and sets agree.
                safe = self._surface(key, True)
                if np.isfinite(safe.probe()).sum() > np.isfinite(values).sum():
                    surface, notes = (
                        safe,
                        [TWO_WAY.format(where="at some values of the parameters")],
                    )
            self._views[key] = surface, notes
        surface, notes = self._views[key]
        return surface, np.searchsorted(inner, tested), [*self._notes, *map(warn, notes)]

    def _plan(
        self, surface: Surface, tested: np.ndarray, method: str, critical: str
    ) -> tuple[Procedure, Facts]:
        plan = procedure(
            method, critical, surface.moments, surface.size, len(tested), surface.long_run.terms
        )
        return plan, self._facts(surface.long_run)

    def _scalar(self, name: Any) -> int:
        places = self._layout.find(name)
        if len(places) != 1:
            raise InputError(
                f"{name!r} has {len(places)} entries. Name one, such as "
                f"{self._layout.labels[places[0]]!r}."
            )
        return int(places[0])

    @eager
    def criterion(self, params: Mapping[str, Any]) -> float:
        """Q, the continuously updated criterion, at values of the parameters."""
        given, values = self._layout.assign(params, "params")
        if len(absent := np.setdiff1d(self._inner(given), given)):
            raise InputError(
                f"params lacks {listing(np.array(self._layout.labels)[absent])}. To profile those "
                "out, use test()."
            )
        value = self._view(given)[0].criterion.values(values[np.argsort(given)][None])[0]
        if not np.isfinite(value):
            raise EstimationError(MESSAGES[NOT_FINITE])
        return float(value)

    @eager
    def test(
        self, null: Mapping[str, Any], *, method: str = "ar", critical: str = "subset"
    ) -> Test:
        """Test the parameters in `null` with the others profiled out, however weak identification
        is.

        `method` is "ar", "klm", "jklm" or "clr". `critical="projection"` gives AR the larger
        critical value of χ² with one degree of freedom a moment, which is always valid.
        """
        tested, values = self._layout.assign(null, "null")
        theta = np.clip(0.0, *self._bounds)
        theta[tested] = values
        self._layout.check_inside(theta, self._bounds, "null value")
        surface, places, notes = self._view(tested)
        plan, facts = self._plan(surface, places, method, critical)
        found = surface.profile(places, values[None])
        statistic, tail = (float(part[0]) for part in surface.statistic(plan, found))
        if not np.isfinite(statistic):
            raise EstimationError(f"The null cannot be tested. {MESSAGES[NOT_FINITE]}")
        if found.status[0] != SUCCESS:
            notes.append(warn(f"{MESSAGES[int(found.status[0])]} The statistic may be too large."))
        labels, theta = (
            np.array(self._layout.labels),
            self._completed(self._inner(tested), found.params[0]),
        )
        theta[tested] = values
        if critical == "subset" and len(np.setdiff1d(self._on_bounds(theta), tested)):
            notes.append(warn(reports.ON_BOUND))
        facts.insert(
            0,
            (
                "Null",
                ", ".join(
                    f"{name} = {value:g}"
                    for name, value in zip(labels[tested], values, strict=True)
                ),
            ),
        )
        title = f"{reports.test_name(plan, critical, surface.size > len(tested))} test"
        notes += reports.ceiling_notes(surface, plan, 0.95)
        return Test(
            statistic,
            plan.df,
            tail,
            pd.Series(theta, self._layout.labels),
            title[0].upper() + title[1:],
            facts,
            notes,
        )

    @eager
    def confidence_set(
        self,
        param: str | Callable[[Any], Any],
        *,
        level: float = 0.95,
        method: str = "ar",
        critical: str = "subset",
    ) -> ConfidenceSet:
        """All values of a parameter that `test` accepts, or the range of a function over them."""
        level = confidence_level(level)
        if not callable(param):
            place = self._scalar(param)
            surface, places, notes = self._view(np.array([place]))
            plan, facts = self._plan(surface, places[:1], method, critical)
            label = self._layout.labels[place]
            return reports.parameter_set(
                surface, int(places[0]), label, plan, critical, level, facts, notes
            )
        if choice("method", method, NAMES) != "ar":
            raise InputError(
                "A set for a function exists for method='ar' only. Or make the function a "
                "parameter."
            )
        function = Function(param, self._layout)
        if function.size != 1:
            raise InputError(
                f"The function returns {function.size} values. A confidence set needs one."
            )
        surface, places, notes = self._view(np.array(function.places))
        plan, facts = self._plan(surface, places[:1], method, critical)
        name = getattr(param, "__name__", "<").replace("<lambda>", "<")
        name = "the function" if name == "<" else name
        return reports.function_set(
            surface, function.smooth(places), places, name, plan, critical, level, facts, notes
        )

    @eager
    def confidence_region(
        self, params: Sequence[str], *, level: float = 0.95, critical: str = "subset"
    ) -> ConfidenceRegion:
        """All pairs of values of two parameters that the AR test accepts, with the others profiled
        out.
        """
        level = confidence_level(level)
        tested = [] if isinstance(params, str) else [self._scalar(name) for name in params]
        if len(tested) != 2 or tested[0] == tested[1]:
            raise InputError(
                "A region needs two different parameters, as in confidence_region(('a', 'b'))."
            )
        surface, places, notes = self._view(np.array(tested))
        plan, facts = self._plan(surface, places, "ar", critical)
        return reports.region(
            surface, places, [self._layout.labels[k] for k in tested], plan, level, facts, notes
        )

    def _on_bounds(self, theta: Array) -> np.ndarray:
        return np.flatnonzero((theta <= self._bounds.lower) | (theta >= self._bounds.upper))

    @staticmethod
    def _check_fit(method: str, misspecified: bool) -> None:
        choice("method", method, METHODS)
        if misspecified and method != "onestep":
            raise InputError(
                "misspecified=True needs a fixed weight. Use fit('onestep', misspecified=True)."
            )

    def _misspecified(self, estimate: Estimate, influence: Array, long_run: LongRun) -> Estimate:
        """The estimate with the covariance of another influence function."""
        variance = reports.refrozen(self._cov, long_run, self._rows, influence).variance(influence)
        return estimate._replace(
            cov=np.where(
                np.isfinite(estimate.cov), sandwich(np.eye(len(variance)), variance), estimate.cov
            )
        )

    def _report(
        self,
        title: str,
        estimate: Estimate,
        influence: Array,
        long_run: LongRun,
        excess: int,
        notes: list[str],
        facts: Facts,
    ) -> Fit:
        status, labels = int(estimate.status), np.array(self._layout.labels)
        if status == NOT_FINITE:
            raise EstimationError(f"The fit failed. {MESSAGES[NOT_FINITE]}")
        notes, errors = [*self._notes, *notes], np.sqrt(np.diag(estimate.cov))
        if status not in (SUCCESS, UNIDENTIFIED):
            notes.insert(0, warn(MESSAGES[status]))
        if np.isinf(errors).any():
            notes.insert(0, warn(f"{listing(labels[np.isinf(errors)])}: {MESSAGES[UNIDENTIFIED]}"))
        if len(held := self._on_bounds(estimate.params)):
            notes.insert(
                0,
                warn(
                    f"The estimate of {listing(labels[held])} is on a bound, where standard "
                    "errors and the J test do not hold."
                ),
            )
        if long_run.kind == "cluster" and min(long_run.sizes) < 20:
            notes.append(
                f"With only {min(long_run.sizes)} clusters, the normal approximation may be poor."
            )
        statistic = float(estimate.statistic) if excess else 0.0
        tail = float(pvalue(statistic, excess, long_run.terms)) if excess else np.nan
        shared = self._facts(long_run)
        j_test = Test(
            statistic, excess, tail, None, "J test of the overidentifying restrictions", shared
        )
        converged = status in (SUCCESS, UNIDENTIFIED)
        facts = [
            *shared,
            ("J test", in_brief(j_test) if excess else "none, as the model is exactly identified"),
            *facts,
        ]
        return Fit(
            nobs=self._rows.n,
            converged=converged,
            j_test=j_test,
            _index=pd.Index(self._layout.labels),
            _values=estimate.params,
            _errors=errors,
            _cov=estimate.cov,
            _df=long_run.terms,
            _title=title,
            _facts=facts if converged else [("Converged", "NO"), *facts],
            _notes=notes,
            _layout=self._layout,
            _influence=Influence(
                influence, pinned(self._cov, long_run), self._rows, long_run.scale
            ),
            _read=self._read,
        )


def is_indefinite(long_run: LongRun, *variances: Array) -> bool:
    """Whether a two-way matrix has a negative eigenvalue, as against a zero one."""
    ridged = (variance + 1e-10 * np.diag(abs(np.diag(variance)) + 1e-300) for variance in variances)
    return len(long_run.groups) == 3 and any(
        np.isnan(inverse_root(matrix)).any() for matrix in ridged
    )
