"""A time in two columns, labels as spreadsheets leave them, and what a pickle keeps of a frame."""

import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import iv_frame
from numpy.testing import assert_allclose

import jaxgmm as jg

FRAME = iv_frame(240).assign(state=np.repeat(["Ohio", "Utah", "Iowa", "Maine"], 60))
PANEL = FRAME.assign(t=FRAME.t % 60, shock=np.tile(FRAME.w[:60], 4))


def dated(frame, count, name, write=lambda part: part):
    return frame.assign(year=1990 + frame.t // count, **{name: (1 + frame.t % count).map(write)})


@pytest.mark.parametrize(
    ("count", "name", "write"),
    [
        (12, "month", float),
        (12, "Month", lambda part: pd.Timestamp(2000, part, 1).month_name()),
        (12, "period", "M{:02}".format),
        (4, "quarter", int),
        (4, "part", "Q{}".format),
    ],
)
def test_a_time_in_two_columns_keeps_order_and_gaps(count, name, write):
    frame = dated(FRAME, count, name, write).sample(frac=0.9, random_state=0)
    fit = pickle.loads(pickle.dumps(jg.iv("y ~ lag(x)", frame, time=["year", name]).fit()))
    assert_allclose(fit.tidy(), jg.iv("y ~ lag(x)", frame, time="t").fit().tidy())
    assert_allclose(fit.predict(frame), fit.fitted)


def test_every_model_takes_it():
    def mean(theta, row):
        return jnp.array([row["y"] - theta["mean"]])

    frame = dated(PANEL, 12, "month").assign(on=PANEL.z0 > 0)
    short = dated(FRAME.assign(i=FRAME.t // 6, t=FRAME.t % 6), 12, "month")

    def tables(time):
        panel = {"unit": "state", "time": time}
        dynamic = jg.dynamic_panel("y ~ lag(y)", short, unit="i", time=time, gmm={"y": (2, 2)})
        return [
            jg.panel_projection(frame, "y", "shock", horizons=2, **panel).table,
            jg.switchback(frame, "y", "on", lags=1, probability=0.5, **panel).table,
            jg.GMM(mean, frame[:60], {"mean": 0.0}, cov=jg.HAC(2), time=time).fit().tidy(),
            dynamic.fit().predict(short),
        ]

    for found, expected in zip(tables(["year", "month"]), tables("t"), strict=True):
        assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("change", "time", "message"),
    [
        ({}, ["month", "year"], "years of four digits"),
        ({"month": lambda f: f.month - 1}, ["year", "month"], "months from 1 to 12"),
        ({"week": lambda f: 1 + f.t % 52}, ["year", "week"], "make one column of dates"),
        ({}, ["year", "month", "t"], "to_datetime"),
        ({"year": lambda f: f.year.mask(f.year.duplicated())}, ["year", "month"], "merges cells"),
    ],
)
def test_two_columns_that_are_no_calendar(change, time, message):
    with pytest.raises(jg.InputError, match=message):
        jg.iv("y ~ lag(x)", dated(FRAME, 12, "month").assign(**change), time=time)


@pytest.mark.parametrize("variant", ["Ohio ", "OHIO", "\xa0Ohio"])
@pytest.mark.parametrize(
    "call",
    [
        lambda f: jg.iv("y ~ x + state", f),
        lambda f: jg.iv("y ~ x + C(state)", pl.from_pandas(f)),
        lambda f: jg.iv("y ~ x", f, absorb="state"),
        lambda f: jg.iv("y ~ x", f, cov=jg.Cluster("state")),
        lambda f: jg.local_projection(
            f.drop(columns=["t", "year"]), "y", "x", horizons=1, controls="state"
        ),
        lambda f: jg.panel_projection(f, "y", "shock", unit="state", time="t", horizons=1),
    ],
)
def test_labels_that_differ_only_in_spaces_or_case(variant, call):
    frame = PANEL.assign(state=PANEL.state.mask(PANEL.index < 30, variant))
    with pytest.warns(jg.EstimationWarning, match="differ only in spaces or case"):
        call(frame)
    call(frame.assign(state=frame.state.str.replace("\xa0", "").str.strip().str.lower()))


@pytest.mark.parametrize("blank", [np.nan, "", " "])
@pytest.mark.filterwarnings("ignore:Column 'state' has blank")
def test_merged_unit_cells(blank):
    def project(frame):
        return jg.panel_projection(frame, "y", "shock", unit="state", time="t", horizons=1).table

    merged = PANEL.assign(state=PANEL.state.mask(PANEL.state.duplicated(), blank))
    with pytest.raises(jg.InputError, match=r"'state' is missing in 236 of 240 rows.*ffill"):
        project(merged)
    filled = merged.state.replace(r"^\s*$", None, regex=True).ffill()
    assert_allclose(project(merged.assign(state=filled)), project(PANEL))
    with pytest.warns(jg.EstimationWarning, match="merges cells"):
        project(PANEL.assign(state=PANEL.state.mask(PANEL.t % 30 >= 15, blank)))


@pytest.mark.parametrize("people", [5, 240])
@pytest.mark.parametrize("kind", [object, "string", "category"])
def test_a_pickle_keeps_no_text_that_the_model_did_not_read(people, kind):
    emails = pd.Series([f"person{k % people}@example.org" for k in range(240)], dtype=kind)
    frame = FRAME.assign(email=emails, notes=[["person"]] * 240, written=FRAME.z1.astype(str))
    for result in (jg.iv("y ~ x", frame).fit(), jg.local_projection(frame, "y", "x", horizons=1)):
        data = pickle.dumps(result)
        assert b"person" not in data
        assert b"Ohio" not in data
        covariates = ["state", "written"]
        assert_allclose(pickle.loads(data).adjust(covariates).cov, result.adjust(covariates).cov)
