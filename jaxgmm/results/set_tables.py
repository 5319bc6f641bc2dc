"""Dicts of confidence sets that print as one table: a model's parameters, or a response's horizons.

What the sets' summaries share is said once, above the table.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.results.fit import J_TEST, Fit
from jaxgmm.results.notes import SECOND_MINIMUM, interval_text
from jaxgmm.results.sets import ConfidenceSet
from jaxgmm.results.state.stored import packed, unpacked
from jaxgmm.results.summary import Facts, Summarized, Summary, percent

_REJECTED = 0.05  # a J test's p-value
_NUMBER = re.compile(r"(?<![\w\[])-?\d[\d.,e+-]*")
_HOW_TO_READ = (
    "Report the robust sets, which hold however weak identification is. A Wald interval that is "
    "much shorter than its set cannot be trusted."
)


class SetTable(Summarized, dict[Any, ConfidenceSet]):
    def _ends(self, index: pd.Index) -> pd.DataFrame:
        rows = [
            (
                found.intervals[0][0] if found.intervals else np.nan,
                found.intervals[-1][1] if found.intervals else np.nan,
                len(found.intervals),
                found._in_words,
            )
            for found in self.values()
        ]
        return pd.DataFrame(rows, index, ["lower", "upper", "pieces", "set"])

    def _shared(self, table: pd.DataFrame, facts: Facts, notes: list[str]) -> Summary:
        """Where the sets come from different tests, a column names each one's."""
        first, *others = self.values()
        shared = [fact for fact in first._facts if all(fact in other._facts for other in others)]
        methods = [found._method for found in self.values()]
        title = f"{percent(first._level)} {first._method} confidence sets"
        if len(set(methods)) > 1:
            title = f"{percent(first._level)} confidence sets"
            table = table.assign(test=methods)
        return Summary(title, shared + facts, table, [*notes, *self._notes_once()])

    def _notes_once(self) -> list[str]:
        """Of notes that differ only in numbers or the set's name, the first stands for all."""
        by_kind: dict[str, dict[str, ConfidenceSet]] = defaultdict(dict)
        for found in self.values():
            for note in found._notes:
                kind = _NUMBER.sub("", note.replace(repr(found._name), ""))
                by_kind[kind].setdefault(note, found)
        notes = []
        for alike in by_kind.values():
            note, found = next(iter(alike.items()))
            is_alone = len(alike) == 1
            notes.append(note if is_alone else f"For {found._name}, and others like it: {note}")
        return notes


class ResponseSets(SetTable):
    """A dict of sets by horizon, or by term and horizon, that prints as one table."""

    def to_frame(self) -> pd.DataFrame:
        """Each set's `lower` and `upper` end, which are NaN if it is empty, its number of
        `pieces`, and the `set` in words.
        """
        index = pd.Index(list(self))
        index.names = ["term", "horizon"][-index.nlevels :]
        return self._ends(index)

    def _outline(self) -> pd.DataFrame:
        """For a plot, with the test's name as `method`. An undecided value may be in its set."""
        frame = self.to_frame().assign(method=[found._method for found in self.values()])
        for key, found in self.items():
            if ends := np.ravel(found._not_rejected).tolist():
                frame.loc[key, ["lower", "upper"]] = min(ends), max(ends)
        return frame

    def __reduce__(self) -> Any:
        """As a plain dict, so that no stored file depends on this class."""
        return dict, (dict(self),)

    def _summarize(self) -> Summary:
        return self._shared(self.to_frame()[["set"]], [], [])


class ParameterSets(SetTable):
    """A dict of sets by name, that prints as one table beside the estimates."""

    def __init__(
        self, sets: Mapping[str, ConfidenceSet], estimates: Any, facts: Facts, notes: list[str]
    ) -> None:
        super().__init__(sets)
        self._estimates = unpacked(estimates)
        self._facts = facts
        self._notes = notes

    @classmethod
    def beside(cls, sets: Mapping[str, ConfidenceSet], fit: Fit, level: float) -> "ParameterSets":
        table = fit.tidy(level).loc[list(sets), ["estimate", "std_error", "lower", "upper"]]
        estimates = table.rename(columns={"lower": "wald_lower", "upper": "wald_upper"})
        facts = [("Estimator", fit._title)]
        facts += [(name, value) for name, value in fit._facts if name in (J_TEST, "Converged")]
        notes = [_HOW_TO_READ, *(note for note in fit._notes if note.startswith(SECOND_MINIMUM))]
        if fit.j_test.pvalue < _REJECTED:
            notes.append(
                "The J test rejects the moment conditions at 5%. The sets assume that they hold, "
                "and a poor model can make a set short or empty."
            )
        return cls(sets, estimates, facts, notes)

    def to_frame(self) -> pd.DataFrame:
        """The `estimate`, its `std_error`, `wald_lower` and `wald_upper`. Then the set's `lower`
        and `upper` end, which are NaN if it is empty, its `pieces`, and the `set` in words.
        """
        index = pd.Index(list(self))
        return self._estimates.reindex(index).join(self._ends(index))

    def __reduce__(self) -> Any:
        return ParameterSets, (dict(self), packed(self._estimates), self._facts, self._notes)

    def _summarize(self) -> Summary:
        frame = self.to_frame()
        pairs = frame[["wald_lower", "wald_upper"]].to_numpy()
        wald = ["n/a" if np.isnan(pair).any() else interval_text([pair]) for pair in pairs]
        table = frame[["estimate"]].assign(**{"Wald interval": wald, "robust set": frame["set"]})
        facts = [fact for fact in self._facts if fact[0] != J_TEST]
        below = [f"{name}: {value}." for name, value in self._facts if name == J_TEST]
        return self._shared(table, facts, below + self._notes)
