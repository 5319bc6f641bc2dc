"""The papers' data-generating processes, and the replications that use them."""

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg
from jaxgmm.__main__ import main
from jaxgmm.replications.nkpc import nkpc_tests
from jaxgmm.replications.panel import intervals
from jaxgmm.replications.switchback import switchback_errors

KEY = jax.random.key(0)


@pytest.mark.parametrize("volatility", ["constant", "stochastic"])
def test_the_phillips_curve_has_the_papers_parameters(volatility):
    data = jg.designs.nkpc(KEY, 200_000, correlation=0.7, gamma=0.4, volatility=volatility)
    fit = jg.GMM(jg.designs.nkpc_moments, data, {"gamma": 0.0, "slope": 0.0}).fit()
    rho1, share = 0.9 * 1.65, 1.0 if volatility == "constant" else np.exp(-0.2 / 0.19 / 4)
    assert (
        abs(fit.params - [0.4, 0.7 * (1 - 0.4 * (rho1 - 0.4 * 0.65))]) < 3.5 * fit.std_errors
    ).all()
    innovations = (
        np.c_[data["gap"], data["inflation"]]
        - data["z"]
        @ np.linalg.lstsq(data["z"], np.c_[data["gap"], data["inflation"]], rcond=None)[0]
    )
    assert_allclose(np.cov(innovations.T), [[1, 0.7 * share], [0.7 * share, 1]], atol=0.05)


def test_the_phillips_curve_starts_stationary():
    draws = jg.monte_carlo(lambda key: {"gap": jg.designs.nkpc(key, 40)["gap"][::39]}, 20_000).draws
    assert_allclose(draws.var(), 1 / (0.19 * (1 - 0.65**2)), rtol=0.04)


@pytest.mark.slow
def test_a_cell_of_table_1():
    draws = jg.monte_carlo(
        nkpc_tests, 5000, grid={"n": [100], "rho2": [0.0], "correlation": [0.99]}
    ).draws
    assert_rate(draws.t, 0.970, 0.003)  # the slack is the printed rates' own error
    assert_rate(draws.AR, 0.033, 0.003)


@pytest.mark.parametrize(
    ("kind", "exposure"), [("general", "none"), ("lp-iv", "varying"), ("var", "fixed")]
)
@pytest.mark.slow
def test_the_panel_replication_uses_the_librarys_estimators(kind, exposure, x64):
    data, lags = (
        jax.jit(lambda key: jg.designs.panel(key, 15, 24, kind=kind, exposure=exposure))(KEY),
        3 if kind == "var" else None,
    )
    t, i = np.indices((24, 15)).reshape(2, -1)
    frame = pd.DataFrame(
        {
            "t": t,
            "i": i,
            "y": data["y"].ravel(),
            "s": data["exposure"].ravel(),
            "x": data["x"][t],
            "z": data["instrument"][t],
        }
    )
    options = {
        "exposure": None if exposure == "none" else "s",
        "instrument": "z" if kind == "lp-iv" else None,
    }
    for name, (estimate, variance, df) in jax.jit(
        lambda d: intervals(d, exposure != "none", kind == "lp-iv", lags)
    )(data).items():
        import warnings

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The two-way")
            if name == "unit":
                warnings.filterwarnings("ignore", "The instruments' strength cannot be measured")
            table = jg.panel_projection(
                frame,
                "y",
                "x",
                unit="i",
                time="t",
                horizons=6,
                inference=name,
                lags=lags if name == "t-lahr" else None,
                **options,
            ).table
        assert_allclose(
            np.c_[estimate, variance**0.5, df],
            table.assign(df=table.get("df", np.inf))[["estimate", "std_error", "df"]],
            rtol=1e-6,
        )


