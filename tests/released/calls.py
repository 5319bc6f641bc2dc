"""Calls of the public interface, and everything that their results can be asked.

`python tests/released/calls.py FOLDER` stores the answers and the pickled results of the installed
jaxgmm. That is done once for a release, and a stored folder is never made again.
"""

import functools
import gzip
import json
import pickle
import sys
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxgmm as jg

ROWS = 120
ONE = "y ~ w + [x ~ z0 + z1 + z2]"
TWO = "y ~ w + [x + v ~ z0 + z1 + z2]"


def series():
    rng = np.random.RandomState(7)  # NumPy promises that this stream never changes
    z0, z1, z2, w, u, e1, e2 = rng.standard_normal((7, ROWS))
    x = z0 + z1 / 2 + u + e1 / 2
    v = z2 / 2 - z1 / 2 + u / 2 + e2
    y = 1 + x + w + u * np.sqrt(0.5 + z0**2 / 2)
    y[[40, 41]] = np.nan
    return pd.DataFrame(
        {
            "y": y,
            "x": x,
            "v": v,
            "w": w,
            "z0": z0,
            "z1": z1,
            "z2": z2,
            "count": rng.poisson(np.exp(0.3 + w / 2)),
            "cycle": np.cos(np.arange(ROWS) / 9),
            "firm": rng.randint(12, size=ROWS),
            "year": rng.randint(9, size=ROWS),
            "on": rng.randint(2, size=ROWS),
            "arm": rng.choice(["a", "b", "c"], ROWS),
        }
    )


def panel():
    rng = np.random.RandomState(8)
    unit, time = np.divmod(np.arange(5 * 30), 30)
    z, noise, cycle = rng.standard_normal((3, 30))
    frame = pd.DataFrame({"unit": unit, "time": time, "z": z[time], "cycle": cycle[time]})
    frame["x"] = frame.z + noise[time] / 2
    frame["s"] = 1 + rng.standard_normal(5)[unit]
    frame["y"] = frame.s * frame.x + rng.standard_normal(len(frame))
    return frame.drop([3, 77])


def counts(theta, row):
    error = row["count"] - jnp.exp(theta["level"]["a"] + theta["b"][0] * row["w"])
    return error * jnp.array([1.0, row["w"], row["w"] ** 2])


def linear(theta, row):
    error = row["y"] - 1 - row["w"] - theta["x"] * row["x"] - theta["v"] * row["v"]
    return error * jnp.array([row["z0"], row["z1"], row["z2"]])


@functools.cache
def nonlinear_model():
    cov = jg.HAC(lags=2, kernel=lambda x: np.maximum(1 - x, 0) ** 2)
    return jg.GMM(counts, series(), {"level": {"a": 0.0}, "b": np.zeros(1)}, cov=cov)


def iv(formula=ONE, **options):
    return jg.iv(formula, series(), **options)


def projection(**options):
    return jg.local_projection(series(), "y", "x", horizons=2, **options)


def panel_projection(**options):
    return jg.panel_projection(panel(), "y", "x", unit="unit", time="time", horizons=2, **options)


def switchback(treatment="on", **options):
    return jg.switchback(series(), "y", treatment, lags=2, **options)


def dynamic_panel(**options):
    rng = np.random.RandomState(9)
    x, noise = rng.standard_normal((2, 80, 6))
    lags = np.arange(6) - np.arange(6)[:, None]
    y = (x + noise + rng.standard_normal((80, 1))) @ np.triu(0.5 ** abs(lags))
    unit, time = np.indices(y.shape).reshape(2, -1)
    frame = pd.DataFrame({"y": y.ravel(), "x": x.ravel(), "unit": unit, "time": time})
    frame["cycle"] = rng.standard_normal(len(frame))
    arguments = {"unit": "unit", "time": "time", "gmm": {"y": (2, 3)}}
    return jg.dynamic_panel("y ~ lag(y) + x", frame.drop([8, 100]), **arguments, **options)


def minimum_distance():
    def response(theta):
        return theta["impact"] * theta["decay"] ** jnp.arange(4)

    statistics = pd.Series([2.1, 1.5, 1.2, 0.8], list("abcd"))
    start = {"impact": 1.0, "decay": 0.5}
    return jg.minimum_distance(response, statistics, 0.01 * np.eye(4), start, simulations=4)


