"""Design-based errors, when one history is held fixed and the shocks are redrawn."""

import warnings

import numpy as np
import pandas as pd

from jaxgmm.core.covariances import HAC
from jaxgmm.core.distributions import multiplier
from jaxgmm.core.errors import EstimationWarning
from jaxgmm.designs.options import Options
from jaxgmm.models.iv import iv
from jaxgmm.results.summary import Summary

COVARIATES = {
    "valid: the state": "state",
    "useless: noise": "noise",
    "invalid: the lagged moment": "lagged",
}


def coverage(reps: int, seed: int, periods: int = 1000) -> tuple[float, pd.DataFrame]:
    """The true deviation of the slope, and each kind of error with its coverage
    and its warnings.
    """
    from scipy.signal import lfilter

    rng = np.random.default_rng(seed)
    state = lfilter([0.6], [1, -0.8], rng.standard_normal(periods + 100))[100:]
    truth, gaps, errors, warned = 1 + state.mean(), [], [], []
    for _ in range(reps):
        x, u, noise = rng.standard_normal((3, periods))
        y = (1 + state) * x + u
        lagged = np.append(0.0, (x * (y - truth * x))[:-1])
        fit = iv(
            "y ~ x",
            {"y": y, "x": x, "state": state, "noise": noise, "lagged": lagged},
            cov=HAC(lags=20),
        ).fit()
        gaps.append(fit.params["x"] - truth)
        errors.append([fit.std_errors["x"]])
        warned.append([False])
        for name in COVARIATES.values():
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", EstimationWarning)
                errors[-1].append(fit.adjust([name]).std_errors["x"])
            warned[-1].append(bool(caught))
    covered = np.abs(gaps)[:, None] <= multiplier(0.95) * np.array(errors)
    columns = {
        "mean error": np.mean(errors, 0),
        "coverage": covered.mean(0),
        "share warned": np.mean(warned, 0),
    }
    return float(np.std(gaps)), pd.DataFrame(
        columns, pd.Index(["none: plain HAC", *COVARIATES], name="covariate")
    )


def run(options: Options) -> None:
    deviation, table = coverage(options.reps, options.seed)
    facts = [
        (
            "Design",
            "y = (1 + state) x + u, with the state a fixed AR(1) path; T = 1,000; 20 HAC lags",
        ),
        ("Replications", f"{options.reps:,}"),
        ("True deviation", f"{deviation:.4f}"),
    ]
    print(
        Summary("Errors and coverage of 95% intervals for the slope in this history", facts, table)
    )
