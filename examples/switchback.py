"""From a raw log of orders to the effects of a pricing rule that was switched every half hour."""

import numpy as np
import pandas as pd

import jaxgmm as jg

# Two tables as an experiment platform would give them: the schedule, and a row for each order.
rng = np.random.default_rng(0)
slots = pd.date_range("2026-03-02", periods=28 * 48, freq="30min")
schedule = pd.DataFrame({"slot": slots, "rule": rng.choice(["old", "new"], len(slots))})
saving = np.convolve(schedule.rule == "new", [0.8, 0.4, 0.2])[: len(slots)]
typical = 10 + 3 * np.sin(2 * np.pi * slots.hour / 24) - saving + rng.standard_normal(len(slots))
which = rng.integers(len(slots), size=20_000)
orders = pd.DataFrame(
    {
        "placed": slots[which] + pd.to_timedelta(rng.integers(1800, size=len(which)), "s"),
        "wait": typical.to_numpy()[which] + rng.normal(0, 3, len(which)),
    }
)

# One row for each draw of the coin. Starting from the schedule keeps the slots with no orders.
waits = orders.groupby(orders.placed.dt.floor("30min")).wait.mean()
frame = schedule.join(waits, on="slot").assign(hour=lambda f: f.slot.dt.hour.astype("category"))

effects = jg.switchback(
    frame, "wait", "rule", control="old", probability=0.5, lags=5, covariates=["hour"], time="slot"
)
print(effects, effects.total(), effects.randomization_test(), sep="\n\n")
effects.plot().figure.savefig("switchback.png", dpi=110)
