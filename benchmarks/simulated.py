"""Whether the tests with simulated critical values are right, on the models of `sets`.

A set is wrong if `test` disagrees with it at points of a stretch, or at the point where the judge
of `sets` finds the least Q, or if that Q is lower than the test's own.

QLR's p-values have a judge of their own, which shares no code with the library. It fills the region
where Q is low with thousands of points by a population of Markov chains, and takes each of 2,048
normal draws' least Q among them all, under the null and freely. A random descent then polishes it.
Chains that start anywhere often miss a narrow minimum, so as many start beside the library's.
"""

import warnings
from typing import Any

import numpy as np
from scipy import spatial, stats

from benchmarks import sets
from benchmarks.set_models import FAMILIES, Case
from benchmarks.timing import once, shown

COLUMNS = ("Models", "Check", "Count", "A call", "Result")
TESTS: dict[str, dict[str, Any]] = {
    "qlr": {"method": "qlr"},
    "bootstrap": {"critical": "bootstrap", "reps": 399},
}
NONLINEAR = ("exponential", "production", "euler")
CASES = {f"{test}_{name}": (test, name) for test in TESTS for name in FAMILIES}
CASES |= {f"dense_{name}": ("dense", name) for name in NONLINEAR}

COUNTS = {"qlr": 16, "bootstrap": 8, "dense": 8}
SIZE = 1 - sets.LEVEL
BORDERLINE = 0.005  # a p-value this near to the size may be on either side: two of 400 draws
CHAINS = 2000
SWEEPS = 40
# The hotter chains spread two standard errors around a minimum, and the cooler find narrow wells.
TEMPERATURES = np.array([8.0, 1.0])
CANDIDATES = 24
FINALISTS = 3
POLISHES = 100
PENALTY = 0.2  # of the rise in Q from the null's minimum to a candidate, past its 90% quantile


def set_faults(case: Case, options: dict[str, Any], rng: np.random.Generator) -> sets.Outcome:
    model, units = case.disguised(rng)
    names = [f"t{k}" for k in range(len(units))]
    found, seconds = once(lambda: model.confidence_set("t0", level=sets.LEVEL, **options))
    undecided = np.reshape(found.undecided, (-1, 2)) / units[0]
    faults = []
    for low, high in sets.stretches(
        case, np.append(np.ravel(found.intervals) / units[0], undecided)
    ):
        middle = (low + high) / 2
        if ((undecided[:, 0] <= middle) & (middle <= undecided[:, 1])).any():
            continue
        is_inside = middle * units[0] in found
        values = dict.fromkeys(np.tan(np.linspace(np.arctan(low), np.arctan(high), 4)), np.inf)
        if not is_inside:
            least, theta = sets.lowest_between(case, low, high, rng)
            values[theta[0]] = least
        for value, least in values.items():
            test = model.test({"t0": value * units[0]}, **options)
            is_borderline = round(abs(test.pvalue - SIZE), 9) <= BORDERLINE
            if (test.pvalue > SIZE) != is_inside and not is_borderline:
                faults.append(f"the p-value is {test.pvalue:.3f} at {value:.6g}")
            own = sets.criterion(case, (test.params[names].to_numpy() / units)[None])[0]
            if own > least + sets.SLACK:
                faults.append(f"Q is {least:.5g} at {value:.6g}, and the test has {own:.5g}")
    return sets.Outcome(faults, bool(len(undecided)), seconds)


