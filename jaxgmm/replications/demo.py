"""The consumption Euler equation on US quarterly data."""

import textwrap
from collections.abc import Mapping
from pathlib import Path

import jax.numpy as jnp
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import HAC
from jaxgmm.datasets import us_macro
from jaxgmm.models.gmm import GMM
from jaxgmm.replications.study import save_figure, single_figure
from jaxgmm.results.notes import interval_text
from jaxgmm.results.summary import LINE_WIDTH

_ANNUAL_PERCENT = 400  # a quarterly rate of 1, in percent a year


def euler(theta: Mapping[str, Array], row: Mapping[str, Array]) -> Array:
    """Return one quarter's moments (4,): the pricing error times each instrument."""
    error = theta["beta"] * row["R"] * row["growth"] ** -theta["gamma"] - 1
    instruments = jnp.array([1.0, row["growth_lag"], row["R_lag"], row["rate_lag"]])
    return error * instruments


def euler_frame(lag: int = 2) -> pd.DataFrame:
    """Build consumption growth per head, the real return on bills, their rate, and the lags."""
    macro = us_macro()
    consumption = macro["realcons"] / macro["pop"]
    growth = consumption / consumption.shift()
    rate = macro["tbilrate"] / _ANNUAL_PERCENT
    real_return = (1 + rate.shift()) * macro["cpi"].shift() / macro["cpi"]
    current = pd.DataFrame({"growth": growth, "R": real_return, "rate": rate})
    lagged = current.shift(lag).add_suffix("_lag")
    return current.join(lagged)


def euler_model(lag: int = 2, kernel_lags: int = 4) -> GMM:
    """Set up the model, with instruments from `lag` quarters back."""
    return GMM(
        euler,
        euler_frame(lag),
        {"beta": 1.0, "gamma": 1.0},
        bounds={"beta": (0.8, 1.3), "gamma": (-20, 40)},
        cov=HAC(lags=kernel_lags),
    )


def run(plot: Path | None) -> None:
    """Print the estimates with their robust sets and a test, and save a set's plot if asked."""
    _say(
        "The consumption Euler equation says that beta * R * growth^-gamma has mean one, given "
        "past data. beta is patience and gamma is risk aversion. The data are US quarters, 1959 "
        "to 2009. The instruments are lagged twice, since quarterly consumption is an average "
        "over time."
    )
    model = euler_model()
    sets = model.confidence_sets()
    test = model.test({"gamma": 5.0}, method="auto")
    print(sets, test, sep="\n\n", end="\n\n")

    gamma = sets.to_frame().loc["gamma"]
    wald = interval_text([(gamma["wald_lower"], gamma["wald_upper"])])
    _say(
        f"The estimate of gamma is {gamma['estimate']:.2f}, and the test of gamma = 5 has a "
        f"p-value of {test.pvalue:.3f}. The Wald interval {wald} assumes that the instruments are "
        f"strong. The set {gamma['set']} does not: it holds every gamma that the test accepts."
    )
    if plot is not None:
        figure, ax = single_figure()
        sets["gamma"].plot(ax)
        save_figure(figure, plot)


def _say(paragraph: str) -> None:
    print(textwrap.fill(paragraph, LINE_WIDTH), end="\n\n")
