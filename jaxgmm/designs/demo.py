"""The consumption Euler equation on US quarterly data."""

import textwrap
from collections.abc import Mapping
from pathlib import Path

import jax.numpy as jnp
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.covariances import HAC
from jaxgmm.datasets import us_macro
from jaxgmm.designs.options import Options, panels
from jaxgmm.models.gmm import GMM
from jaxgmm.results.sets import interval_text


def euler(theta: Mapping[str, Array], row: Mapping[str, Array]) -> Array:
    error = theta["beta"] * row["R"] * row["growth"] ** -theta["gamma"] - 1
    return error * jnp.array([1.0, row["growth_lag"], row["R_lag"], row["rate_lag"]])


def euler_frame(lag: int = 2) -> pd.DataFrame:
    """Per-capita consumption growth, the real return on bills, and their lags
    with the bill rate's.
    """
    macro = us_macro()
    consumption, rate = macro["realcons"] / macro["pop"], macro["tbilrate"] / 400
    frame = pd.DataFrame(
        {
            "growth": consumption / consumption.shift(),
            "R": (1 + rate.shift()) * macro["cpi"].shift() / macro["cpi"],
            "rate": rate,
        }
    )
    return frame.join(frame.shift(lag).add_suffix("_lag"))


def euler_model(lag: int = 2) -> GMM:
    return GMM(
        euler,
        euler_frame(lag),
        {"beta": 1.0, "gamma": 1.0},
        bounds={"beta": (0.8, 1.3), "gamma": (-20, 40)},
        cov=HAC(lags=2),
    )


def run(plot: Path | None) -> None:
    def say(text: str) -> None:
        print(textwrap.fill(text, 92), end="\n\n")

    say(
        "The consumption Euler equation says that beta * R * growth^-gamma has mean one, given "
        "past data. beta is patience and gamma is risk aversion. The data are US quarters, 1959 "
        "to 2009. The instruments are lagged twice, since quarterly consumption is an average "
        "over time."
    )
    model = euler_model()
    fit, test, found = model.fit(), model.test({"gamma": 5.0}), model.confidence_set("gamma")
    print(fit, test, found, sep="\n\n", end="\n\n")
    low, high = fit.conf_int().loc["gamma"]
    say(
        f"The estimate of gamma is {fit.params['gamma']:.2f}, and the test of gamma = 5 has a "
        f"p-value of {test.pvalue:.3f}. The Wald interval {interval_text([(low, high)])} assumes "
        f"that the instruments are strong. The set {interval_text(found.intervals)} does not: it "
        "holds every gamma for which some beta fits the moments."
    )
    if plot is not None:
        figure, grid = panels(1, 1)
        found.plot(grid[0, 0])
        Options(0, 0, plot.parent, None).save(figure, plot.name)
