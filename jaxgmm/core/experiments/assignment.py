"""How each period's treatment was drawn, and whether the data look like it.

An `Assignment` normalises a path of treatments by the design's mean and variance, and can redraw
one. It also checks the observed path's level and runs against the design. With several units,
`read_coins` tells whether they had coins of their own, or one for all.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgmm.core.backend import Array, Indices, namespace
from jaxgmm.core.errors import InputError

IMPLAUSIBLE = 3.7  # standard errors: about one false alarm in 5,000 for each check
_HARMLESS_VARIANCE = 0.05  # a relative error in the stated variance that is never reported


class _DesignMoments(NamedTuple):
    """A series by period, with the mean and the variance that the design gives it."""

    name: str
    values: Array
    mean: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Assignment(ABC):
    observed: Array  # (periods,), NaN where it is missing
    # If units share a coin, which flip each row has. Then "periods" here are a panel's rows.
    draws: Indices | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def precision(self) -> Array:
        """(arms, periods): the variance of each arm's normalised treatment."""

    @abstractmethod
    def normalized(self, path: Array) -> Array:
        """(arms, periods), for any path of assignments."""

    @abstractmethod
    def sampler(self) -> Callable[[Array], Array]:
        """From a key to a redraw of every period."""

    def check_path(self, path: Array) -> None:  # noqa: B027  (any real numbers may do)
        """Refuse a user's redraw that this design could not give."""

    @property
    def treated_probability(self) -> Array | None:
        """(periods,), for a treatment that is either on or off."""
        return None

    @abstractmethod
    def _expectations(self, arms: Sequence[Any]) -> list[_DesignMoments]: ...

    def concerns(self, arms: Sequence[Any], previous: Indices, counted: Array) -> list[str]:
        """`previous` is the row one period before each, or -1. `counted` marks independent rows."""
        known = ~np.isnan(self.observed)
        found = []
        for expected in self._expectations(arms):
            found += _level_concerns(expected, counted)
            found += _run_concerns(expected, known, np.where(counted, previous, -1))
        return found

    def stray_units(self, arms: Sequence[Any], previous: Indices, units: Indices) -> Indices:
        """Those whose own level or runs are implausible, even for the worst of so many."""
        known = ~np.isnan(self.observed)
        limit = np.sqrt(IMPLAUSIBLE**2 + 2 * np.log(units.max() + 1))
        is_stray = np.zeros(units.max() + 1, bool)
        for expected in self._expectations(arms):
            gaps = np.where(known, expected.values - expected.mean, 0.0)
            spread = np.sqrt(np.bincount(units, np.where(known, expected.variance, 0.0)))
            skew = np.abs(gaps).max() * limit**2 / 6  # as in Bernstein's bound, for short units
            is_stray |= np.abs(np.bincount(units, gaps)) > limit * spread + skew
            products, variance = _neighbours(expected, known, previous)
            pairs = np.bincount(units, ~np.isnan(products))
            products = np.nan_to_num(products)
            spread = np.sqrt(np.maximum(np.bincount(units, products**2), pairs * variance**2))
            is_stray |= np.abs(np.bincount(units, products)) > limit * spread
        return np.flatnonzero(is_stray)


@dataclass(frozen=True, eq=False)
class Discrete(Assignment):
    """Coded 0 for the control, and 1, 2, ... for the arms."""

    probabilities: Array  # (1 + arms, periods)

    @property
    def precision(self) -> Array:
        return 1 / self.probabilities[1:] + 1 / self.probabilities[:1]

    def normalized(self, path: Array) -> Array:
        """1{Z = arm}/p_arm - 1{Z = control}/p_control."""
        xp = namespace(path)
        inverse = 1 / self.probabilities
        control = xp.where(path == 0, -inverse[0], 0.0)
        return xp.stack([xp.where(path == k, inverse[k], control) for k in range(1, len(inverse))])

    def sampler(self) -> Callable[[Array], Array]:
        cuts = np.cumsum(self.probabilities[:-1], 0) * 2.0**32
        flips = len(self.observed) if self.draws is None else int(self.draws[-1]) + 1

        def draw(key: Array) -> Array:
            # 32 random bits are as good as a uniform number here, and cost half as much.
            bits = jax.random.bits(key, (flips,), np.uint32).astype(float)
            if self.draws is not None:
                bits = bits[self.draws]
            passed = [(bits >= cut).astype(float) for cut in cuts]
            return sum(passed[1:], passed[0])

        return draw

    def check_path(self, path: Array) -> None:
        codes = list(range(len(self.probabilities)))
        if not np.isin(path, codes).all():
            raise InputError(f"The sampler must return the codes {codes}, with 0 for the control.")

    @property
    def treated_probability(self) -> Array | None:
        return self.probabilities[1] if len(self.probabilities) == 2 else None

    def _expectations(self, arms: Sequence[Any]) -> list[_DesignMoments]:
        names = ["share treated"] if len(arms) == 1 else [f"share of arm {arm!r}" for arm in arms]
        return [
            _DesignMoments(name, self.observed == code, share, share * (1 - share))
            for code, (name, share) in enumerate(zip(names, self.probabilities[1:], strict=True), 1)
        ]


