"""How often the profile misses the global minimum on weakly identified samples.

The judge is a dense search in plain NumPy, with its lowest points polished by SciPy.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxgmm as jg
from benchmarks.timing import once, shown

COLUMNS = ("Nuisance", "Samples", "`GMM.test`", "Misses", "`core.test` in a batch", "Misses", "Aim")
CASES = {
    "search_affine_1": (1, True, 1000),
    "search_nonlinear_1": (1, False, 1000),
    "search_affine_3": (3, True, 500),
    "search_nonlinear_3": (3, False, 500),
}
ROWS, LIMIT = 100, 3.0


def affine(theta: Any, row: Any) -> Any:
    return (row["y"] - theta["b"] - row["w"] @ theta["g"]) * row["z"]


def nonlinear(theta: Any, row: Any) -> Any:
    return (row["y"] - theta["b"] - jnp.exp(row["w"] @ theta["g"]) + 1) * row["z"]


def sample(
    rng: np.random.Generator, size: int, moments: int | None = None
) -> dict[str, np.ndarray]:
    """Nearly irrelevant instruments, strong endogeneity and heteroskedasticity."""
    z, common = rng.standard_normal((ROWS, moments or size + 4)), rng.standard_normal((ROWS, 1))
    noise = (0.8 * common + 0.6 * rng.standard_normal((ROWS, size + 1))) * np.exp(
        z[:, : size + 1] / 2
    )
    return {"y": noise[:, 0], "w": (noise[:, 1:] + z[:, -size:] / ROWS**0.5) / 3, "z": z}


def _errors(rows: dict[str, np.ndarray], is_affine: bool, points: np.ndarray) -> np.ndarray:
    if is_affine:
        return points @ np.c_[rows["y"], rows["w"]].T
    return rows["y"] - np.expm1(points @ rows["w"].T)


def _criterion(rows: dict[str, np.ndarray], is_affine: bool) -> Callable[[np.ndarray], np.ndarray]:
    z, moments = rows["z"], rows["z"].shape[1]
    squares = (z[:, :, None] * z[:, None]).reshape(ROWS, -1)

    def values(points: np.ndarray) -> np.ndarray:
        error = _errors(rows, is_affine, points)
        total, omega = error @ z, (error**2 @ squares).reshape(-1, moments, moments)
        omega += 1e-13 * omega * np.eye(moments)
        return (total * np.linalg.solve(omega, total[..., None])[..., 0]).sum(1)

    return values


def dense_minimum(rng: np.random.Generator, rows: dict[str, np.ndarray], is_affine: bool) -> float:
    size, values = rows["w"].shape[1], _criterion(rows, is_affine)
    count = 3000 if size == 1 else 15_000
    points = (
        rng.standard_normal((count, size + 1))
        if is_affine
        else rng.uniform(-LIMIT, LIMIT, (count, size))
    )
    bounds = None if is_affine else [(-LIMIT, LIMIT)] * size
    starts = points[np.argsort(values(points))[: 1 if size == 1 else 5]]
    found = [
        minimize(lambda x: values(x[None])[0], x, method="L-BFGS-B", bounds=bounds).x
        for x in starts
    ]
    # The ridge that keeps the search going biases Q where V is nearly singular. QR does not.
    bases = (np.linalg.qr(rows["z"] * _errors(rows, is_affine, x)[:, None])[0] for x in found)
    return min((basis.sum(0) ** 2).sum() for basis in bases)


def measure(name: str) -> list[str]:
    size, is_affine, count = CASES[name]
    rng = np.random.default_rng(0)
    samples = [sample(rng, size) for _ in range(count)]
    judged = np.array([dense_minimum(rng, rows, is_affine) for rows in samples])
    moments, start = affine if is_affine else nonlinear, {"b": 0.0, "g": np.zeros(size)}
    bounds = None if is_affine else {"g": (-LIMIT, LIMIT)}

    def one(rows: Any) -> float:
        return jg.GMM(moments, rows, start, bounds=bounds).test({"b": 0.0}).statistic

    one(samples[0])
    eager, eager_time = once(lambda: np.array([one(rows) for rows in samples]))
    with jax.enable_x64(True):
        stacked = {key: np.stack([rows[key] for rows in samples]) for key in samples[0]}
        batch = jax.jit(
            lambda data: jax.lax.map(
                lambda rows: (
                    jg.core.test(moments, rows, start, {"b": 0.0}, bounds=bounds).statistic
                ),
                data,
                batch_size=10,
            )
        )
        batch(stacked).block_until_ready()
        traced, traced_time = once(lambda: np.asarray(batch(stacked)))
    misses = [str((~(found <= judged + 1e-4)).sum()) for found in (eager, traced)]
    title = f"{size}, {'affine' if is_affine else 'nonlinear'}"
    return [
        title,
        f"{count:,}",
        shown(eager_time / count),
        misses[0],
        shown(traced_time / count),
        misses[1],
        "none" if size == 1 else "under 1%",
    ]
