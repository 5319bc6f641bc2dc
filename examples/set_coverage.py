"""Coverage and length of three confidence sets in a Phillips curve, and the rows behind an end."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxgmm as jg

REPS = 100
GAMMA = 0.5
START = {"gamma": GAMMA, "slope": 0.0}
SETS = ("Wald", "AR", "conditional")


def robust_set(data, critical="subset"):
    return jg.core.confidence_set(jg.designs.nkpc_moments, data, START, "gamma", critical=critical)


def trial(key, correlation):
    data = jg.designs.nkpc(key, 200, correlation=correlation)
    fit = jg.core.fit(jg.designs.nkpc_moments, data, START, method="twostep")
    wald = fit.params["gamma"] + 1.96 * jnp.sqrt(fit.cov[0, 0]) * jnp.array([[-1, 1]])
    found = {"AR": robust_set(data), "conditional": robust_set(data, "conditional")}
    pieces = {"Wald": wald} | {name: one.intervals for name, one in found.items()}

    outcomes = {"status": fit.status + found["AR"].status + found["conditional"].status}
    for name, intervals in pieces.items():
        low, high = intervals.T  # unused pieces are NaN
        outcomes[f"{name} covers"] = ((low <= GAMMA) & (high >= GAMMA)).any()
        outcomes[f"{name} unbounded"] = jnp.isinf(intervals).any()
        # An infinite outcome would count as a failure, and an angle has the same median.
        outcomes[f"{name} arctan(length)"] = jnp.arctan(jnp.nansum(high - low))
    return outcomes


simulation = jg.monte_carlo(trial, REPS, grid={"correlation": [0.1, 0.3, 0.6, 0.9]})
print(simulation)


def by_set(table, measure):
    return table[[f"{name} {measure}" for name in SETS]].set_axis(SETS, axis="columns")


cells = simulation.draws.groupby("correlation")
angles = by_set(cells.median(), "arctan(length)")
panels = {
    "Coverage": by_set(cells.mean(), "covers"),
    "Median length": np.tan(angles).where(angles < np.pi / 2, np.inf),
    "Share unbounded": by_set(cells.mean(), "unbounded"),
}
figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
for ax, (title, table) in zip(axes, panels.items(), strict=True):
    print(f"\n{title}\n{table.round(2)}")
    for name, style in zip(SETS, (":o", "-s", "--^"), strict=True):
        ax.plot(table[name], style, label=name)
    ax.set(title=title, xlabel="Correlation, which identifies gamma", xlim=(0, 1))
axes[-1].legend(frameon=False)
figure.savefig("set-coverage.png", dpi=100)

with jax.enable_x64(True):
    data = jg.designs.nkpc(jax.random.key(0), 200, correlation=0.9)
    slopes = jax.grad(lambda rows: robust_set(rows).intervals[0, 1])(data)
influence = np.asarray(slopes["inflation"])
for row in np.argsort(-abs(influence))[:3]:
    print(f"A point more of inflation in row {row} moves the upper end by {influence[row]:+.3f}.")
