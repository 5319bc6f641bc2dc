"""Which variables instrument period by period, and which regressors instrument themselves.

A regressor may instrument itself unless it holds a recent lag of the outcome, or of anything else
that is endogenous. The formula shows most such lags. A ready-made one is recognised from the data,
by comparing its changes with those of each endogenous variable.
"""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pandas.api import types

from jaxgmm.core.backend import Indices
from jaxgmm.core.checks import listing, whole_number
from jaxgmm.core.errors import InputError, quietly
from jaxgmm.frames.formulas import Encoded, FormulaParts, ModelMatrix, parse
from jaxgmm.frames.formulas.parsing import INTERCEPT, Terms, Use, uses_of
from jaxgmm.frames.formulas.transforms import Scope
from jaxgmm.frames.timeline import Selection, Timeline
from jaxgmm.results.summary import Report

_GMM_EXAMPLE = 'gmm={"y": (2, None)}, for lags 2 and beyond'
_FIRST_VALID = 2  # lag of a variable that moves with its own period's error
_INVALID = "which is correlated with the error"
# For recognising a column as a ready-made lag of a variable:
_LONGEST_COPIED = 4  # lag
_COMPARED_ROWS = 2000  # rows
_FEWEST_MOVES = 15  # up, and as many down in the same periods
_ALONE = 0.05  # moves of the column without the variable, for each that they share
_COPIED_SHARE = 0.8  # of its moves, that equal the variable's in a copy with a few wrong values
_SAME_CHANGE = 1e-4  # relative; single precision stays within it
_UNEXPLAINED = 1e-2  # of the column's length: saving it with few digits leaves less
_NO_VARIATION = 1e-12  # of the same


class LagRange(NamedTuple):
    first: int
    last: int | None

    def within(self, periods: int) -> range:
        """Those that reach back at most so many periods."""
        return range(self.first, 1 + (periods if self.last is None else min(self.last, periods)))

    def __str__(self) -> str:
        if self.last is None:
            return f"lags {self.first} and beyond"
        return (
            f"lag {self.first}" if self.first == self.last else f"lags {self.first} to {self.last}"
        )


def read_lags(gmm: Any) -> dict[str, LagRange]:
    if not isinstance(gmm, Mapping):
        raise InputError(f"gmm must be a dict, such as {_GMM_EXAMPLE}.")
    lags = {}
    for name, pair in gmm.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"gmm needs the first and last lag of {name!r}, as in {_GMM_EXAMPLE}.")
        first = whole_number(f"The first lag of {name!r} in gmm", pair[0])
        last = pair[1]
        if last is not None:
            last = whole_number(f"The last lag of {name!r} in gmm", last, first)
        lags[name] = LagRange(first, last)
    return lags


class Variable(NamedTuple):
    """An instrument as the user named it."""

    encoded: Encoded
    rows: Indices  # of the timeline, in which it has a value
    terms: Terms
    uses: list[Use]  # of the frame's columns

    @classmethod
    def of(cls, terms: Terms, timeline: Timeline, scope: Mapping[str, Any]) -> "Variable":
        selection = Selection(timeline)
        matrix = ModelMatrix(FormulaParts((), terms, (), ()), selection, scope)
        if not selection.keep.any():
            raise InputError("It has no value in any row. Use fewer lags, or more periods.")
        encoded = matrix.encoded().controls.without({"Intercept"})
        own = tuple(term for term in terms if term != INTERCEPT)
        return cls(encoded, selection.rows(), own, column_uses(terms, timeline))

    @classmethod
    def read(
        cls, argument: str, name: Any, timeline: Timeline, scope: Mapping[str, Any]
    ) -> "Variable":
        code = f"`{name}`" if name in timeline.table.names else name
        try:
            return cls.of(parse(f"_outcome ~ {code}").controls, timeline, scope)
        except InputError as error:
            raise InputError(f"{argument} names {name!r}, which cannot be read. {error}") from None

    @property
    def columns(self) -> set[str]:
        return {use.name for use in self.uses}


def column_uses(terms: Terms, timeline: Timeline, among: Iterable[str] | None = None) -> list[Use]:
    """In the factors of some terms, or in those with these codes."""
    factors = {factor.expr: factor for term in terms for factor in term.factors}
    codes = [code for code in (factors if among is None else among) if code != INTERCEPT]
    known = timeline.table.names
    return [use for code in codes for use in uses_of(factors[code]) if use.name in known]


class Endogenous(NamedTuple):
    """A variable that moves with the error of its own period, or of a recent one."""

    name: str
    values: np.ndarray  # (n,), on the timeline
    columns: set[str]
    nearest: int  # the periods back at which it reads those
    first_valid: float  # the first lag of it that is uncorrelated with the error