@pytest.mark.parametrize(
    ("kind", "exposure"), [("general", "varying"), ("lp-iv", "none"), ("var", "fixed")]
)
@pytest.mark.slow
def test_the_panel_estimand_is_the_response_to_the_shock(kind, exposure):
    def trial(key):
        data = jg.designs.panel(key, 20, 24, kind=kind, exposure=exposure, r2=0.99)
        s = data["exposure"] - data["exposure"].mean(1, keepdims=True) * (exposure != "none")
        shock = data["instrument"] / (10 if kind == "lp-iv" else 1)
        # The shock has mean zero and unit variance, so no regression is needed.
        mass = (s**2).sum(1).mean()
        return {
            "error": ((s * shock[:, None])[:-2] * data["y"][2:]).sum(1).mean() / mass
            - data["truth"][2],
            "truth": data["truth"][2],
        }

    table = jg.monte_carlo(trial, 6000).summary()
    assert abs(table["mean"]["error"]) < 3.5 * table.mc_error["error"] < table["mean"]["truth"] / 3


@pytest.mark.slow
def test_the_switchback_replication_uses_the_librarys_estimator(x64):
    found = switchback_errors(KEY, 200)
    result = jg.switchback(
        jg.designs.switchback(KEY, 200), "y", "z", lags=5, probability=0.5, intercept=False
    )
    assert_allclose(found["error"] + 0.5 ** np.arange(1, 7), result.table.estimate)
    assert_allclose(found["cov"][-1], result.cov)


def test_the_demo(tmp_path, capsys):
    main(["demo", "--plot", str(tmp_path / "euler.png")])
    assert (
        "[-20, -6.507] and [-0.3949, 40]" in capsys.readouterr().out
        and (tmp_path / "euler.png").stat().st_size > 5000
    )
    main([])
    assert "replicate" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "words", "figures"),
    [
        ("nkpc --volatility stochastic", "Table 2", 2),
        ("switchback", "0.934", 3),
        ("panel --design var --units 10 --periods 24", "t-lahr", 1),
        ("adjustment", "True deviation", 0),
    ],
)
@pytest.mark.slow
def test_replications_run(arguments, words, figures, tmp_path, capsys, monkeypatch):
    from jaxgmm.replications import nkpc, switchback

    # One sample size each, to spare compiles.
    monkeypatch.setitem(nkpc.GRID, "n", [1000])
    monkeypatch.setattr(nkpc, "PRINTED", {key: rows[:3] for key, rows in nkpc.PRINTED.items()})
    monkeypatch.setattr(switchback, "PRINTED", {n: switchback.PRINTED[n] for n in (100, 1000)})
    monkeypatch.chdir(tmp_path)
    main(["replicate", *arguments.split(), "--reps", "10"])
    assert words in capsys.readouterr().out and len(list(tmp_path.glob("*.png"))) == figures


@pytest.mark.slow
def test_the_size_table_shows_every_test_and_marks_those_refused(capsys, monkeypatch):
    from jaxgmm.replications import size

    monkeypatch.setattr(
        size, "DESIGNS", [d for d in size.DESIGNS if "10 clusters, small" in str(d)]
    )
    main(["replicate", "size", "--reps", "4", "--part", "clusters", "joint"])
    lines = capsys.readouterr().out.splitlines()
    rates = next(line for line in lines if line.startswith("10 clusters")).split()[-11:]
    assert [rate == "-" for rate in rates] == [0, 1, 0, 0, 1, 0, 1, 1, 0, 0, 1]
    assert any("joint_test" in line for line in lines)


def test_the_bundled_data_equal_statsmodels():
    from statsmodels.datasets import macrodata

    assert jg.datasets.us_macro().to_numpy() == approx(macrodata.load_pandas().data.to_numpy())
    assert str(jg.datasets.us_macro().index[-1]) == "2009Q3"


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_switchbacks_key_may_equal_its_history(make_key):
    data = jg.designs.switchback(make_key(3), 20_000.0, effect=0.8, history=3)
    table = jg.switchback(data, "y", "z", lags=1, probability=0.5).table
    assert (abs(table.estimate - [0.8, 0.4]) < 3.5 * table.std_error).all()
