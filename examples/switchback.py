"""From a log of orders to the effect of a dispatch rule that three cities switched every hour."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxgmm as jg

WASH_OUT = pd.Timedelta("10min")  # orders this early in a slot still meet the rule before

# Two tables as a platform would give them: the schedule, and a row for each order. The first
# four weeks come before the experiment.
rng = np.random.default_rng(0)
slots = pd.date_range("2026-02-02", periods=8 * 7 * 24, freq="h")
schedule = pd.merge(pd.Series(slots, name="slot"), pd.Series(list("ABC"), name="city"), "cross")
has_begun = schedule.slot >= "2026-03-02"
schedule["rule"] = np.where(has_begun & (rng.random(len(schedule)) < 0.5), "new", "old")
is_new = (schedule.rule == "new").to_numpy()
was_new = schedule.groupby("city").rule.shift().eq("new").to_numpy()
rush = np.sin(2 * np.pi * schedule.slot.dt.hour.to_numpy() / 24)
which = np.repeat(schedule.index, rng.poisson(25 + 20 * rush))
minutes = rng.uniform(0, 60, len(which))
in_force = np.where(minutes < 10, was_new[which], is_new[which])
risk = 0.2 + 0.08 * rush[which] - 0.02 * in_force - 0.008 * was_new[which]
orders = pd.DataFrame(
    {
        "city": schedule.city.to_numpy()[which],
        "placed": schedule.slot.to_numpy()[which] + pd.to_timedelta(minutes, "min"),
        "late": rng.random(len(which)) < risk,
    }
)

# One row for each flip of a coin, without the wash-out. The schedule keeps slots with no orders.
orders["slot"] = orders.placed.dt.floor("h")
settled = orders[orders.placed - orders.slot >= WASH_OUT]
counts = settled.groupby(["slot", "city"]).late.agg(late="sum", orders="size")
frame = schedule.join(counts, on=["slot", "city"]).fillna({"late": 0, "orders": 0})
frame["hour"] = frame.slot.dt.hour.astype("category")
metric = {"denominator": "orders", "unit": "city", "time": "slot", "covariates": "hour", "lags": 2}

# Beforehand: how many hours would show a fall of one, two or three points in the share of late?
power = jg.switchback_power(
    frame[~has_begun], "late", effects=[-0.01, -0.02, -0.03], periods=[84, 168, 336, 672], **metric
)

# Afterwards: what did the rule do?
effects = jg.switchback(frame[has_begun], "late", "rule", control="old", probability=0.5, **metric)
print(effects, effects.total(), effects.randomization_test(), sep="\n\n")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
power.plot(left)
effects.plot(right)
figure.savefig("switchback.png", dpi=110)
