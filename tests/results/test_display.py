"""Every result prints, shows in a notebook, pickles and, where it can, plots."""

import functools
import pickle
from xml.etree import ElementTree

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import count_frame, exponential, iv_frame

import jaxgmm as jg

ODD = r"<b>a & $\x$_%"


@functools.cache
def results():
    frame = (
        iv_frame()
        .rename(columns={"x": ODD})
        .assign(
            junk=[lambda: 0] * 300,
            on=lambda f: 1 * (f.z3 > 0),
            i=lambda f: f.t % 5,
            period=lambda f: f.t // 5,
        )
    )
    model = jg.iv(f"y ~ w + [`{ODD}` ~ z0 + z1]", frame)
    general = jg.GMM(
        lambda *given: exponential(*given),
        count_frame(),
        {"a": 0.0, "b": 0.0},
        cov=jg.HAC(lags=2, kernel=lambda x: np.maximum(1 - x, 0)),
    )
    response = jg.local_projection(
        frame, ODD, "v", instruments=["z2"], horizons=4, lags=1, state="on"
    )
    effects = jg.switchback(
        frame,
        ODD,
        "on",
        lags=2,
        probability=0.5,
        exposures={"_both": ([0, 1], lambda z: z.all()), ODD: ([2], lambda z: z[0])},
    )
    return {
        "fit": model.fit(),
        "adjusted fit": general.fit().adjust("z"),
        "first stage": model.first_stage(),
        "test": model.test({ODD: 1.0}),
        "set": model.confidence_set(ODD, method="clr"),
        "nonlinear set": general.confidence_set("b"),
        "function set": model.confidence_set(lambda theta: theta[ODD] ** 2),
        "region": model.confidence_region((ODD, "w")),
        "nonlinear region": general.confidence_region(("a", "b")),
        "response": response,
        "adjusted response": response.adjust("w"),
        "panel": jg.panel_projection(
            frame.assign(v=np.cos(frame.period**2)), ODD, "v", unit="i", time="period", horizons=2
        ),
        "effects": effects,
        "adjusted effects": effects.adjust("w"),
        "randomization": effects.randomization_test(reps=9),
        "simulation": jg.monte_carlo(
            lambda key, n, a: {ODD: jax.random.normal(key) + a},
            9,
            grid={"n": ["x", None], "a": [0.0, 1.0, 2.0]},
        ),
    }


def test_text_html_and_pickle():
    for name, result in results().items():
        copy = pickle.loads(pickle.dumps(result))
        assert repr(copy) == repr(result) and len(repr(result).splitlines()) > 3, name
        assert not ElementTree.fromstring(copy._repr_html_()).findall(".//b"), name


def test_plots_draw_on_the_given_axes_after_pickling():
    for name, result in results().items():
        if hasattr(result, "plot"):
            figure, ax = plt.subplots()
            assert pickle.loads(pickle.dumps(result)).plot(ax) is ax, name
            figure.canvas.draw()  # raises if a name is read as mathematics
            assert ax.lines and ax.get_legend() is not None, name
    assert results()["set"].plot().get_xlabel() == ODD.replace("$", r"\$")


def test_unpickled_results_still_answer():
    copies = pickle.loads(pickle.dumps(results()))
    assert copies["fit"].wald(lambda theta: theta["w"]).pvalue < 0.01
    assert (
        tuple(copies["fit"].params[[ODD, "w"]]) in copies["region"]
        and (9.0, 1.0) not in copies["region"]
    )
    assert tuple(copies["adjusted fit"].params) in copies["nonlinear region"]
    assert copies["effects"].randomization_test(reps=9).pvalue == results()["randomization"].pvalue
    assert len(copies["response"].confidence_sets()) == 10


def test_latex_escapes_names():
    summary = results()["fit"].summary()
    assert r"\textless{}b\textgreater{}a \& \$\textbackslash{}x\$\_\%" in summary.to_latex()
    assert summary.to_latex().count(r"\begin{tabular}") == 1
    assert pickle.loads(pickle.dumps(summary)).to_latex() == summary.to_latex()


@pytest.mark.parametrize(
    "name", ["fit", "test", "set", "region", "response", "panel", "effects", "first stage"]
)
def test_summaries_state_the_covariance_and_the_rows(name):
    text = results()[name].summary()
    assert "Covariance" in text and "uncentred" in text and "Rows dropped" in text


def test_changing_a_returned_frame_changes_no_result():
    fit = results()["fit"]
    before, params, cov = fit.summary(), fit.params, fit.cov
    params.iloc[0] = cov.iloc[0, 0] = 99.0
    assert fit.summary() == before and fit.cov.iloc[0, 0] != 99
