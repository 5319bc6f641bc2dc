"""The power of the subset AR test in a Phillips curve, by simulation."""

import numpy as np

import jaxgmm as jg


def trial(key, gamma, correlation):
    data = jg.designs.nkpc(key, 200, gamma=gamma, correlation=correlation)
    start = {"gamma": 0.5, "slope": 0.0}
    test = jg.core.test(jg.designs.nkpc_moments, data, start, {"gamma": 0.5})
    return {"reject": test.pvalue < 0.05, "status": test.status}


grid = {"gamma": np.linspace(0, 1, 11), "correlation": [0.2, 0.6, 0.99]}
simulation = jg.monte_carlo(trial, 1000, grid=grid)
print(simulation)
simulation.plot("reject", "gamma").figure.savefig("power-curve.png", dpi=110)
