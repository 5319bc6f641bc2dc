"""All horizons in one moment vector, as in section 4.2 of Inoue, Jordà and Kuersteiner (2025).

The control w is endogenous, so its coefficients are nuisance parameters that may be weakly
identified. The subset AR test of the response path, and the set at each horizon, stay valid.
"""

import jax.numpy as jnp
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

import jaxgmm as jg

periods = 600
horizons = 4
truth = 0.7 ** np.arange(horizons)


def stacked(theta, row):
    errors = row["ahead"] - theta["response"] * row["x"] - theta["control"] * row["w"]
    return jnp.kron(errors, row["z"])


def simulated_model(strength):
    """`strength` is the slope of the control on its instrument."""
    z1, z2, z3, u, e1, e2 = np.random.default_rng(0).standard_normal((6, periods))
    x = z1 + z2 / 2 + u / 2 + e1
    w = strength * z3 + u + e2
    y = np.convolve(x + w / 2 + u, truth)[:periods]
    rows = slice(periods - horizons + 1)
    data = {
        "ahead": sliding_window_view(y, horizons),
        "x": x[rows],
        "w": w[rows],
        "z": np.column_stack([z1, z2, z3])[rows],
    }
    start = {"response": np.zeros(horizons), "control": np.zeros(horizons)}
    return jg.GMM(stacked, data, start, cov=jg.HAC(lags=horizons))


for strength in (0.6, 0.05):
    model = simulated_model(strength)
    print(f"The control's instrument has a slope of {strength}.")
    print(f"The AR test of the true path has p = {model.test({'response': truth}).pvalue:.3f}.")
    # Wald intervals stay short when the instrument is weak, and then have no guarantee.
    wald = model.fit("twostep").conf_int()
    for h in range(horizons):
        name = f"response[{h}]"
        found = np.round(model.confidence_set(name).intervals, 2).tolist()
        print(f"  {name} = {truth[h]:.2f}: AR set {found}, Wald {wald.loc[name].round(2).tolist()}")
    print(model.confidence_set("response[0]"), end="\n\n")
