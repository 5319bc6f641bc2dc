"""Which variables instrument period by period, and which regressors instrument themselves."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from pandas.api import types

from jaxgmm.core.backend import Places
from jaxgmm.core.checks import listing, whole_number
from jaxgmm.core.errors import InputError, quietly
from jaxgmm.frames.formulas import Encoded, ModelMatrix, Parts, parse
from jaxgmm.frames.formulas.parsing import INTERCEPT, Terms
from jaxgmm.frames.formulas.scope import Scope
from jaxgmm.frames.formulas.uses import Use, uses_of
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline
from jaxgmm.results.report import Report

_EXAMPLE = 'gmm={"y": (2, None)}, for lags 2 and beyond'
_FIRST_VALID = 2  # lag of a variable that moves with its own period's error
_MOVES = "which moves with the differenced error"
# A column is a ready-made lag of a variable if the two never move in opposite directions.
_LONGEST_COPIED = 4  # lag
_COMPARED = 2000  # rows
_FEWEST_MOVES = 15  # up, and as many down
_ALONE = 0.05  # moves of one without the other, for each that they share


class Lags(NamedTuple):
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


def read_lags(gmm: Any) -> dict[str, Lags]:
    if not isinstance(gmm, Mapping):
        raise InputError(f"gmm must be a dict, such as {_EXAMPLE}.")
    lags = {}
    for name, pair in gmm.items():
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise InputError(f"gmm needs the first and last lag of {name!r}, as in {_EXAMPLE}.")
        first = whole_number(f"The first lag of {name!r} in gmm", pair[0])
        last = pair[1]
        if last is not None:
            last = whole_number(f"The last lag of {name!r} in gmm", last, first)
        lags[name] = Lags(first, last)
    return lags


class Variable(NamedTuple):
    """An instrument as the user named it."""

    encoded: Encoded
    rows: Places  # of the timeline, in which it has a value
    terms: Terms
    uses: list[Use]  # of the frame's columns

    @classmethod
    def of(cls, terms: Terms, timeline: Timeline, scope: Mapping[str, Any]) -> "Variable":
        selection = Selection(timeline)
        matrix = ModelMatrix(Parts((), terms, (), ()), selection, scope)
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
    first_valid: int  # the first lag of it that is uncorrelated with the differenced error


class Roles:
    """Which regressors may instrument themselves, and which of the given instruments may not."""

    def __init__(
        self,
        terms: Parts[Terms],
        lags: Mapping[str, Lags],
        gmm: Mapping[str, Variable],
        timeline: Timeline,
        scope: Mapping[str, Any],
    ) -> None:
        self._terms = terms
        self._gmm = gmm
        self._timeline = timeline
        self._scope = scope
        (self._outcome,) = self._endogenous(terms.outcome, _FIRST_VALID)
        self._check_first_lags(lags)
        # In x:w, a w that is declared exogenous elsewhere leaves x to be the endogenous one.
        alone = tuple(term for term in terms.endogenous if len(term.factors) == 1)
        self._others = self._endogenous(alone or terms.endogenous, _FIRST_VALID)
        for name, variable in gmm.items():
            if variable.columns != self._outcome.columns:
                first = min(lags[name].first, _FIRST_VALID)
                self._others += self._endogenous(variable.terms, first)

    def own_instruments(self, controls: Encoded, report: Report) -> list[str]:
        """The regressors that are computed from nothing in `gmm`, and from nothing endogenous."""
        outcome = self._outcome
        names = []
        suspects: dict[str, list[str]] = {}
        for name, origin in zip(controls.names, controls.origins, strict=True):
            uses = column_uses(self._terms.controls, self._timeline, origin.factors)
            read = {use.name for use in uses}
            if any(variable.columns <= read for variable in self._gmm.values()):
                continue
            if outcome.columns <= read:
                raise InputError(
                    f"{name!r} would instrument itself, but it holds the outcome, so its "
                    f"difference is correlated with the error's. Add {outcome.name!r}: (2, None) "
                    "to gmm."
                )
            if reason := self._why_invalid(uses):
                suspects.setdefault(reason, []).append(name)
            else:
                names.append(name)
        for reason, own in suspects.items():
            report.warn(
                f"{listing(own)} does not instrument itself, since {reason}. Write a lag as "
                "lag(x), and give its variable to gmm, as in {'x': (2, None)}."
            )
        return names

    def instrument_concerns(self, given: Mapping[str, Variable]) -> list[str]:
        """For those in the formula's bracket, and those `given` as instruments."""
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
            elif reason := self._why_invalid(own, is_in_formula=name not in given):
                concerns.append(
                    f"The instrument {name!r} is invalid, since {reason}. Use a longer lag, or "
                    "give the variable to gmm."
                )
        return concerns

    def _why_invalid(self, uses: list[Use], is_in_formula: bool = True) -> str | None:
        """For a term whose difference would serve as an instrument, if it cannot.

        A formula has its own warning for a term that holds an endogenous variable with no lag.
        """
        read = {use.name for use in uses}
        for variable in [self._outcome, *self._others]:
            for use in uses:
                back = self._periods_back(use)
                if use.name in variable.columns and variable.columns <= read:
                    lag = back - variable.nearest
                    if lag < variable.first_valid and not (lag == 0 and is_in_formula):
                        return f"it holds the endogenous {variable.name!r} at lag {lag}, {_MOVES}"
                elif (copied := self._copied_lag(use, variable)) is not None and (
                    variable is self._outcome or copied + back < variable.first_valid
                ):
                    return f"the column {use.name!r} is lag {copied} of {variable.name!r}, {_MOVES}"
        return None

    def _copied_lag(self, use: Use, variable: Endogenous) -> int | None:
        """The lag of a variable that a column holds ready-made, on any rising scale, if it does."""
        timeline = self._timeline
        if not types.is_numeric_dtype(timeline.table.series(use.name)):
            return None
        sample = slice(None, None, max(timeline.n // _COMPARED, 1))

        def moves(values: np.ndarray, lag: int) -> np.ndarray:
            padded = np.append(values, np.nan)
            now, before = (padded[timeline.source(k, sample)] for k in (lag, lag + 1))
            return np.sign(now - before)

        own = moves(timeline.numbers(use.name), 0)
        for lag in range(1, _LONGEST_COPIED + 1):
            other = moves(variable.values, lag)
            rising, falling = (((own == sign) & (other == sign)).sum() for sign in (1, -1))
            gaps = np.abs(own - other)  # 1 where only one moves, as after rounding
            is_alike = not (gaps == 2).any() and (gaps == 1).sum() <= _ALONE * (rising + falling)
            if is_alike and min(rising, falling) >= _FEWEST_MOVES:
                return lag
        return None

    def _check_first_lags(self, lags: Mapping[str, Lags]) -> None:
        for name, variable in self._gmm.items():
            if variable.columns != self._outcome.columns:
                continue
            behind = min(map(self._periods_back, variable.uses)) - self._outcome.nearest
            if lags[name].first + behind < _FIRST_VALID:
                raise InputError(
                    f"Lag {lags[name].first} of {name!r} is correlated with the differenced error, "
                    f"as it holds the outcome. Start its lags in gmm at {_FIRST_VALID - behind}."
                )

    def _endogenous(self, terms: Terms, first_valid: int) -> list[Endogenous]:
        found = []
        for term in terms:
            uses = column_uses((term,), self._timeline)
            with quietly():  # the model's own reading of it warns
                variable = Variable.of((term,), self._timeline, self._scope)
            values = np.full(self._timeline.n, np.nan)
            values[variable.rows] = variable.encoded.values[0]
            nearest = min(map(self._periods_back, uses), default=0)
            name = str(term).strip("`")
            found.append(Endogenous(name, values, variable.columns, nearest, first_valid))
        return found

    def _periods_back(self, use: Use) -> int:
        return Scope(self._scope, self._timeline).periods_back(use.shifts)
