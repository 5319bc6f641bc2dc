"""An experiment's design: how each period's treatment was drawn, and whether
the data look like it.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import jax
import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array, namespace
from jaxgmm.core.checks import as_number, listing
from jaxgmm.core.errors import InputError
from jaxgmm.frames.timeline import Timeline

_IMPLAUSIBLE = 3.7  # standard errors: about one false alarm in 5,000 for each check


@dataclass(eq=False)
class Design:
    """A discrete assignment is coded 0 for the control, and 1, 2, ... for the arms."""

    arms: list[Any]
    observed: Array  # NaN where it is missing
    description: str
    probabilities: Array = None  # the control's, then each arm's, by period
    mean: Array = None
    variance: Array = None

    @property
    def is_binary(self) -> bool:
        return self.probabilities is not None and len(self.arms) == 1

    @property
    def precision(self) -> Array:
        """The variance of each arm's normalised treatment."""
        if self.probabilities is None:
            return 1 / self.variance[None]
        return 1 / self.probabilities[1:] + 1 / self.probabilities[:1]

    def normalized(self, assignment: Array) -> Array:
        """(Z - E Z)/Var Z, or for an arm 1{Z = arm}/p_arm - 1{Z = control}/p_control: arms by
        periods.
        """
        if self.probabilities is None:
            return ((assignment - self.mean) / self.variance)[None]
        xp, inverse = namespace(assignment), 1 / self.probabilities
        control = xp.where(assignment == 0, -inverse[0], 0.0)
        return xp.stack(
            [xp.where(assignment == k, inverse[k], control) for k in range(1, len(inverse))]
        )

    def draw(self, key: Array) -> Array:
        """One independent redraw of every period."""
        cuts = np.cumsum(self.probabilities[:-1], 0) * 2.0**32
        bits = jax.random.bits(key, self.observed.shape, np.uint32).astype(float)
        return sum((bits >= cut).astype(float) for cut in cuts)

    def concerns(self, timeline: Timeline) -> list[str]:
        known, found = ~np.isnan(self.observed), []
        if self.probabilities is None:
            checks = [("mean", self.observed, self.mean, self.variance)]
            squares = ((self.observed - self.mean) ** 2 / self.variance)[known]
            if abs(squares.mean() - 1) > max(
                _IMPLAUSIBLE * max(squares.std(), 1.0) / len(squares) ** 0.5, 0.05
            ):
                found.append(
                    f"The treatment's variance is {squares.mean():.3g} times the stated one, "
                    "which is implausible. Check `variance`."
                )
        else:
            checks = [
                (
                    "share treated" if self.is_binary else f"share of arm {arm!r}",
                    self.observed == k,
                    p,
                    p * (1 - p),
                )
                for k, (arm, p) in enumerate(zip(self.arms, self.probabilities[1:], strict=True), 1)
            ]
        for what, value, mean, variance in checks:
            if abs((value - mean)[known].sum()) > _IMPLAUSIBLE * np.sqrt(variance[known].sum()):
                found.append(
                    f"The {what} is {value[known].mean():.3g}, and the stated design implies "
                    f"{mean[known].mean():.3g}. That is implausible: check the design and the "
                    "labels, since the estimates rest on them."
                )
            shocks = np.where(known, (value - mean) / np.sqrt(variance), np.nan)
            shocks -= np.nanmean(shocks)
            pairs = shocks * timeline.lag(shocks, 1)
            pairs = pairs[~np.isnan(pairs)]
            if abs(pairs.sum()) > _IMPLAUSIBLE * np.sqrt(
                max(pairs @ pairs, len(pairs) * np.nanvar(shocks) ** 2)
            ):
                cause = (
                    "rows are finer than the switches: aggregate to one row for each draw"
                    if pairs.sum() > 0
                    else "treatment alternates on a schedule"
                )
                found.append(
                    "The treatment's runs are implausible for independent draws (autocorrelation "
                    f"{pairs.mean() / np.nanvar(shocks):.2f}), so the estimates may be wrong. "
                    f"Perhaps the {cause}."
                )
        return found


def values_by_period(timeline: Timeline, what: str, given: Any, known: Array) -> Array:
    """A number or a column, which must be there wherever the treatment is."""
    values = (
        np.full(timeline.n, float(given))
        if as_number(given) is not None
        else timeline.numbers(given)
    )
    for row in np.flatnonzero(known & ~np.isfinite(values))[:1]:
        raise InputError(
            f"The {what} is missing in {timeline.name_of(row)}, which has a treatment. Fill it in."
        )
    return np.where(known, values, values[known.argmax()])


