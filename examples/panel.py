"""How firms' responses to an aggregate shock differ with leverage, in an unbalanced panel."""

import jax
import numpy as np
import pandas as pd

import jaxgmm as jg

draw = jg.designs.panel(jax.random.key(0), units=300, periods=160, r2=0.99)
quarter, firm = np.indices(draw["y"].shape).reshape(2, -1)
firms = pd.DataFrame(
    {
        "firm": firm,
        "quarter": pd.period_range("1985Q1", periods=160, freq="Q")[quarter],
        "investment": draw["y"].ravel(),
        "leverage": draw["exposure"].ravel(),
        "shock": draw["x"][quarter],
    }
)
firms = firms[quarter >= firm % 40]  # firms enter at different dates

options = {"unit": "firm", "time": "quarter", "exposure": "leverage", "horizons": 8}
response = jg.panel_projection(firms, "investment", "shock", **options)
by_firm = jg.panel_projection(firms, "investment", "shock", inference="unit", **options)
print(response, end="\n\n")
print(
    pd.DataFrame(
        {
            "t-LAHR error": response.table.std_error,
            "error clustered by firm": by_firm.table.std_error,
        }
    )
)

response.plot().figure.savefig("panel.png", dpi=110)