class InstrumentRoles:
    """Which regressors may instrument themselves, and which of the given instruments may not."""

    def __init__(
        self,
        terms: FormulaParts[Terms],
        lags: Mapping[str, LagRange],
        gmm: Mapping[str, Variable],
        timeline: Timeline,
        scope: Mapping[str, Any],
        has_levels: bool,
    ) -> None:
        self._terms = terms
        self._lags = lags
        self._gmm = gmm
        self._timeline = timeline
        self._scope = scope
        (self._outcome,) = self._endogenous(terms.outcome)
        self._check_first_lags()
        # In x:w, a w that is declared exogenous elsewhere leaves x to be the endogenous one.
        alone = tuple(term for term in terms.endogenous if len(term.factors) == 1)
        self._bracketed = self._endogenous(alone or terms.endogenous)
        # In levels the error holds the unit's effect, and so does every lag of the outcome.
        outcome = self._outcome._replace(first_valid=np.inf) if has_levels else self._outcome
        self._every = [outcome, *self._bracketed]
        for name, variable in gmm.items():
            if variable.columns != outcome.columns:
                self._every += self._endogenous(variable.terms, lags[name].first)

    def own_instruments(self, controls: Encoded, report: Report) -> list[str]:
        """The regressors that are computed from nothing in `gmm`, and from nothing endogenous."""
        outcome = self._outcome
        names = []
        suspects: dict[str, list[str]] = {}
        for origin in dict.fromkeys(controls.origins):
            pairs = zip(controls.names, controls.origins, strict=True)
            own = [name for name, its in pairs if its == origin]
            uses = column_uses(self._terms.controls, self._timeline, origin.factors)
            read = {use.name for use in uses}
            if any(variable.columns <= read for variable in self._gmm.values()):
                continue
            if outcome.columns <= read:
                raise InputError(
                    f"{own[0]!r} would instrument itself, but it holds the outcome, so its "
                    f"difference is correlated with the error's. Add {outcome.name!r}: (2, None) "
                    "to gmm."
                )
            if reason := self._why_invalid(uses, self._every, is_in_formula=True):
                suspects.setdefault(reason, []).extend(own)
            else:
                names += own
        for reason, own in suspects.items():
            report.warn(
                f"{listing(own)} does not instrument itself, since {reason}. Write a lag as "
                "lag(x), and give its variable to gmm, as in {'x': (2, None)}."
            )
        return names

    def instrument_concerns(self, given: Mapping[str, Variable]) -> list[str]:
        """For those in the formula's bracket, in `gmm`, and `given` as instruments."""
        timeline = self._timeline
        uses = {str(term): column_uses((term,), timeline) for term in self._terms.instruments}
        uses |= {name: variable.uses for name, variable in given.items()}
        concerns = []
        for name, own in uses.items():
            if name in given and self._outcome.columns <= given[name].columns:
                concerns.append(
                    f"The instrument {name!r} holds the outcome. It is invalid in levels, and in "
                    "differences unless it is two periods back or more. gmm gives the valid lags "
                    "for each equation."
                )
            elif reason := self._why_invalid(own, self._every, is_in_formula=name not in given):
                concerns.append(
                    f"The instrument {name!r} is invalid, since {reason}. Give the variable to "
                    "gmm instead, as in {'x': (2, None)}."
                )
        for name, variable in self._gmm.items():
            first = self._lags[name].first
            if reason := self._why_invalid(variable.uses, [self._outcome, *self._bracketed], first):
                concerns.append(
                    f"Lag {first} of {name!r} in gmm is invalid, since {reason}. Start at a later "
                    "lag. A variable that is only predetermined belongs outside the bracket."
                )
        return concerns

    def _why_invalid(
        self,
        uses: list[Use],
        variables: list[Endogenous],
        shift: int = 0,
        is_in_formula: bool = False,
    ) -> str | None:
        """For a term that would serve as an instrument, `shift` periods back, if it cannot.

        A formula has its own warning for a term that holds an endogenous variable with no lag.
        """
        read = {use.name for use in uses}
        for variable, use in itertools.product(variables, uses):
            back = shift + self._periods_back(use)
            if use.name in variable.columns and variable.columns <= read:
                lag = back - variable.nearest
                if lag < variable.first_valid and not (lag == 0 and is_in_formula):
                    return f"it holds the endogenous {variable.name!r} at lag {lag}, {_INVALID}"
            elif types.is_numeric_dtype(self._timeline.table.series(use.name)):
                lags = range(back == 0, _LONGEST_COPIED + 1)
                copied = _copied_lag(self._timeline, use.name, variable.values, lags)
                if copied is not None and copied + back < variable.first_valid:
                    held = f"lag {copied} of {variable.name!r}"
                    return f"the column {use.name!r} holds {held}, {_INVALID}"
        return None

    def _check_first_lags(self) -> None:
        for name, variable in self._gmm.items():
            if variable.columns != self._outcome.columns:
                continue
            first = self._lags[name].first
            behind = min(map(self._periods_back, variable.uses)) - self._outcome.nearest
            if first + behind < _FIRST_VALID:
                raise InputError(
                    f"Lag {first} of {name!r} is correlated with the differenced error, as it "
                    f"holds the outcome. Start its lags in gmm at {_FIRST_VALID - behind}."
                )

    def _endogenous(self, terms: Terms, first_valid: int = _FIRST_VALID) -> list[Endogenous]:
        """Whatever lag a term is, two periods before the outcome's is early enough."""
        outcome_uses = column_uses(self._terms.outcome, self._timeline)
        now = min(map(self._periods_back, outcome_uses), default=0)
        found = []
        for term in terms:
            with quietly():  # the model's own reading of it warns
                variable = Variable.of((term,), self._timeline, self._scope)
            values = np.full(self._timeline.n, np.nan)
            values[variable.rows] = variable.encoded.values[0]
            nearest = min(map(self._periods_back, variable.uses), default=0)
            first = min(first_valid, _FIRST_VALID + now - nearest)
            found.append(Endogenous(str(term).strip("`"), values, variable.columns, nearest, first))
        return found

    def _periods_back(self, use: Use) -> int:
        return Scope(self._scope, self._timeline).periods_back(use.shifts)


