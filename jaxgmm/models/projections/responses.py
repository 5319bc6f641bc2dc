"""What all projections share: the left-hand side at each horizon, and the result."""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import Rows, repair_note
from jaxgmm.core.inference.horizons import Horizon, Horizons, by_term
from jaxgmm.core.inference.support import carriers_of, persistence_of
from jaxgmm.frames.covariates import CovariateReader
from jaxgmm.frames.timeline import Timeline
from jaxgmm.results.cautions import few_carriers, is_few, short_bandwidth
from jaxgmm.results.first_stage import weakness
from jaxgmm.results.report import Report
from jaxgmm.results.response import ImpulseResponse

MOST_HORIZONS = 10_000


class Response(NamedTuple):
    wording: str  # for the outcome {y}
    from_before: bool = False  # less the outcome in the period before the shock
    sums: bool = False  # over the horizons so far
    sums_shock: bool = False  # and the shock is summed likewise

    def by_horizon(self, timeline: Timeline, values: Array) -> Iterator[np.ndarray]:
        """The series (n,) at horizon 0, 1, and so on."""
        base: np.ndarray | float = -timeline.lag(values, 1) if self.from_before else 0.0
        for h in itertools.count():
            current = timeline.lag(values, -h)
            current += base
            if self.sums:
                base = current
            yield current


RESPONSES = {
    "level": Response("{y}"),
    "difference": Response("the change in {y}", from_before=True),
    "sum": Response("the sum of {y}", sums=True),
    "multiplier": Response("the sum of {y}", sums=True, sums_shock=True),
}


class HorizonFit(NamedTuple):
    """A horizon with its rows of the table, each (terms,)."""

    horizon: Horizon
    errors: Array
    nobs: int
    effective_f: Sequence[float] | None = None
    refined_df: Array | None = None

    @property
    def df(self) -> Array | None:
        cov_df = self.horizon.correction.df
        if self.refined_df is not None or cov_df is None:
            return self.refined_df
        return np.full(len(self.errors), cov_df)


class Labels(NamedTuple):
    title: str
    outcome: str  # for the plot's axis
    terms: Sequence[str]


def impulse_response(
    fits: list[HorizonFit],
    rows: Rows,
    labels: Labels,
    report: Report,
    reader: CovariateReader | None,
) -> ImpulseResponse:
    """`rows` are the observations of all horizons."""
    horizons = [fit.horizon for fit in fits]
    strengths = [fit.effective_f for fit in fits if fit.effective_f is not None]
    dfs = [fit.df for fit in fits if fit.df is not None]
    if strengths:
        report.note(*weakness(by_term(strengths).min(), "confidence_sets()"))
    if repaired := [h for h, horizon in enumerate(horizons) if horizon.long_run.is_fallback]:
        report.warn(repair_note(f"at horizons {repaired}"))
    report.warn(*_few_carriers(horizons, labels.terms))
    return ImpulseResponse(
        _index=_index(labels.terms, len(fits)),
        _values=by_term([horizon.regression.estimate for horizon in horizons]),
        _errors=by_term([fit.errors for fit in fits]),
        _df=by_term(dfs) if dfs else None,
        _effective_f=by_term(strengths) if strengths else None,
        _nobs=np.tile([fit.nobs for fit in fits], len(labels.terms)),
        _title=labels.title,
        _outcome=labels.outcome,
        _facts=report.facts,
        _model_facts=report.facts,
        _notes=report.notes,
        _horizons=Horizons(horizons, rows),
        _reader=reader,
    )


def _few_carriers(horizons: list[Horizon], terms: Sequence[str]) -> list[str]:
    each = [carriers_of(horizon.regression.shares, horizon.long_run) for horizon in horizons]
    counts = np.array([np.where(is_few(found), found.counts, np.inf) for found in each]).min(0)
    marked = np.flatnonzero(np.isfinite(counts))
    return few_carriers([terms[k] for k in marked.tolist()], counts[marked], horizons[0].long_run)


def persistence_concerns(fits: list[HorizonFit]) -> list[str]:
    """At the worst horizon, for observations that are periods."""
    horizons = (fit.horizon for fit in fits if not fit.horizon.cov.ways)
    each = [persistence_of(one.regression.influence(), one.long_run) for one in horizons]
    return short_bandwidth(min(each, key=lambda found: found.captured)) if each else []


def _index(terms: Sequence[str], count: int) -> pd.Index:
    steps = pd.RangeIndex(count, name="horizon")
    if len(terms) == 1:
        return steps
    # from_product would sort the terms.
    codes = np.indices((len(terms), count)).reshape(2, -1)
    return pd.MultiIndex([list(terms), steps], codes, names=["term", "horizon"])
