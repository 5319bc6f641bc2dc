"""Which variables instrument period by period, and which regressors instrument themselves."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxgmm.core.backend import Places
from jaxgmm.core.checks import whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.frames.formulas import Encoded, ModelMatrix, Parts, parse
from jaxgmm.frames.formulas.parsing import INTERCEPT, Terms
from jaxgmm.frames.formulas.uses import SHIFT_SIGNS, Use, uses_of
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline

_EXAMPLE = 'gmm={"y": (2, None)}, for lags 2 and beyond'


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
    uses: list[Use]  # of the frame's columns

    @classmethod
    def read(
        cls, argument: str, name: Any, timeline: Timeline, scope: Mapping[str, Any]
    ) -> "Variable":
        code = f"`{name}`" if name in timeline.table.names else name
        selection = Selection(timeline)
        try:
            terms = parse(f"_outcome ~ {code}").controls
            matrix = ModelMatrix(Parts((), terms, (), ()), selection, scope)
            if not selection.keep.any():
                raise InputError("It has no value in any row. Use fewer lags, or more periods.")
            encoded = matrix.encoded().controls.without({"Intercept"})
        except InputError as error:
            raise InputError(f"{argument} names {name!r}, which cannot be read. {error}") from None
        return cls(encoded, selection.rows(), column_uses(terms, timeline))

    @property
    def columns(self) -> set[str]:
        return {use.name for use in self.uses}


def column_uses(terms: Terms, timeline: Timeline, among: Iterable[str] | None = None) -> list[Use]:
    """In the factors of some terms, or in those with these codes."""
    factors = {factor.expr: factor for term in terms for factor in term.factors}
    codes = [code for code in (factors if among is None else among) if code != INTERCEPT]
    known = timeline.table.names
    return [use for code in codes for use in uses_of(factors[code]) if use.name in known]


def own_instruments(
    terms: Parts[Terms], controls: Encoded, gmm: Mapping[str, Variable], timeline: Timeline
) -> list[str]:
    """The regressors that are not computed from any variable in `gmm`."""
    outcome = {use.name for use in column_uses(terms.outcome, timeline)}
    names = []
    for name, origin in zip(controls.names, controls.origins, strict=True):
        read = {use.name for use in column_uses(terms.controls, timeline, origin.factors)}
        if any(variable.columns <= read for variable in gmm.values()):
            continue
        if outcome <= read:
            raise InputError(
                f"{name!r} would instrument itself, but it holds the outcome, so its difference is "
                f"correlated with the error's. Add {str(terms.outcome[0]).strip('`')!r}: (2, None) "
                "to gmm."
            )
        names.append(name)
    return names


def check_first_lags(
    outcome: Terms, lags: Mapping[str, Lags], gmm: Mapping[str, Variable], timeline: Timeline
) -> None:
    own = {use.name for use in column_uses(outcome, timeline)}
    for name, variable in gmm.items():
        if own != variable.columns:
            continue
        nearest = min(map(_periods_back, variable.uses))
        if lags[name].first + nearest < 2:
            raise InputError(
                f"Lag {lags[name].first} of {name!r} is correlated with the differenced error, as "
                f"it holds the outcome. Start its lags in gmm at {2 - nearest}."
            )


def _periods_back(use: Use) -> int:
    """A number of periods that is not written out counts as far enough."""
    return sum(
        SHIFT_SIGNS[function] * int(periods) if periods.isdigit() else 2
        for function, periods in use.shifts
    )


def outcome_concerns(
    outcome: Terms, instruments: Mapping[str, Variable], timeline: Timeline
) -> list[str]:
    own = {use.name for use in column_uses(outcome, timeline)}
    return [
        f"The instrument {name!r} holds the outcome. It is invalid in levels, and in differences "
        "unless it is two periods back or more. gmm gives the valid lags for each equation."
        for name, variable in instruments.items()
        if own <= variable.columns
    ]
