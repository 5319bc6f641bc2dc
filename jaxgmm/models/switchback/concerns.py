"""Assignments that do not look like the stated design, or that the covariance does not suit."""

import numpy as np

from jaxgmm.core.backend import Indices
from jaxgmm.core.checks import counted
from jaxgmm.core.covariance import LongRun, Rows
from jaxgmm.core.experiments.assignment import IMPLAUSIBLE
from jaxgmm.core.experiments.coins import Coins, links_clusters
from jaxgmm.frames.timeline import Timeline
from jaxgmm.models.switchback.design import Design
from jaxgmm.models.switchback.sample import ExperimentSample

_HARMLESS = 0.03  # a relative error of the delta method that is never reported


def design_concerns(design: Design, timeline: Timeline, coins: Coins | None) -> list[str]:
    """Those of one unit come first, since the others would hide it."""
    assignment = design.assignment
    previous = timeline.source(1)
    known = ~np.isnan(assignment.observed)
    if coins is None:
        return assignment.concerns(design.arms, previous, known)
    strays = assignment.stray_units(design.arms, previous, timeline.units)
    if not len(strays):
        return assignment.concerns(design.arms, previous, coins.independent)
    own = known & (timeline.units == strays[0])
    label = timeline.table.series(timeline.unit).iloc[timeline.order[own.argmax()]]
    where = f"This is in {timeline.unit} {label}"
    if len(strays) > 1:
        where += f", and the design also fails in {counted(len(strays) - 1, 'other unit')}"
    return [f"{concern} {where}." for concern in assignment.concerns(design.arms, previous, own)]


def cluster_concerns(design: Design, timeline: Timeline, kept: Indices, rows: Rows) -> list[str]:
    periods = timeline.periods[kept]
    ways = [links_clusters(design.assignment, kept, periods, codes) for codes in rows.clusters]
    if not (ways and all(ways)):
        return []
    return [
        "Units in different clusters share a coin, so the clusters are not independent and these "
        "errors may be far too small. Leave out `cov`, or cluster by blocks of time, such as days."
    ]


def ratio_concerns(design: Design, sample: ExperimentSample, long_run: LongRun) -> list[str]:
    """The delta method gives the ratio's slope in the share treated, at the experiment's share."""
    probability = design.assignment.treated_probability
    if sample.counts is None or probability is None:
        return []
    experiment = sample.experiment.with_outcome(sample.counts / sample.counts.mean())
    lift, error = experiment.estimate(design.assignment.observed).total(long_run)
    share = np.nanmean(probability)
    factor = (1 + (1 - share) * lift) * (1 - share * lift)
    if abs(lift) <= IMPLAUSIBLE * error or abs(factor - 1) <= _HARMLESS:
        return []
    return [
        f"The treatment moves the denominator by {lift:.0%} of its mean, so the total is about "
        f"{factor:.2f} times the gap between the ratios with it always on and always off. Divide "
        "by that, or estimate the effects on the two sums apart."
    ]
