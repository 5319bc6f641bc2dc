"""The confidence set for one parameter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from jaxgmm.core.solvers.roots import Intervals
from jaxgmm.results.plots import SetPicture, draw_set
from jaxgmm.results.state import codecs
from jaxgmm.results.state.stored import Stored, stored_by
from jaxgmm.results.summary import Summarized, Summary
from jaxgmm.results.tables import Facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes

UNBOUNDED_BY = "Unbounded by"  # a fact, where weak identification is not the cause

_FEWEST_DIGITS = 4
_MOST_DIGITS = 15
_DIGITS_OF_WIDTH = 3  # that the printed ends of a narrow piece still show


def interval_text(intervals: Sequence[tuple[float, float]]) -> str:
    return " and ".join(_piece_text(low, high) for low, high in intervals) or "empty"


def _piece_text(low: float, high: float) -> str:
    digits = _FEWEST_DIGITS
    if 0 < high - low < np.inf:
        shared = np.log10(max(abs(low), abs(high)) / (high - low))
        digits = int(np.clip(shared + _DIGITS_OF_WIDTH, _FEWEST_DIGITS, _MOST_DIGITS))
    opening = "(" if np.isinf(low) else "["
    closing = ")" if np.isinf(high) else "]"
    return f"{opening}{low:.{digits}g}, {high:.{digits}g}{closing}"


@dataclass(repr=False, eq=False, kw_only=True)
class ConfidenceSet(Summarized, Stored):
    """The values that a test does not reject. `value in found` asks about one.

    Attributes
    ----------
    intervals : list of (float, float)
        The pieces in order, with ±inf for an unbounded end.
    undecided : list of (float, float)
        Ranges that are neither accepted nor rejected, because the criterion is not finite there or
        the solver failed. They are not in the set. Usually there are none.
    is_empty, is_bounded : bool
    search_limits : (float, float) or None
        The range that was searched, or None if that was the whole line.

    Examples
    --------
    >>> found = jg.iv("infl ~ [unemp ~ lag(unemp)]", jg.datasets.us_macro()).confidence_set("unemp")
    >>> np.round(found.intervals, 2)
    array([[-0.09,  0.42]])
    >>> 0.0 in found, found.is_bounded
    (True, True)
    """

    intervals: Intervals
    undecided: Intervals
    search_limits: tuple[float, float] | None
    _name: str
    _method: str
    _level: float
    _facts: Facts
    _notes: Sequence[str]
    _picture: Callable[[], SetPicture] = stored_by(codecs.PICTURE)

    @property
    def is_empty(self) -> bool:
        """Whether no value is accepted. With none undecided, that rejects the model."""
        return not self.intervals

    @property
    def is_bounded(self) -> bool:
        """Whether every end is finite."""
        return bool(np.isfinite(self.intervals).all())

    @property
    def _in_words(self) -> str:
        """For a table's cell, where a range that is left out would read as rejected."""
        if not self.undecided:
            return interval_text(self.intervals)
        accepted = f"{interval_text(self.intervals)}; " if self.intervals else ""
        return f"{accepted}undecided in {interval_text(self.undecided)}"

    def __contains__(self, value: float) -> bool:
        return any(low <= value <= high for low, high in self.intervals)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the profile, the critical value, the set and the Wald interval.

        Parameters
        ----------
        ax : matplotlib Axes, optional
            Where to draw. By default, a new figure.

        Returns
        -------
        Axes

        Examples
        --------
        >>> model = jg.iv("infl ~ [unemp ~ lag(unemp)]", jg.datasets.us_macro())
        >>> model.confidence_set("unemp").plot().get_xlabel()
        'unemp'
        """
        pieces = self.intervals, self.undecided
        return draw_set(ax, self._picture(), *pieces, self._name, self._method, self._level)

    def _summarize(self) -> Summary:
        facts = [("Set", interval_text(self.intervals))]
        if self.undecided:
            facts.append(("Undecided", interval_text(self.undecided)))
        if self.search_limits is not None:
            facts.append(("Searched", interval_text([self.search_limits])))
        title = f"{100 * self._level:g}% {self._method} confidence set for {self._name}"
        return Summary(title, facts + self._facts, None, [self._meaning(), *self._notes])

    def _meaning(self) -> str:
        if self.undecided:
            return (
                "The set holds the values that are known to be accepted. It keeps its coverage "
                "only together with the undecided ones."
            )
        if self.is_empty and self.search_limits is not None:
            return (
                "The set is empty: the test rejects every value in the range searched. If the "
                "true value is in that range, the data reject the model's moment conditions."
            )
        if self.is_empty:
            return (
                "The set is empty: the test rejects every value, so the data reject the model's "
                "moment conditions. This is evidence against the model, not a precise estimate."
            )
        limit = dict(self._facts).get(UNBOUNDED_BY)
        cause = "as happens when identification is weak" if limit is None else f"because of {limit}"
        if self.intervals == [(-np.inf, np.inf)]:
            return f"The set is the whole line: the data rule out no value, {cause}."
        pieces = len(self.intervals)
        if pieces == 1 and self.is_bounded:
            searched = "" if self.search_limits is None else " that was searched"
            return f"The set is a bounded interval: the test rejects every other value{searched}."
        shape = f"The set has {pieces} pieces, and the values between them are rejected. "
        if self.is_bounded:
            return shape + "Report them all."
        unbounded = (
            f"It is unbounded: the data cannot rule out extreme values, {cause}. Report it as it "
            "is, and not a Wald interval."
        )
        return shape + unbounded if pieces > 1 else unbounded
