"""Design-based errors, when one history is held fixed and the shocks are redrawn."""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.covariance import HAC
from jaxgmm.core.distributions import multiplier
from jaxgmm.core.errors import EstimationWarning
from jaxgmm.models.iv import iv
from jaxgmm.replications.study import StudyOptions
from jaxgmm.results.fit import Fit
from jaxgmm.results.summary import Summary

# Each row's label, and the column that it adjusts for
COVARIATES = {
    "valid: the state": "state",
    "useless: noise": "noise",
    "invalid: the lagged moment": "lagged",
}
LEVEL = 0.95
PERIODS = 1000
HAC_LAGS = 20  # the state's autocorrelation is about 0.01 by then

_STATE_PERSISTENCE = 0.8
_STATE_INNOVATION = 0.6  # the standard deviation that gives the state a variance of one
_BURN_IN = 100  # periods in which the state forgets its start at zero


class _Replication(NamedTuple):
    """The slope in one sample, with its plain error first and then one for each covariate."""

    slope: float
    std_errors: list[float]
    warned: list[bool]


def run(options: StudyOptions) -> None:
    """Print the size and the coverage of each kind of standard error."""
    deviation, table = coverage(options.reps, options.seed)
    design = (
        "y = (1 + state) x + u, with the state a fixed AR(1) path; "
        f"T = {PERIODS:,}; {HAC_LAGS} HAC lags"
    )
    facts = [
        ("Design", design),
        ("Replications", f"{options.reps:,}"),
        ("True deviation", f"{deviation:.4f}"),
    ]
    title = f"Errors and coverage of {LEVEL:.0%} intervals for the slope in this history"
    print(Summary(title, facts, table))


def coverage(reps: int, seed: int, periods: int = PERIODS) -> tuple[float, pd.DataFrame]:
    """Return the slope's true standard deviation, and a row for each kind of standard error."""
    rng = np.random.default_rng(seed)
    state = _draw_state(rng, periods)
    truth = 1 + state.mean()
    replications = [_replicate(rng, state, truth) for _ in range(reps)]

    misses = np.array([one.slope for one in replications]) - truth  # (reps,)
    std_errors = np.array([one.std_errors for one in replications])  # (reps, kinds of error)
    warned = np.array([one.warned for one in replications])
    covered = np.abs(misses)[:, None] <= multiplier(LEVEL) * std_errors
    columns = {
        "mean error": std_errors.mean(axis=0),
        "coverage": covered.mean(axis=0),
        "share warned": warned.mean(axis=0),
    }
    index = pd.Index(["none: plain HAC", *COVARIATES], name="covariate")
    return float(misses.std()), pd.DataFrame(columns, index)


def _draw_state(rng: np.random.Generator, periods: int) -> np.ndarray:
    """Draw the AR(1) path (periods,) that every replication shares."""
    from scipy.signal import lfilter

    innovations = rng.standard_normal(periods + _BURN_IN)
    path = lfilter([_STATE_INNOVATION], [1, -_STATE_PERSISTENCE], innovations)
    return path[_BURN_IN:]


def _replicate(rng: np.random.Generator, state: np.ndarray, truth: float) -> _Replication:
    """Redraw the shocks, and estimate the slope and its errors."""
    x, u, noise = rng.standard_normal((3, len(state)))
    y = (1 + state) * x + u
    moment = x * (y - truth * x)
    lagged = np.append(0.0, moment[:-1])
    data = {"y": y, "x": x, "state": state, "noise": noise, "lagged": lagged}
    fit = iv("y ~ x", data, cov=HAC(lags=HAC_LAGS)).fit()

    std_errors = [fit.std_errors["x"]]
    warned = [False]
    for covariate in COVARIATES.values():
        std_error, has_warning = _adjusted_error(fit, covariate)
        std_errors.append(std_error)
        warned.append(has_warning)
    return _Replication(fit.params["x"], std_errors, warned)


def _adjusted_error(fit: Fit, covariate: str) -> tuple[float, bool]:
    """Return the slope's adjusted standard error, and whether it came with a warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EstimationWarning)
        std_error = fit.adjust([covariate]).std_errors["x"]
    return std_error, bool(caught)