def cities(**options):
    rng = np.random.RandomState(10)
    frame = panel().assign(on=lambda rows: rng.randint(2, size=len(rows)))
    frame["orders"] = 5 + rng.poisson(3, len(frame))
    arguments = {"lags": 1, "probability": 0.5, "unit": "unit", "time": "time"}
    return jg.switchback(frame, "y", "on", **arguments, **options)


def simulation():
    def trial(key, shift, cov):
        return {"draw": shift + jax.random.normal(key, (2,))}

    return jg.monte_carlo(trial, 3, grid={"shift": [0.5, 1.5], "cov": COVARIANCES})


COVARIANCES = [jg.Robust(), jg.HAC(2), jg.EWC(), jg.Cluster("firm"), jg.Homoskedastic()]
TWO_WAY = jg.Cluster(("firm", "year"))
ZEROS = {"x": 0.0, "v": 0.0}
BOTH = {"both": ([0, 1], lambda z: z.all()), "far": ([2], lambda z: z[0])}

CALLS = {
    "cue": lambda: iv(TWO).fit(),
    "prewhitened": lambda: iv(cov=jg.HAC(prewhiten=True)).fit("twostep"),
    "cosines": lambda: iv(cov=jg.EWC()).fit("iterated"),
    "two-way": lambda: iv(cov=TWO_WAY).fit("onestep"),
    "labels": lambda: iv(cov=jg.Cluster(series().firm)).fit("onestep", misspecified=True),
    "absorbed": lambda: iv(absorb="firm", cov=jg.Robust()).fit(),
    "liml": lambda: iv(cov=jg.Homoskedastic()).fit(),
    "adjusted fit": lambda: iv(cov=jg.HAC(3)).fit().adjust("z2"),
    "nonlinear fit": lambda: nonlinear_model().fit(),
    "affine fit": lambda: jg.GMM(linear, series(), ZEROS, bounds={"x": (-1, 0.8)}).fit(),
    "first stage": lambda: iv(TWO, cov=jg.HAC(2)).first_stage(),
    "test": lambda: iv(TWO).test({"x": 1.0}, method="clr"),
    "nonlinear test": lambda: nonlinear_model().test({"b": 0.4}, critical="projection"),
    "set": lambda: iv(TWO, cov=jg.EWC()).confidence_set("x"),
    "score set": lambda: iv().confidence_set("x", method="klm"),
    "classical set": lambda: iv(TWO, cov=jg.Homoskedastic()).confidence_set("v"),
    "function set": lambda: iv().confidence_set(lambda theta: theta["x"] * theta["w"]),
    "nonlinear set": lambda: nonlinear_model().confidence_set("b"),
    "region": lambda: iv(TWO, cov=jg.EWC()).confidence_region(("x", "v")),
    "nonlinear region": lambda: nonlinear_model().confidence_region(("level.a", "b")),
    "projection": lambda: projection(),
    "states": lambda: projection(instruments=["z0", "z1"], lags=1, state="on"),
    "prewhitened projection": lambda: projection(instruments="z0", cov=jg.HAC(prewhiten=True)),
    "clustered projection": lambda: projection(instruments="z0", cov=TWO_WAY),
    "restricted projection": lambda: projection(cov=jg.EWC()).restrict([0, 1, -1]),
    "adjusted projection": lambda: projection(lags=1).adjust("z2"),
    "panel": lambda: panel_projection(exposure="s", instrument="z"),
    "two-way panel": lambda: panel_projection(inference="two-way"),
    "switchback": lambda: switchback(probability=0.5, interactions=True),
    "arms": lambda: switchback("arm", probability={"b": 0.3, "c": 0.3}, control="a", method="wls"),
    "exposures": lambda: switchback(probability=0.5, exposures=BOTH, cov=jg.HAC()),
    "continuous": lambda: switchback("z0", mean=0, variance=1, method="marginal", covariates="w"),
    "simulation": simulation,
    "summary": lambda: iv().first_stage().summary(),
    "core test": lambda: jg.core.test(linear, series().dropna(), ZEROS, {"x": 1.0, "v": 0.0}),
    "covariances": lambda: COVARIANCES,
    # Since 0.2.0
    "fuller": lambda: iv(cov=jg.Robust(small=True)).fit("fuller", alpha=4),
    "windmeijer": lambda: iv(cov=jg.HAC(2, small=True)).fit("twostep", windmeijer=True),
    "likelihood": lambda: iv().fit("el"),
    "leverage": lambda: iv(cov=jg.Cluster("firm", small="cr2"), absorb="year").fit("2sls"),
    "frequencies": lambda: iv(frequency_weights=1 + series().on).fit("twostep"),
    "survey": lambda: iv(sample_weights=2 + series().cycle, absorb=["firm", "arm:on"]).fit("2sls"),
    "transforms": lambda: iv("y ~ arm * center(w) + lag(x) + bs(v, df=4) + poly(z0, 2)").fit(),
    "driscoll-kraay": lambda: jg.iv(
        "y ~ lag(y) + x", panel(), unit="unit", time="time", cov=jg.DriscollKraay(2, small=True)
    ).fit(),
    "one first stage": lambda: iv(cov=jg.Cluster("firm")).first_stage(),
    "exogeneity": lambda: iv().test_exogeneity(),
    "c test": lambda: nonlinear_model().test_moments([2]),
    "conditional test": lambda: iv(TWO).test({"x": 1.0}, critical="conditional"),
    "conditional set": lambda: iv(TWO).confidence_set("x", critical="conditional"),
    "small region": lambda: iv(TWO, cov=jg.Robust(small=True)).confidence_region(("x", "v")),
    "wald": lambda: iv().fit().wald(lambda theta: [theta["x"] - 1, theta["w"] - 1]),
    "difference gmm": lambda: dynamic_panel().fit(),
    "system gmm": lambda: dynamic_panel(system=True, collapse=True, small=True).fit("onestep"),
    "dynamic set": lambda: dynamic_panel(time_effects=False).confidence_set("x"),
    "distance": lambda: minimum_distance().fit(),
    "distance set": lambda: minimum_distance().confidence_set("decay"),
    "outcomes": lambda: jg.local_projection(
        series(), ["y", "v"], "x", horizons=1, lags=1, sample_weights=2 + series().cycle
    ),
    "panel states": lambda: jg.panel_projection(
        panel().eval("boom = cycle > 0"), "y", "x", unit="unit", time="time", horizons=1,
        state="boom", controls="z",
    ),
    "cosine panel": lambda: panel_projection(inference="t-har"),
    "kernel panel": lambda: panel_projection(inference="driscoll-kraay", exposure="s"),
    "unit panel": lambda: panel_projection(inference="unit", lags=1),
    "cities": lambda: cities(denominator="orders"),
    "table": lambda: jg.compare({"OLS": iv("y ~ w + x").fit(), "IV": iv().fit()}, stars=True),
}  # fmt: skip


