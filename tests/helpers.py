"""Data, dense formulas that share no code with the package, and its public names."""

import contextlib
import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import optimize

import jaxgmm as jg
from jaxgmm.core.covariance import Covariance
from jaxgmm.models.dynamic.model import DynamicPanel

FORMULA = "y ~ w + [x ~ z0 + z1 + z2]"
TWO = "y ~ w + [x + v ~ z0 + z1 + z2 + z3]"


def iv_frame(n=300, strength=0.5, seed=0, other=None):
    """y = 1 + x + w + error, with x and v endogenous and the error heteroskedastic."""
    rng = np.random.default_rng(seed)
    z, (w, u, e1, e2) = rng.standard_normal((4, n)), rng.standard_normal((4, n))
    x = strength * (z[0] + z[1] / 2 - z[2] / 2) + 0.3 * w + 0.8 * u + 0.6 * e1
    v = (strength if other is None else other) * (z[3] - z[1]) + 0.5 * u + e2
    y = 1 + x + w + u * np.sqrt(0.5 + z[0] ** 2 / 2)
    columns = {"y": y, "x": x, "v": v, "w": w, **{f"z{k}": z[k] for k in range(4)}}
    return pd.DataFrame(columns).assign(
        firm=rng.integers(40, size=n), year=rng.integers(30, size=n), t=np.arange(n)
    )


def linear(theta, row):
    z = jnp.array([row["z0"], row["z1"], row["z2"], row["z3"]])
    return (row["y"] - 1 - row["w"] - theta["b"] * row["x"] - theta["g"] * row["v"]) * z


def count_frame(n=300, seed=0):
    rng = np.random.default_rng(seed)
    z, e = rng.standard_normal((2, n))
    x = (z + e) / 2
    return pd.DataFrame({"y": rng.poisson(np.exp(0.3 + 0.5 * x)).astype(float), "x": x, "z": z})


def exponential(theta, row):
    error = row["y"] - jnp.exp(theta["a"] + theta["b"] * row["x"])
    return error * jnp.array([1.0, row["x"], row["z"], row["z"] ** 2])


def exponential_scores(frame, a, b):
    z = np.c_[np.ones(len(frame)), frame.x, frame.z, frame.z**2]
    return (frame.y - np.exp(a + b * frame.x)).to_numpy()[:, None] * z


def bartlett(times, lags):
    times = np.arange(times) if np.isscalar(times) else np.asarray(times)
    return np.clip(1 - abs(np.subtract.outer(times, times)) / (lags + 1), 0, None)


def same(labels):
    return np.equal.outer(np.asarray(labels), np.asarray(labels)).astype(float)


def criterion(scores, kernel=None):
    variance = scores.T @ scores if kernel is None else scores.T @ kernel @ scores
    return scores.sum(0) @ np.linalg.solve(variance, scores.sum(0))


def residualize(values, controls):
    values, controls = np.asarray(values, float), np.asarray(controls, float)
    return values - controls @ np.linalg.lstsq(controls, values, rcond=None)[0]


def grid_minimum(function, low, high, points=400):
    grid = np.linspace(low, high, points)
    k = int(np.argmin([function(x) for x in grid]))
    bounds = grid[max(k - 1, 0)], grid[min(k + 1, points - 1)]
    return optimize.minimize_scalar(function, bounds=bounds, options={"xatol": 1e-11})


def simplex(function, start):
    options = {"xatol": 1e-9, "fatol": 1e-13, "maxiter": 5000, "maxfev": 10_000}
    return optimize.minimize(function, start, method="Nelder-Mead", options=options)


def assert_rate(hits, rate, slack=0.0):
    """Within three Monte Carlo errors, plus `slack` for what is only asymptotic."""
    error = np.sqrt(rate * (1 - rate) / len(hits))
    assert abs(np.mean(hits) - rate) <= 3 * error + slack, np.mean(hits)


@contextlib.contextmanager
def compiles():
    """A list with an entry for each program that XLA compiles."""
    seen = []

    def listener(event, *_, **__):
        if event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listener)


def public_members(kind):
    """A class's public names. Those of `Covariance` are how models use it, and not for users."""
    members = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - set(dir(Covariance))
    return sorted(member for member in members if not member.startswith("_"))


def public_names():
    modules = jg, jg.core, jg.datasets, jg.designs
    found = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in modules
        for name in module.__all__
    }
    return {name: thing for name, thing in found.items() if not inspect.ismodule(thing)}


def public_callables():
    """Every public function and class, and each method once."""
    found = public_names()
    model = jg.iv("infl ~ unemp", jg.datasets.us_macro())
    for kind in [
        *filter(inspect.isclass, found.values()),
        type(model),
        DynamicPanel,
        type(model.fit().summary()),
    ]:
        for member in public_members(kind):
            method = getattr(kind, member, None)
            if inspect.isfunction(method):
                found[method.__qualname__] = method
    return found


def on_numpy(function, *arrays):
    found = function(*arrays)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(found))
    return found


def on_jax(function, *arrays):
    return jax.jit(function)(*jax.tree.map(jnp.asarray, arrays))


def implementations(interface):
    """Every class in the package that can be built, so that a new one cannot go untested."""
    found = set()
    for kind in interface.__subclasses__():
        found |= implementations(kind)
        if kind.__module__.startswith("jaxgmm") and not kind.__abstractmethods__:
            found.add(kind)
    return found


def dynamic_model(formula, frame, gmm=None, **options):
    return jg.dynamic_panel(formula, frame, unit="i", time="t", gmm=gmm or {"y": (2, 4)}, **options)
