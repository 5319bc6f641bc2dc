"""Simulated frames of any size."""

import numpy as np
import pandas as pd


def linear(n: int, regressors: int, instruments: int, levels: int = 0) -> tuple[pd.DataFrame, str]:
    """A heteroskedastic IV model, and its formula."""
    rng = np.random.default_rng(0)
    z, error = rng.standard_normal((instruments, n)), rng.standard_normal(n)
    x = (
        rng.standard_normal((regressors, instruments)) @ z / 5
        + rng.standard_normal((regressors, n))
        + error / 2
    )
    xs, zs = [f"x{k}" for k in range(regressors)], [f"z{k}" for k in range(instruments)]
    columns = {
        "y": 1 + x.sum(0) + error * np.sqrt(0.5 + z[0] ** 2 / 2),
        **dict(zip(xs + zs, [*x, *z], strict=True)),
    }
    if levels:
        columns["group"] = rng.integers(levels, size=n)
    return pd.DataFrame(columns), f"y ~ 1 + [{' + '.join(xs)} ~ {' + '.join(zs)}]"


def firms(n: int) -> pd.DataFrame:
    """For 2SLS with effects: a firm for every 20 rows, and 50 years."""
    rng = np.random.default_rng(0)
    z, w, error, noise = rng.standard_normal((4, n))
    firm, year = rng.integers(n // 20, size=n), rng.integers(50, size=n)
    x = z + error / 2 + noise + np.sin(firm)
    y = x + w + error + np.cos(firm) + year / 10
    columns = {"y": y, "x": x, "z": z, "w": w, "firm": firm, "year": year}
    return pd.DataFrame(columns | {"weight": rng.uniform(0.5, 2, n)})


def series(n: int) -> pd.DataFrame:
    """An outcome, a shock with its instrument, and a switched treatment."""
    rng = np.random.default_rng(0)
    z, v, u = rng.standard_normal((3, n))
    treated = rng.integers(2, size=n)
    y = np.convolve(z / 2 + v + u + treated, 0.7 ** np.arange(30))[:n]
    return pd.DataFrame({"y": y, "x": z / 2 + v, "z": z, "treated": treated})


def dynamic(units: int, periods: int = 10) -> pd.DataFrame:
    """An autoregressive outcome, with an endogenous regressor x and a predetermined one w."""
    rng = np.random.default_rng(0)
    effect = rng.standard_normal(units)
    y, x, w, error = np.zeros((4, units))
    rows = []
    for time in range(-30, periods):
        w = 0.5 * w + 0.3 * error + rng.standard_normal(units)
        error = rng.standard_normal(units)
        x = 0.7 * x + 0.3 * (effect + error) + rng.standard_normal(units)
        y = 0.6 * y + x + w + effect + error
        rows.append(pd.DataFrame({"unit": range(units), "time": time, "y": y, "x": x, "w": w}))
    return pd.concat(rows[-periods:]).sort_values(["unit", "time"], ignore_index=True)


def panel(units: int, periods: int = 100) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    unit, time = np.divmod(np.arange(units * periods), periods)
    s, x = rng.normal(1, 1, units)[unit], rng.standard_normal(periods)[time]
    return pd.DataFrame(
        {
            "unit": unit,
            "time": time,
            "s": s,
            "x": x,
            "sx": s * x,
            "y": s * x + rng.standard_normal(len(x)),
        }
    )
