"""Linear IV from a formula."""

import sys
from collections import OrderedDict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.affine import Affine
from jaxgmm.core.backend import Array, eager
from jaxgmm.core.checks import choice, listing
from jaxgmm.core.covariances import Cluster, Covariance, Homoskedastic, Robust, checked, is_adaptive
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.estimators import METHODS, weight_root
from jaxgmm.core.freezing import freeze, shortfall
from jaxgmm.core.long_run import LongRun
from jaxgmm.core.parameters import layout_of
from jaxgmm.core.reduced import Reduced
from jaxgmm.frames.columns import Table, names_of
from jaxgmm.frames.effects import Effects, singletons
from jaxgmm.frames.formulas import ModelMatrix, parse
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.inversion.surface import Surface
from jaxgmm.models import iv_estimators
from jaxgmm.models.first_stage import Strength, stata_factor
from jaxgmm.models.iv_columns import Columns
from jaxgmm.models.model import TWO_WAY, Model, is_indefinite
from jaxgmm.models.reports import refrozen
from jaxgmm.results.first_stage import FirstStage, weakness
from jaxgmm.results.fit import Fit
from jaxgmm.results.summary import Facts, number

_SMALL = 150  # up to this (p + 1) d, one joint reduction is the fastest way to everything
_LARGEST = 4e8  # entries of the products behind a reduction


