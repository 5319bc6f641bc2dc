"""How many confidence sets are wrong, on weakly identified models of each kind.

The judge shares no code with the library. It takes Q from the rows by a QR factorisation, and runs
SciPy from many starts over each stretch that the set leaves out. A set is wrong if the judge finds
an accepted value there, if a value in the set has no point with a low enough Q, or if `test`
disagrees with the set.
"""

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.stats import chi2

import jaxgmm as jg
from benchmarks.set_models import FAMILIES, Case
from benchmarks.timing import once, shown

COLUMNS = ("Models", "Count", "A set", "Wrong", "With undecided values", "Aim")
CASES = {f"sets_{name}": (family, 70) for name, family in FAMILIES.items()}

LEVEL = 0.95
FAR = 300.0  # the judge's reach, for parameters whose true size is 1
ABSURD = 1e5  # a finite end beyond this comes from rounding
MARGIN = 1e-3  # around an end, where either verdict is right
SLACK = 1e-4  # in Q
SAMPLED = 400
STARTS = 5  # from the lowest samples, and as many from the others
STEP = 1e-6


class Outcome(NamedTuple):
    faults: list[str]
    is_undecided: bool
    seconds: float


def criterion(case: Case, thetas: np.ndarray) -> np.ndarray:
    """Q at points (batch, p). Bartlett's matrix is the Gram matrix of the moving sums."""
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(case.scores(thetas), nan=1.0, posinf=1.0, neginf=1.0)
    width = case.lags + 1
    padded = np.pad(scores, ((0, 0), (case.lags, case.lags), (0, 0)))
    count = padded.shape[1] - case.lags
    sums = sum(padded[:, k : k + count] for k in range(width))
    root = np.linalg.qr(sums, mode="r") / np.sqrt(width)
    whitened = np.linalg.solve(root.swapaxes(1, 2), scores.sum(1)[..., None])
    return (whitened**2).sum((1, 2))


def lowest_between(
    case: Case, low: float, high: float, rng: np.random.Generator
) -> tuple[float, np.ndarray]:
    """The least Q, and its place, with the first parameter between two values."""
    lower, upper = np.clip(case.bounds, -FAR, FAR).T
    lower[0] = low
    upper[0] = high
    shape = (SAMPLED, len(lower))
    if np.isfinite(case.bounds).all():
        points = rng.uniform(lower, upper, shape)
    else:
        shared = rng.standard_cauchy((SAMPLED, 1)) * (rng.random((SAMPLED, 1)) < 0.5)
        points = np.clip(rng.standard_cauchy(shape) + shared, lower, upper)
    ranked = points[np.argsort(criterion(case, points))]

    def with_gradient(theta: np.ndarray) -> tuple[float, np.ndarray]:
        steps = STEP * (1 + abs(theta))
        values = criterion(case, np.vstack([theta, theta + np.diag(steps)]))
        return values[0], (values[1:] - values[0]) / steps

    bounds = list(zip(lower, upper, strict=True))
    found = [
        minimize(with_gradient, start, jac=True, bounds=bounds, options={"maxfun": 80})
        for start in (*ranked[:STARTS], *points[:STARTS])
    ]
    best = min(found, key=lambda result: result.fun)
    return best.fun, best.x


def stretches(case: Case, ends: np.ndarray) -> Iterator[tuple[float, float]]:
    """Between consecutive ends, less a margin."""
    first, last = np.clip(case.bounds[0], -FAR, FAR)
    for low, high in pairwise([first, *np.sort(ends[(ends > first) & (ends < last)]), last]):
        low += MARGIN * (1 + abs(low))
        high -= MARGIN * (1 + abs(high))
        if low < high:
            yield low, high


def judge(case: Case, rng: np.random.Generator) -> Outcome:
    """The library sees the model with its parameters shuffled, rescaled and started anywhere."""
    model, units = case.disguised(rng)
    size = len(units)
    cutoff = chi2.ppf(LEVEL, case.scores(np.full((1, size), 0.5)).shape[-1] - size + 1)
    found, seconds = once(lambda: model.confidence_set("t0", level=LEVEL))
    undecided = np.reshape(found.undecided, (-1, 2)) / units[0]

    def tested(value: float) -> tuple[bool, float]:
        test = model.test({"t0": value * units[0]})
        theta = test.params[[f"t{k}" for k in range(size)]].to_numpy() / units
        return test.pvalue >= 1 - LEVEL, criterion(case, theta[None])[0]

    reported = abs(np.ravel(found.intervals) / units[0])
    faults = [f"it ends at {end:.3g}" for end in reported if ABSURD < end < np.inf]
    ends = np.append(np.ravel(found.intervals) / units[0], undecided)
    for low, high in stretches(case, ends):
        middle = (low + high) / 2
        if ((undecided[:, 0] <= middle) & (middle <= undecided[:, 1])).any():
            continue
        is_inside = middle * units[0] in found
        for value in np.tan(np.linspace(np.arctan(low), np.arctan(high), 4)):
            accepts, lowest = tested(value)
            if accepts != is_inside:
                faults.append(f"the test disagrees at {value:.6g}")
            if is_inside and not lowest <= cutoff + SLACK:
                faults.append(f"{value:.6g} has no accepted point")
        if not is_inside:
            least, theta = lowest_between(case, low, high, rng)
            if least < cutoff - SLACK:
                faults.append(f"Q is {least:.5g}, under {cutoff:.5g}, at {theta}")
    return Outcome(faults, bool(len(undecided)), seconds)


def outcome_of(name: str, seed: int) -> Outcome:
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jg.EstimationWarning)
        return judge(FAMILIES[name].draw(rng), rng)


def measure(name: str) -> list[str]:
    family, count = CASES[name]
    outcomes = [outcome_of(name.removeprefix("sets_"), seed) for seed in range(count)]
    return [
        family.title,
        str(count),
        shown(float(np.median([outcome.seconds for outcome in outcomes]))),
        str(sum(bool(outcome.faults) for outcome in outcomes)),
        str(sum(outcome.is_undecided for outcome in outcomes)),
        "none wrong",
    ]