def first_parameter(theta):
    return jax.tree.leaves(theta)[0] - 1


def centre_of(region):
    return region.pvalues.stack().idxmax()


def drawn(result):
    """Some points of each line that a result plots."""
    from matplotlib.figure import Figure

    sampled = []
    for line in result.plot(Figure().subplots()).lines:
        points = np.asarray(line.get_xydata())
        # Rounding decides whether two points at one place are both drawn.
        repeats = np.isclose(points[1:], points[:-1], rtol=1e-9, atol=1e-12).all(1)
        points = np.delete(points, np.flatnonzero(repeats), 0)
        sampled.append(points[:: 1 + len(points) // 5])
    return sampled


def two_terms_alike(response):
    terms = response.table.index.get_level_values(0).unique()
    return response.test_equal(*terms[:2]).table


def redrawn(effects):
    def sampler(key):
        return jax.random.normal(key, (ROWS,))

    continuous = "continuous" in effects.summary()
    return effects.randomization_test(reps=49, sampler=sampler if continuous else None).pvalue


QUESTIONS = {
    jg.Fit: {
        "tidy": lambda fit: fit.tidy(),
        "cov": lambda fit: fit.cov,
        "facts": lambda fit: [fit.nobs, fit.converged, fit.j_test.statistic, fit.j_test.df],
        "wald": lambda fit: fit.wald(first_parameter).statistic,
        "adjust": lambda fit: fit.adjust("cycle").std_errors,
        "moments": lambda fit: fit.moments.iloc[:, :-2],  # the tests of a zero divide by rounding
        "sensitivity": lambda fit: fit.sensitivity.iloc[:2],
        "residuals": lambda fit: [fit.r_squared, fit.residuals[::20]],
        "predict": lambda fit: fit.predict(series().assign(unit=0, time=range(ROWS)))[:6],
        "serial": lambda fit: fit.serial_correlation(2).statistic,
    },
    jg.Test: {
        "numbers": lambda test: [test.statistic, test.df, test.pvalue],
        "params": lambda test: test.params,
        "table": lambda test: test.table,
    },
    jg.FirstStage: {
        "f": lambda stage: [stage.effective_f, stage.kleibergen_paap_f, stage.cragg_donald_f],
        "table": lambda stage: stage.table,
        "coefficients": lambda stage: [stage.params, stage.std_errors],
        "critical": lambda stage: stage.critical_value(0.2, "liml"),
    },
    jg.ConfidenceSet: {
        "intervals": lambda found: found.intervals,
        "limits": lambda found: found.search_limits or [],
        "plot": drawn,
    },
    jg.ConfidenceRegion: {
        "pvalues": lambda region: region.pvalues.iloc[::15, ::15],
        "centre": lambda region: centre_of(region) in region,
    },
    jg.ImpulseResponse: {
        "table": lambda response: response.table,
        "cov": lambda response: response.cov,
        "sets": lambda response: [one.intervals for one in response.confidence_sets().values()],
        "test": lambda response: response.test(0.5).statistic,
        "adjust": lambda response: response.adjust("cycle").cov,
        "bands": lambda response: response.bands(),
        "equal": two_terms_alike,
    },
    jg.LagEffects: {
        "table": lambda effects: effects.table,
        "total": lambda effects: effects.total(),
        "joint": lambda effects: effects.joint_test().statistic,
        "redraws": redrawn,
        "adjust": lambda effects: effects.adjust("cycle").table,
    },
    jg.Simulation: {
        "draws": lambda found: found.draws,
        "summary": lambda found: found.summary(),
    },
    tuple: {"numbers": lambda found: [found.statistic, found.pvalue, found.status]},
    str: {"latex": lambda summary: summary.to_latex()},
    list: {"reprs": repr},  # a grid value's draws, and so its checkpoint, depend on its repr
}


def flattened(answer):
    if isinstance(answer, list | tuple):
        return [number for part in answer for number in flattened(part)]
    return np.ravel(np.asarray(answer, float)).tolist()


def answers(result, asked=None):
    """The answers to some questions, or to all, each as a list of numbers or as text."""
    questions = next(own for kind, own in QUESTIONS.items() if isinstance(result, kind))
    found = {}
    for name in questions if asked is None else asked:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jg.EstimationWarning)
                answer = questions[name](result)
        except (jg.InputError, jg.EstimationError) as error:
            answer = type(error).__name__
        found[name] = answer if isinstance(answer, str) else flattened(answer)
    return found


@functools.cache
def made(name):
    """A call's result, and the warnings that it gave."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always", jg.EstimationWarning)
        result = CALLS[name]()
    return result, [str(one.message) for one in seen if one.category is jg.EstimationWarning]


def store(folder):
    lines = []
    pickles = {}
    for name in CALLS:
        result, said = made(name)
        pickles[name] = pickle.dumps(result)
        entry = {"call": name, "warnings": said, "answers": answers(result), "text": repr(result)}
        lines.append(json.dumps(entry) + "\n")
    folder.mkdir()
    (folder / "record.jsonl").write_text("".join(lines), encoding="utf-8")
    (folder / "results.pickle.gz").write_bytes(gzip.compress(pickle.dumps(pickles)))


if __name__ == "__main__":
    store(Path(sys.argv[1]))