def iv(
    formula: str,
    data: Any,
    *,
    cov: Covariance | None = None,
    time: str | None = None,
    absorb: str | Sequence[str] | None = None,
    controls: str = "partial",
) -> "IV":
    """A linear model, `"y ~ w + [x ~ z1 + z2]"`. Without the bracket it is OLS.

    `cov` is by default Robust(), or clusters on the first factor in `absorb`. `lag(x, k)` and
    `lead(x, k)` follow `time`. Tests and sets partial the controls out, or with
    `controls="profile"` treat them as nuisance parameters.
    """
    caller = sys._getframe(1)
    # Arrays are left out: one that stood in for a missing column would not be sorted with the rest.
    scope = {
        name: value
        for name, value in {**caller.f_globals, **caller.f_locals}.items()
        if callable(value)
        or isinstance(value, ModuleType | Real | str)
        or (isinstance(value, list | tuple) and len(value) < 100)
    }
    return IV(formula, data, cov, time, absorb, controls, scope)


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
        self._partials = choice("controls", controls, ("partial", "profile")) == "partial"
        absorbed, table = names_of("absorb", absorb), Table(data)
        default = Cluster(absorbed[0]) if absorbed else Robust()
        self._cov, self._notes = checked(default if cov is None else cov, linear=True), []
        self._classical = isinstance(self._cov, Homoskedastic)
        timeline = Timeline(table, time)
        selection = Selection(timeline)
        design = ModelMatrix(parse(formula), timeline, selection, scope)
        if design.has_shifts and absorbed and time is None:
            self._notes.append(
                warn(
                    "lag and lead follow the order of the rows, so in a panel they cross from "
                    "one unit to the next. Build them within units first, with "
                    "groupby(unit).shift()."
                )
            )
        factors = [table.labels(name)[0][timeline.order] for name in absorbed]
        for name, codes in zip(absorbed, factors, strict=True):
            selection.drop(codes < 0, f"missing {name}")
        kept = selection.rows()
        if absorbed:
            alone = np.zeros(timeline.n, bool)
            alone[kept] = singletons([codes[kept] for codes in factors])
            selection.drop(alone, "alone in an absorbed group")
            kept = selection.rows()
        effects = Effects([codes[kept] for codes in factors]) if absorbed else None
        self._columns = columns = Columns(*design.arrays(), effects, selection)
        self._settle_rows(timeline, selection, kept)
        self._layout = layout_of(OrderedDict.fromkeys(columns.regressor_names, 0.0))[0]
        self._bounds = self._layout.bounds(None)[0]
        self._linear, self._free_effects = (
            columns.linear(np.arange(columns.controls)),
            self._count_effects(effects),
        )
        self._row_facts.insert(0, ("Formula", " ".join(formula.split())))
        if effects is not None:
            self._row_facts.append(
                ("Absorbed", f"{', '.join(map(str, absorbed))}: {effects.rank:,} effects")
            )

    def _count_effects(self, effects: Effects | None) -> int:
        """The effects that cost degrees of freedom: all but those nested in clusters."""
        if effects is None:
            return 0

        def is_nested(codes: np.ndarray, clusters: np.ndarray) -> bool:
            one = np.empty(codes.max() + 1, int)
            one[codes] = clusters
            return bool((one[codes] == clusters).all())

        nested = [
            codes
            for codes in effects.factors
            if any(is_nested(codes, way) for way in self._rows.clusters)
        ]
        return effects.rank - (Effects(nested).rank if nested else 0)

    @cached_property
    def _long_run(self) -> LongRun:
        scores = emphasis = None
        if is_adaptive(self._cov):
            # As in R's sandwich, the rules see the scores in the user's units, less the
            # intercept's.
            emphasis = np.array(
                [name != "Intercept" for name in self._columns.instrument_names], float
            )
            emphasis += not emphasis.any()
            scores = self._linear.scores(self._two_stage)
        long_run = freeze(
            self._cov,
            self._rows,
            scores,
            None if emphasis is None else emphasis[:, None] * self._columns.to_raw,
        )
        n, lost = self._rows.n, self._free_effects + self._columns.controls
        return replace(long_run, scale=n / (n - lost)) if self._free_effects else long_run

    @cached_property
    def _two_stage(self) -> Array:
        return self._linear.weighted(np.eye(len(self._linear.instruments))).params

    @cached_property
    def _reductions(self) -> dict[Any, Affine]:
        return {}

    def _affine(self, inner: tuple[int, ...], long_run: LongRun) -> Affine:
        """The reduction in the parameters `inner`, with the other controls partialled out."""
        key, size, controls = (
            (inner, len(long_run.groups)),
            self._layout.size,
            self._columns.controls,
        )
        if key in self._reductions:
            return self._reductions[key]
        out = np.setdiff1d(np.arange(controls), inner)
        in_order = np.array_equal(out, np.arange(len(out)))
        order = np.concatenate([out, np.setdiff1d(np.arange(controls), out)])
        linear = (self._linear if in_order else self._columns.linear(order)).partialled(len(out))
        if self._classical:
            found = linear.homoskedastic(self._columns.residual_df)
        elif in_order and len(out) and self._is_small and long_run.var is None:
            total, variance = self._affine(tuple(range(size)), long_run).reduced
            rest = slice(len(out), None)
            found = Affine(
                Reduced(total[rest, rest], variance[rest, rest, rest, rest]),
                linear.triangle,
                np.zeros(len(inner)),
            )
        else:
            side = len(linear.variables) * len(linear.instruments)
            if side * max(side, self._rows.n) > _LARGEST:
                raise InputError(
                    f"{len(inner)} coefficients with {len(linear.instruments)} instruments on "
                    f"{self._rows.n:,} rows are too many to treat jointly. Partial the controls "
                    "out, absorb dummies, or use fit('twostep')."
                )
            scores = (
                linear.scores(self._two_stage[list(inner)]) if long_run.var is not None else None
            )
            found = linear.affine(refrozen(self._cov, long_run, self._rows, scores))
        self._reductions[key] = found
        return found

    @property
    def _is_small(self) -> bool:
        side = len(self._linear.variables) * len(self._linear.instruments)
        return side <= _SMALL and side * self._rows.n <= 3e7

    def _inner(self, tested: np.ndarray) -> np.ndarray:
        everything = np.arange(self._layout.size)
        return (
            np.union1d(tested, everything[self._columns.controls :])
            if self._partials or self._classical
            else everything
        )

    def _completed(self, inner: np.ndarray, values: Array) -> Array:
        return self._columns.completed(inner, values)

    def _surface(self, inner: tuple[int, ...], conservative: bool) -> Surface:
        long_run = self._long_run.without_intersection() if conservative else self._long_run
        if reason := shortfall(
            long_run, len(self._linear.instruments) - self._layout.size + len(inner)
        ):
            raise InputError(reason)
        return Surface.unbounded(self._affine(inner, long_run), long_run, self._classical)

    @eager
    def fit(
        self,
        method: str = "cue",
        *,
        weight: Array = None,
        optimizer: Any = None,
        misspecified: bool = False,
    ) -> Fit:
        """Estimate by "cue" (LIML under Homoskedastic()), "twostep", "iterated" or "onestep"
        (2SLS).

        `weight` replaces 2SLS's in the first step, with a row for each control and then each
        instrument. `optimizer` is an optax optimiser for the CUE. `misspecified` gives one-step
        errors that hold even if some instruments are invalid.
        """
        self._check_fit(method, misspecified)
        linear, long_run, notes = self._linear, self._long_run, []
        moments, size = len(linear.instruments), self._layout.size
        root = (
            np.eye(moments)
            if weight is None
            else weight_root(weight, moments) @ self._columns.to_raw
        )
        if reason := shortfall(long_run, moments):
            if method != "onestep":
                raise InputError(f"{reason} fit('onestep') needs no inverse.")
            notes.append(warn(f"{reason} Joint tests of that many restrictions cannot be made."))
        if misspecified and self._classical:
            raise InputError(
                "misspecified=True needs a robust covariance. Use Robust() in place of "
                "Homoskedastic()."
            )

        def estimated(long_run: LongRun) -> iv_estimators.Outcome:
            if self._classical:
                return iv_estimators.classical(
                    linear, self._columns.controls, method, root, long_run.scale
                )
            task = iv_estimators.Task(
                linear,
                self._columns.controls,
                long_run,
                lambda inner: self._affine(inner, long_run),
                self._is_small,
                lambda scores: refrozen(self._cov, long_run, self._rows, scores),
            )
            return task.estimate(method, root, optimizer)

        outcome = estimated(long_run)
        if is_indefinite(long_run, *outcome.variances):
            long_run = long_run.without_intersection()
            outcome, notes = (
                estimated(long_run),
                [*notes, warn(TWO_WAY.format(where="at the estimate"))],
            )
        estimate, title = outcome.estimate, self._title(method, weight is None)
        influence = -(estimate.bread @ linear.instruments) * linear.residual(estimate.params)
        if misspecified:
            influence = iv_estimators.misspecified_influence(
                linear, root, estimate.params, weight is None
            )
            estimate, title = (
                self._misspecified(estimate, influence, long_run),
                f"{title}, with errors robust to misspecification",
            )
        facts: Facts = []
        if size > self._columns.controls:
            label = "Effective F" if size == self._columns.controls + 1 else "Lowest effective F"
            facts.append((label, number(min(self._effective_f))))
            notes += weakness(min(self._effective_f))
        return self._report(
            title,
            estimate,
            influence,
            long_run,
            moments - size,
            [*map(warn, outcome.concerns), *notes],
            facts,
        )

    def _title(self, method: str, default_weight: bool) -> str:
        if self._layout.size == self._columns.controls:
            return "OLS"
        if (method == "onestep" and default_weight) or (
            self._classical and method in ("twostep", "iterated")
        ):
            return "2SLS"
        return "LIML" if self._classical and method == "cue" else METHODS[method]

    @cached_property
    def _strength(self) -> tuple[Strength, float]:
        """The first stage, and the small-sample factor for its statistics."""
        linear, long_run = (
            self._linear.partialled(self._columns.controls),
            replace(self._long_run, scale=1.0),
        )

        def variance(instruments: Array, residual: Array) -> Array:
            if self._classical:
                return np.eye(len(instruments)) * (residual @ residual) / self._rows.n
            scores = None if long_run.var is None else instruments * residual
            own = refrozen(self._cov, long_run, self._rows, scores)
            found = own.product_variance(residual[None], instruments)
            if is_indefinite(long_run, found):
                warn(TWO_WAY.format(where="in the first stage"))
                return own.without_intersection().product_variance(residual[None], instruments)
            return found

        regressors = -linear.triangle[:, :-1].T @ linear.variables
        factor = stata_factor(
            long_run, self._rows.n, len(self._linear.instruments) + self._free_effects
        )
        return Strength(linear.instruments, regressors, variance), factor

    @cached_property
    def _effective_f(self) -> list[float]:
        strength, factor = self._strength
        return [factor * strength.effective(j) for j in range(len(strength.regressors))]

    @eager
    def first_stage(self) -> FirstStage:
        """The effective, Kleibergen-Paap and Cragg-Donald F, and each regressor's conditional F."""
        names = self._layout.labels[self._columns.controls :]
        if not names:
            raise InputError(
                f"There is no first stage, since {listing(self._layout.labels)} are all "
                "exogenous. Add [x ~ z] to the formula."
            )
        strength, factor = self._strength
        if reason := shortfall(self._long_run, len(strength.instruments)):
            raise InputError(reason)
        rows = [
            (factor * strength.ordinary(j), factor * strength.conditional(j))
            for j in range(len(names))
        ]
        table = pd.DataFrame(rows, names, ["f", "conditional_f"]).assign(
            effective_f=self._effective_f
        )
        rank = factor * strength.kleibergen_paap()
        return FirstStage(
            min(self._effective_f),
            rank,
            strength.cragg_donald(self._columns.residual_df),
            table,
            self._facts(self._long_run),
        )
