"""The Anderson-Rubin set for each row of an impulse response's table."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import definite, repair_note
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import Horizon, Horizons
from jaxgmm.core.inference.surface import ProfiledCriterion
from jaxgmm.results.inverting import Request, parameter_set, point_set
from jaxgmm.results.plots.style import percent
from jaxgmm.results.report import Report
from jaxgmm.results.sets import ConfidenceSet
from jaxgmm.results.summary import Summarized, Summary
from jaxgmm.results.tables.entries import Facts


class ResponseSets(Summarized, dict[Any, ConfidenceSet]):
    """A dict of sets by horizon, or by term and horizon, that prints as one table."""

    def to_frame(self) -> pd.DataFrame:
        """Each set's `lower` and `upper` end, which are NaN if it is empty, its number of
        `pieces`, and the `set` in words.
        """
        rows = [
            (
                found.intervals[0][0] if found.intervals else np.nan,
                found.intervals[-1][1] if found.intervals else np.nan,
                len(found.intervals),
                found._in_words,
            )
            for found in self.values()
        ]
        index = pd.Index(list(self))
        index.names = ["term", "horizon"][-index.nlevels :]
        return pd.DataFrame(rows, index, ["lower", "upper", "pieces", "set"])

    def __reduce__(self) -> Any:
        """As a plain dict, so that no stored file depends on this class."""
        return dict, (dict(self),)

    def _summarize(self) -> Summary:
        first, *others = self.values()
        facts = [fact for fact in first._facts if all(fact in other._facts for other in others)]
        notes = dict.fromkeys(note for found in self.values() for note in found._notes)
        title = f"{percent(first._level)} Anderson-Rubin confidence sets"
        return Summary(title, facts, self.to_frame()[["set"]], list(notes))


def response_sets(
    horizons: Horizons, index: pd.Index, level: float, facts: Facts, effective_f: Array | None
) -> ResponseSets:
    keys = index.tolist()
    strengths = np.full(len(keys), np.inf) if effective_f is None else effective_f
    found: dict[Any, ConfidenceSet] = {}
    for k, horizon in enumerate(horizons.each):
        h = k % horizons.count
        if reason := horizon.long_run.shortfall(horizon.regression.products.shape[1]):
            raise InputError(f"At horizon {h}: {reason}")
        own = keys[k :: len(horizons.each)]
        names = [f"{key[0]} at horizon {h}" if index.nlevels > 1 else f"horizon {h}" for key in own]
        named = dict(zip(names, strengths[k :: len(horizons.each)].tolist(), strict=True))
        found.update(zip(own, _sets_at(horizon, named, level, Report(facts)), strict=True))
    return ResponseSets((key, found[key]) for key in keys)


def _sets_at(
    horizon: Horizon, names: dict[str, float], level: float, report: Report
) -> list[ConfidenceSet]:
    """`names` has each term's effective F."""
    if horizon.regression.is_exact:
        pairs = zip(names, horizon.regression.estimate.tolist(), strict=True)
        return [point_set(name, value, level, report) for name, value in pairs]
    long_run, profiled = definite(
        horizon.long_run.for_tests(), horizon.profiled, ProfiledCriterion.probe
    )
    if long_run.is_fallback and not horizon.long_run.is_fallback:
        report.warn(repair_note("at some values of the response"))
    sets = []
    for index, name in enumerate(names):
        test = profiled.choose_test(np.array([index]), "ar", "subset")
        request = Request(profiled, test, level, report, horizon.regression.coefficients)
        sets.append(parameter_set(request, name, partial(names.get, name)))
    return sets