def _copied_lag(timeline: Timeline, column: str, variable: np.ndarray, lags: range) -> int | None:
    """The nearest of some lags of a variable (n,) that a column was computed from, if any."""
    sample = slice(None, None, max(timeline.n // _COMPARED_ROWS, 1))
    periods = timeline.periods[sample]

    def changes(values: np.ndarray, lag: int) -> np.ndarray:
        now, before = (timeline.source(k, sample) for k in (lag, lag + 1))
        return np.where((now < 0) | (before < 0), np.nan, values[now] - values[before])

    own = changes(timeline.numbers(column), 0)
    others = np.array([changes(variable, lag) for lag in lags])
    for count, lag in enumerate(lags, 1):
        if any(_follows(sign * own, others[count - 1], periods) for sign in (1, -1)):
            return lag
        # The column may be the variable's running sum, as a level is that of its growth.
        level = np.append(variable, np.nan)[timeline.source(lag, sample)]
        if _mostly_equal(own, others[count - 1]) or _mostly_equal(own, level):
            return lag
        if len(needed := _combined_from(own, others[:count], periods)):
            return lags[needed[0]]
    return None


def _mostly_equal(own: np.ndarray, other: np.ndarray) -> bool:
    """Whether some changes are others, but for a few, as where missing lags were filled in."""
    moves = (abs(own) > 0) & ~np.isnan(other)
    equal = np.count_nonzero(np.isclose(own[moves], other[moves], rtol=_SAME_CHANGE, atol=0))
    return bool(
        equal >= _COPIED_SHARE * moves.sum() and len(np.unique(own[moves])) >= 2 * _FEWEST_MOVES
    )


def _follows(own: np.ndarray, other: np.ndarray, periods: Indices) -> bool:
    """Whether some changes go only with others, as those of a log or of a winsorised copy do."""
    agreement = np.sign(own) * np.sign(other)
    size = periods.max() + 1
    up, down = (np.bincount(periods, (agreement > 0) & is_so, size) for is_so in (own > 0, own < 0))
    alone = np.count_nonzero((own != 0) & (agreement == 0))  # as after rounding
    is_alike = not (agreement < 0).any() and alone <= _ALONE * (up + down).sum()
    return bool(is_alike and np.minimum(up, down).sum() >= _FEWEST_MOVES)


def _combined_from(own: np.ndarray, others: np.ndarray, periods: Indices) -> Indices:
    """Which of some series (k, rows) add up to another, but for a constant in each period."""
    given = np.vstack([others, own])
    is_known = ~np.isnan(given).any(0)
    given, periods = given[:, is_known], periods[is_known]
    counts = np.bincount(periods)[periods]
    *series, own = (row - np.bincount(periods, row)[periods] / counts for row in given)
    limit = _UNEXPLAINED * np.linalg.norm(own)
    has_evidence = np.count_nonzero(abs(own) > _UNEXPLAINED * limit) >= 2 * _FEWEST_MOVES
    if not has_evidence or limit < _NO_VARIATION * np.linalg.norm(given[-1]):
        return np.arange(0)
    weights = np.linalg.lstsq(np.transpose(series), own)[0]
    is_exact = np.linalg.norm(own - weights @ series) < limit
    return np.flatnonzero(is_exact & (abs(weights) * np.linalg.norm(series, axis=1) > limit))