@dataclass(frozen=True, eq=False)
class Continuous(Assignment):
    mean: Array  # (periods,)
    variance: Array

    @property
    def precision(self) -> Array:
        return 1 / self.variance[None]

    def normalized(self, path: Array) -> Array:
        return ((path - self.mean) / self.variance)[None]

    def sampler(self) -> Callable[[Array], Array]:
        raise InputError(
            "A mean and a variance do not say how to redraw a continuous treatment. Give "
            "sampler(key), which draws a whole path."
        )

    def _expectations(self, arms: Sequence[Any]) -> list[_DesignMoments]:
        return [_DesignMoments("mean", self.observed, self.mean, self.variance)]

    def concerns(self, arms: Sequence[Any], previous: Indices, counted: Array) -> list[str]:
        found = super().concerns(arms, previous, counted)
        squares = ((self.observed - self.mean) ** 2 / self.variance)[counted]
        error = max(float(squares.std()), 1.0) / len(squares) ** 0.5
        if abs(squares.mean() - 1) <= max(IMPLAUSIBLE * error, _HARMLESS_VARIANCE):
            return found
        concern = (
            f"The treatment's variance is {squares.mean():.3g} times the stated one, "
            "which is implausible. Check `variance`."
        )
        return [concern, *found]


def _level_concerns(expected: _DesignMoments, known: Array) -> list[str]:
    name, values, mean, variance = expected
    if abs((values - mean)[known].sum()) <= IMPLAUSIBLE * np.sqrt(variance[known].sum()):
        return []
    return [
        f"The {name} is {values[known].mean():.3g}, and the stated design implies "
        f"{mean[known].mean():.3g}. That is implausible: check the design and the "
        "labels, since the estimates rest on them."
    ]


def _neighbours(expected: _DesignMoments, known: Array, previous: Indices) -> tuple[Array, float]:
    """Each row's shock times the one before, or NaN, and the shocks' variance."""
    shocks = np.where(known, (expected.values - expected.mean) / np.sqrt(expected.variance), np.nan)
    shocks -= np.nanmean(shocks)
    return shocks * np.append(shocks, np.nan)[previous], float(np.nanvar(shocks))


def _run_concerns(expected: _DesignMoments, known: Array, previous: Indices) -> list[str]:
    products, variance = _neighbours(expected, known, previous)
    products = products[~np.isnan(products)]
    spread = np.sqrt(max(products @ products, len(products) * variance**2))
    if abs(products.sum()) <= IMPLAUSIBLE * spread:
        return []
    if products.sum() > 0:
        cause = "rows are finer than the switches: aggregate to one row for each draw"
    else:
        cause = "treatment alternates on a schedule"
    return [
        "The treatment's runs are implausible for independent draws (autocorrelation "
        f"{products.mean() / variance:.2f}), so the estimates may be wrong. "
        f"Perhaps the {cause}."
    ]


class Coins(NamedTuple):
    description: str
    draws: Indices | None  # as in `Assignment`
    independent: np.ndarray  # marks rows whose assignments are independent of one another's
    can_redraw: bool = True


def read_coins(assignment: Assignment, periods: Indices) -> Coins:
    """`periods` has one for each row, in order."""
    observed = np.asarray(assignment.observed)
    known = ~np.isnan(observed)
    rows = np.flatnonzero(known)
    follows = np.diff(periods[rows], prepend=-1) == 0
    first_in_period = np.zeros(len(known), bool)
    first_in_period[rows[~follows]] = True
    if follows.any() and not np.diff(observed[rows])[follows[1:]].any():
        return Coins("one for all units", periods - periods[0], first_in_period)
    if any(_move_together(arm, np.flatnonzero(~follows)) for arm in _shocks(assignment, rows)):
        return Coins("neither independent nor one for all", None, first_in_period, can_redraw=False)
    return Coins("one for each unit", None, known)


def links_clusters(
    assignment: Assignment, rows: Indices, periods: Indices, clusters: Array
) -> bool:
    """Whether some of these rows share a coin with rows of another cluster."""
    width = clusters.max() + 1
    cells, codes = np.unique(periods * width + clusters, return_inverse=True)
    starts = np.flatnonzero(np.diff(cells // width, prepend=-1))
    if assignment.draws is not None:
        return len(starts) < len(cells)
    sums = (np.bincount(codes, arm - arm.mean()) for arm in _shocks(assignment, rows))
    return any(_move_together(arm, starts) for arm in sums)


def _shocks(assignment: Assignment, rows: Indices) -> Array:
    """(arms, rows), with a variance of one."""
    normalized = assignment.normalized(assignment.observed)
    return normalized[:, rows] / np.sqrt(assignment.precision[:, rows])


def _move_together(shocks: Array, starts: Indices) -> bool:
    """Whether the products of different units' shocks in one period are implausibly far from 0."""
    shocks = shocks - shocks.mean()
    products = np.add.reduceat(shocks, starts) ** 2 - np.add.reduceat(shocks**2, starts)
    counts = np.diff(starts, append=len(shocks))
    expected = 2 * (counts * (counts - 1)).sum() * shocks.var() ** 2
    return bool(abs(products.sum()) > IMPLAUSIBLE * max(products @ products, expected) ** 0.5)
