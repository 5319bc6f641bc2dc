"""A hybrid Phillips curve by linear IV, where Wald intervals and robust sets disagree."""

import numpy as np

import jaxgmm as jg

us = jg.datasets.us_macro().assign(inflation=lambda f: 400 * np.log(f.cpi).diff())
model = jg.iv(
    "inflation ~ lag(inflation, 1) + [lead(inflation, 1) + unemp"
    " ~ lag(inflation, 2) + lag(unemp, 1) + lag(unemp, 2) + lag(tbilrate, 1)]",
    us,
    cov=jg.HAC(lags=4),
    time="date",
)
print(model.fit(), model.first_stage(), sep="\n\n")
for method in ("ar", "klm", "clr"):
    print("", model.confidence_set("lead(inflation, 1)", method=method), sep="\n")
model.confidence_set("lead(inflation, 1)").plot().figure.savefig("phillips-curve.png", dpi=110)
