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
}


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
    },
    jg.Test: {
        "numbers": lambda test: [test.statistic, test.df, test.pvalue],
        "params": lambda test: test.params,
    },
    jg.FirstStage: {
        "f": lambda stage: [stage.effective_f, stage.kleibergen_paap_f, stage.cragg_donald_f],
        "table": lambda stage: stage.table,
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


def answers(result):
    """Each question's answer as a list of numbers, or as text."""
    questions = next(asked for kind, asked in QUESTIONS.items() if isinstance(result, kind))
    found = {}
    for name, ask in questions.items():
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", jg.EstimationWarning)
                answer = ask(result)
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