def low_points(
    case: Case, bounds: np.ndarray, near: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Within bounds (p, 2), from starts all over them, and from others beside a minimum."""
    lower, upper = bounds.T
    count = CHAINS if lower[0] < upper[0] else CHAINS // 3
    anywhere = rng.uniform(lower, upper, (count, len(lower)))
    beside = near + (anywhere - near) * 10 ** rng.uniform(-4, -1, (count, 1))
    return np.vstack([evolved(case, starts, bounds, rng) for starts in (anywhere, beside)])


def evolved(
    case: Case, points: np.ndarray, bounds: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """By differential evolution (ter Braak 2006), cooled to `TEMPERATURES`."""
    lower, upper = bounds.T
    values = sets.criterion(case, points)
    temperatures = np.resize(TEMPERATURES, len(points))
    for sweep in range(SWEEPS):
        first, second = rng.integers(len(points), size=(2, len(points)))
        lengths = 10 ** rng.uniform(-2, 0, (len(points), 1))
        trials = np.clip(points + lengths * (points[first] - points[second]), lower, upper)
        # In the first half, the worst chains also jump beside better ones.
        if sweep < SWEEPS // 2:
            is_lost = values > values.min() + 5 * temperatures
            trials[is_lost] += (points[first] - points)[is_lost]
            trials = np.clip(trials, lower, upper)
        tried = sets.criterion(case, trials)
        moves = tried < values + temperatures * rng.exponential(size=len(points))
        points[moves], values[moves] = trials[moves], tried[moves]
    return points


def spread_out(points: np.ndarray) -> list[int]:
    """The first, and then each time the one that is farthest from those taken."""
    chosen = [0]
    while len(chosen) < min(CANDIDATES, len(points)):
        chosen.append(int(spatial.distance.cdist(points, points[chosen]).min(1).argmax()))
    return chosen


def whitened_at(case: Case, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The whitened moments (points, d), and bases (points, d, n) whose products are covariances."""
    with np.errstate(all="ignore"):
        scores = np.nan_to_num(case.scores(points), nan=1.0, posinf=1.0, neginf=1.0)
    width = case.lags + 1
    padded = np.pad(scores, ((0, 0), (case.lags, case.lags), (0, 0)))
    sums = sum(padded[:, k : k + padded.shape[1] - case.lags] for k in range(width))
    bases, roots = np.linalg.qr(sums / np.sqrt(width))
    whitened = np.linalg.solve(roots.swapaxes(1, 2), scores.sum(1)[..., None])[..., 0]
    return whitened, bases.swapaxes(1, 2)


def polished(
    case: Case, starts: np.ndarray, pushes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Each draw's least Q, by a random descent from its start. `pushes` (draws, n) make the draws.

    A step is a multiple of the difference of two draws' points, so it keeps to any null they share.
    """

    def redrawn(points: np.ndarray) -> np.ndarray:
        whitened, bases = whitened_at(case, points)
        return ((whitened + (bases @ pushes[..., None])[..., 0]) ** 2).sum(1)

    points = starts.copy()
    values = redrawn(points)
    for _ in range(POLISHES):
        first, second = rng.integers(len(points), size=(2, len(points)))
        lengths = 10 ** rng.uniform(-2.5, 0, (len(points), 1))
        trials = np.clip(points + lengths * (points[first] - points[second]), *case.bounds.T)
        tried = redrawn(trials)
        moves = tried < values
        points[moves], values[moves] = trials[moves], tried[moves]
    return values


def dense_pvalue(
    case: Case, minimum: np.ndarray, cue: np.ndarray, statistic: float, rng: np.random.Generator
) -> float:
    """`minimum` is that of Q under the null."""
    null = np.vstack([minimum[[0, 0]], case.bounds[1:]])
    under_null = np.vstack([minimum, low_points(case, null, minimum, rng)])
    points = np.vstack([under_null, cue, low_points(case, case.bounds, cue, rng)])
    whitened, bases = whitened_at(case, points)
    count = len(under_null)
    d = whitened.shape[1]
    plausible = np.flatnonzero((whitened[:count] ** 2).sum(1) <= stats.chi2.ppf(0.999, d))
    draws = stats.norm.ppf(stats.qmc.Sobol(d, seed=0).random(2048))
    reaching = draws[(draws**2).sum(1) >= statistic]
    observed = (whitened**2).sum(1)

    def reaches(k: int, null: np.ndarray, free: np.ndarray) -> int:
        """How many draws with these minima have a statistic as large as the sample's."""
        usual = stats.chi2.ppf(0.9, len(minimum) - 1)
        drawn = null - free + PENALTY * np.maximum((reaching**2).sum(1) - null - usual, 0)
        return (drawn >= statistic + PENALTY * max(observed[k] - observed[0] - usual, 0)).sum()

    def on_the_points(k: int) -> np.ndarray:
        """Each draw's Q (points, draws), if point k is the truth."""
        return ((whitened[..., None] + bases @ bases[k].T @ (reaching - whitened[k]).T) ** 2).sum(1)

    def rough_count(k: int) -> int:
        values = on_the_points(k)
        return reaches(k, values[:count].min(0), values.min(0))

    def share(k: int) -> float:
        values = on_the_points(k)
        pushes = (reaching - whitened[k]) @ bases[k]
        null = polished(case, points[values[:count].argmin(0)], pushes, rng)
        free = polished(case, points[values.argmin(0)], pushes, rng)
        return reaches(k, null, free) / len(draws)

    candidates = plausible[spread_out(under_null[plausible] / np.ptp(case.bounds, axis=1))]
    return 0.001 + max(map(share, sorted(candidates, key=rough_count)[-FINALISTS:]))


def dense_gap(case: Case, rng: np.random.Generator) -> tuple[float, float] | None:
    """Our p-value and the judge's, at some null where ours is near 5%. None if there is none."""
    model, units = case.disguised(rng)
    names = [f"t{k}" for k in range(len(units))]
    ends = np.ravel(model.confidence_set("t0", method="qlr").intervals) / units[0]
    for end in ends[(ends > case.bounds[0, 0] + 1e-6) & (ends < case.bounds[0, 1] - 1e-6)][:1]:
        test = model.test({"t0": end * units[0]}, method="qlr")
        minimum = test.params[names].to_numpy() / units
        cue = model.fit().params[names].to_numpy() / units
        return test.pvalue, dense_pvalue(case, minimum, cue, test.statistic, rng)
    return None


def measure(name: str) -> list[str]:
    warnings.simplefilter("ignore")
    check, kind = CASES[name]
    family = FAMILIES[kind]
    rngs = [np.random.default_rng(seed) for seed in range(COUNTS[check])]
    if check == "dense":
        pairs = np.array([*filter(None, (dense_gap(family.draw(rng), rng) for rng in rngs))])
        if not len(pairs):
            return [family.title, "QLR's p-value at an end", "0", "", "no set has an end"]
        gaps = pairs[:, 0] - pairs[:, 1]
        spread = f"median {np.median(gaps):.3f}, from {gaps.min():.3f} to {gaps.max():.3f}"
        result = f"ours less the judge's: {spread}"
        return [family.title, "QLR's p-value at an end", str(len(pairs)), "", result]
    outcomes = [set_faults(family.draw(rng), TESTS[check], rng) for rng in rngs]
    wrong = sum(bool(outcome.faults) for outcome in outcomes)
    undecided = sum(outcome.is_undecided for outcome in outcomes)
    seconds = shown(float(np.median([outcome.seconds for outcome in outcomes])))
    title = "QLR sets" if check == "qlr" else "Bootstrap sets"
    return [family.title, title, str(len(rngs)), seconds, f"{wrong} wrong, {undecided} undecided"]