def read_design(
    timeline: Timeline, treatment: Any, probability: Any, mean: Any, variance: Any, control: Any
) -> Design:
    continuous = mean is not None and variance is not None
    if continuous == (probability is not None) or (mean is None) != (variance is None):
        raise InputError(
            "State the design: either probability=, for an on-off or multi-arm treatment, or "
            "both mean= and variance=, for a continuous one. It is never estimated from the "
            "data, since the inference rests on it."
        )
    codes, labels = timeline.table.labels(treatment)
    codes = codes[timeline.order]
    if len(np.unique(codes[codes >= 0])) < 2:
        raise InputError(
            f"The treatment {treatment!r} never varies, so there is nothing to compare. Check the "
            "column."
        )
    known = codes >= 0
    if continuous:
        spread = values_by_period(timeline, "variance", variance, known)
        for row in np.flatnonzero(known & (spread <= 0))[:1]:
            raise InputError(
                f"The variance is {spread[row]:g} in {timeline.name_of(row)}. It must be positive."
            )
        centre = values_by_period(timeline, "mean", mean, known)
        return Design(
            [treatment],
            timeline.numbers(treatment),
            f"continuous, with mean {mean} and variance {variance}",
            None,
            centre,
            spread,
        )

    present = [_plain(label) for label in labels]
    control, arms = _arms(treatment, present, probability, control)
    stated = (
        {_plain(arm): p for arm, p in probability.items()}
        if isinstance(probability, Mapping)
        else {arms[0]: probability}
    )
    shares = np.array(
        [values_by_period(timeline, "probability", stated[arm], known) for arm in arms]
    )
    shares = np.concatenate([1 - shares.sum(0, keepdims=True), shares])
    for k in (*range(1, len(shares)), 0):
        for row in np.flatnonzero(known & ((shares[k] <= 1e-12) | (shares[k] >= 1)))[:1]:
            whose = "" if len(arms) == 1 else f" of {[control, *arms][k]!r}"
            raise InputError(
                f"The probability{whose} is {shares[k, row]:g} in {timeline.name_of(row)}. It "
                "must lie strictly between 0 and 1."
            )
    if (
        control in stated
        and abs(values_by_period(timeline, "probability", stated[control], known) - shares[0]).max()
        > 1e-6
    ):
        raise InputError(
            "The probabilities of the control and the arms do not add up to 1. Correct them, or "
            "leave out the control's."
        )
    recode = np.array([[control, *arms].index(label) for label in present] + [np.nan])
    described = ", ".join(f"{arm} with probability {stated[arm]}" for arm in arms)
    return Design(
        arms if len(arms) > 1 else [treatment],
        recode[codes],
        f"{described}, against {control}",
        shares,
    )


def _plain(label: Any) -> Any:
    """The same label whether it is held as True, 1, 1.0 or "1"."""
    number = pd.to_numeric(label, errors="coerce") if isinstance(label, str) else label
    if isinstance(number, Real | np.bool_) and np.isfinite(float(number)):
        return int(float(number)) if float(number) % 1 == 0 else float(number)
    return label


def _arms(
    treatment: Any, present: list[Any], probability: Any, control: Any
) -> tuple[Any, list[Any]]:
    named = [_plain(arm) for arm in probability] if isinstance(probability, Mapping) else None
    if control is None and 0 not in present:
        raise InputError(
            f"The treatment {treatment!r} has the labels {listing(present)}. Say which is the "
            "control, with control=."
        )
    control = 0 if control is None else _plain(control)
    if control not in present:
        raise InputError(
            f"The control {control!r} is not among the treatment's labels, {listing(present)}. "
            "Check its spelling."
        )
    others = list(dict.fromkeys(label for label in present if label != control))
    if named is None and len(others) > 1:
        raise InputError(
            f"The treatment {treatment!r} has the labels {listing(present)}, and one probability "
            "describes two. Correct an unknown label, give probability={arm: p} for several "
            "arms, or give mean= and variance= if it is continuous."
        )
    arms = others if named is None else [arm for arm in named if arm != control]
    if strays := [label for label in others if label not in arms]:
        raise InputError(
            f"The treatment {treatment!r} has the unknown label {listing(strays)}. Correct it, or "
            "give its probability."
        )
    if absent := [arm for arm in arms if arm not in others]:
        raise InputError(
            f"The arm {listing(absent)} never occurs in {treatment!r}, whose labels are "
            f"{listing(present)}. Check its spelling."
        )
    return control, arms
