"""Switchbacks in several units, ratio metrics, and power from a history."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import assert_rate, bartlett, residualize, same
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg


def cities(periods=300, coins=(0, 1, 2), effect=1.0, seed=0, kept=1.0):
    """`coins` says which coin each city follows. All share most of their noise."""
    rng = np.random.default_rng(seed)
    on = (rng.random((periods, len(coins))) < 0.5)[:, coins]
    noise = rng.standard_normal((periods, 1)) + rng.standard_normal(on.shape) / 2
    y = 20 * np.arange(len(coins)) + effect * (on + 0.4 * np.roll(on, 1, 0)) + noise
    slot, city = np.indices(on.shape).reshape(2, -1)
    columns = {"slot": slot, "city": city, "on": on.ravel(), "y": y.ravel()}
    frame = pd.DataFrame(columns).assign(c=rng.standard_normal(on.size), day=slot // 10)
    return frame.sample(frac=kept, random_state=seed)


def fit(frame, **options):
    defaults = {"lags": 1, "probability": 0.5, "unit": "city", "time": "slot"}
    return jg.switchback(frame, "y", "on", **defaults | options)


@pytest.mark.parametrize("kept", [1.0, 0.9])
@pytest.mark.parametrize("method", ["full", "wls"])
@pytest.mark.parametrize("cov", [None, jg.Cluster("day")], ids=["hac", "clusters"])
def test_equals_a_regression_with_dummies_and_a_kernel_in_time(kept, method, cov):
    frame = cities(kept=kept)
    earlier = frame.assign(slot=frame.slot + 1, before=frame.on)[["slot", "city", "before"]]
    rows = frame.merge(earlier)
    controls = pd.get_dummies(rows.city).assign(c=rows.c)
    x, y = residualize(rows[["on", "before"]], controls), residualize(rows.y, controls)
    solver = np.linalg.pinv(x) if method == "full" else (x / (x**2).sum(0)).T
    fits = x @ solver @ y if method == "full" else (x * (solver @ y)).T
    influence = solver * (y - fits)
    kernel = bartlett(rows.slot, 4) if cov is None else same(rows.day)
    found = pickle.loads(pickle.dumps(fit(frame, covariates="c", method=method, cov=cov)))
    assert_allclose(found.table.estimate, solver @ y)
    assert_allclose(found.cov, influence @ kernel @ influence.T)
    randomization = found._randomization  # its statistic, without the compile of any redraws
    observed = randomization.experiment.terms.assignment.observed
    statistic = randomization.statistic(observed, np.arange(len(found.table)))
    assert_allclose(statistic, found.joint_test().statistic)


def test_one_unit_is_one_series():
    frame = cities(coins=(0,))
    assert_allclose(fit(frame).table, fit(frame, unit=None).table)


@pytest.mark.parametrize(
    ("coins", "words"), [((0, 1, 2), "one for each unit"), ((0, 0, 0), "one for all units")]
)
@pytest.mark.slow
def test_redraws_follow_the_coins(coins, words):
    def sampler(key):
        return jax.random.bernoulli(key, 0.5, (12, 3))[:, np.array(coins)].ravel()

    # So few periods give the statistic a distribution that depends on the coins.
    found = fit(cities(12, coins, effect=0.3, seed=1).sort_values(["slot", "city"]), lags=0)
    assert words in found.summary()
    own, given = (found.randomization_test(reps=20_000, sampler=s).pvalue for s in (None, sampler))
    assert abs(own - given) < 3 * np.sqrt(2 * own * (1 - own) / 20_000)


def test_coins_that_only_some_units_share_need_a_sampler():
    found = fit(cities(coins=(0, 0, 1, 1)))
    assert "neither independent" in found.summary()
    with pytest.warns(jg.EstimationWarning, match="Give a sampler"):
        found.randomization_test(reps=9)


@pytest.mark.slow
@pytest.mark.parametrize("coins", [(0, 1, 2, 3), (0, 0, 0, 0)])
def test_size_with_common_noise(coins):
    tables = [fit(cities(400, coins, effect=0, seed=seed)).total() for seed in range(500)]
    assert_rate([total.pvalue < 0.05 for total in tables], 0.05, slack=0.005)


def orders(periods=4000, seed=0):
    rng = np.random.default_rng(seed)
    on, count = rng.random(periods) < 0.5, rng.poisson(rng.choice([2, 40], periods))
    rate = 0.2 + 0.05 * on * (count > 15)
    return pd.DataFrame({"on": on, "orders": count, "late": rng.binomial(count, rate)})


def ratio(frame):
    return jg.switchback(frame, "late", "on", lags=0, probability=0.5, denominator="orders")


def test_a_ratio_is_the_difference_of_pooled_ratios_with_the_delta_methods_error():
    frame = orders()
    rates, variances = [], []
    for _, arm in frame.groupby("on"):
        rates.append(arm.late.sum() / arm.orders.sum())
        variances.append(((arm.late - rates[-1] * arm.orders) ** 2).sum() / arm.orders.sum() ** 2)
    found = ratio(frame)
    assert_allclose(found.table.estimate, np.diff(rates), rtol=0.005)
    assert_allclose(found.table.std_error, np.sqrt(sum(variances)), rtol=0.1)
    assert "late / orders" in found.summary()


@pytest.mark.parametrize(
    ("counts", "message"),
    [(-1, "negative in row 0"), (0, "zero in every row"), (lambda f: 2 * f.late, "same multiple")],
)
def test_a_bad_denominator(counts, message):
    with pytest.raises(jg.InputError, match=message):
        ratio(orders().assign(orders=counts))


def test_a_panel_without_its_unit():
    with pytest.raises(jg.InputError, match="as unit="):
        fit(cities(), unit=None)
    with pytest.warns(jg.EstimationWarning, match="Pass unit='city'"):
        fit(cities(), unit=None, time=None)
    with pytest.raises(jg.InputError, match="needs `time`"):
        fit(cities(), time=None)


def test_a_total_prints_as_a_result_and_is_pandas_own():
    total = fit(cities()).total(0.9)
    assert repr(total).startswith("Total effect on y, over lags 0 to 1\n====")
    assert "90%" in total._repr_html_()
    assert type(total.round(2)) is type(pickle.loads(pickle.dumps(total))) is pd.Series
    assert total["lower"] < total.estimate
    several = fit(cities(), interactions=True).total()
    assert "Covariance" in repr(several)
    assert type(several[["lower"]]) is type(pickle.loads(pickle.dumps(several))) is pd.DataFrame


@pytest.mark.parametrize("interactions", [False, True])
def test_a_total_that_is_changed_in_place_prints_its_new_numbers(interactions):
    total = fit(cities(), interactions=interactions).total()
    total *= 0
    total += 0.4321
    assert "0.4321" in repr(total)


def power(history, outcome="y", **options):
    return jg.switchback_power(history, outcome, **options).summary()["mean"].to_numpy()


def test_power_under_white_noise_is_the_textbooks(rng):
    history = {"y": rng.standard_normal(5000)}
    found = power(history, effects=[0, 0.25], periods=[400, 8000], lags=2, reps=500)
    shifts = np.outer([0, 0.25], np.sqrt(np.array([400, 8000]) / 3) / 2).ravel()
    expected = stats.norm.cdf(shifts - 1.96) + stats.norm.cdf(-shifts - 1.96)
    assert (abs(found - expected) <= 3 * np.sqrt(expected * (1 - expected) / 500) + 0.01).all()


@pytest.mark.slow
@pytest.mark.parametrize("shared", [False, True])
def test_power_equals_experiments_run_on_the_history(shared, rng):
    history = cities(effect=0).sort_values(["slot", "city"]).assign(n=rng.poisson(20, 900))
    history["y"] *= history.n / 20
    options = {"lags": 1, "unit": "city", "time": "slot", "denominator": "n", "covariates": "c"}
    found = power(history, effects=0.04, periods=300, shared=shared, **options)
    detections = []
    for _ in range(400):
        on = rng.random((300, 3))[:, [0, 0, 0] if shared else [0, 1, 2]] < 0.5
        lift = 0.04 * (0.7 * on + 0.3 * np.roll(on, 1, 0)).ravel() * history.n
        total = fit(history.assign(on=on.ravel(), y=history.y + lift), **options).total()
        detections.append(total.pvalue < 0.05)
    assert 0.1 < found[0] < 0.9
    assert_rate(detections, found[0], slack=0.02)


def test_power_is_drawn_against_length_and_effect():
    found = jg.switchback_power(
        cities(),
        "y",
        effects=[0.2, 0.4],
        periods=[50, 100, 200],
        lags=1,
        reps=20,
        unit="city",
        time="slot",
    )
    assert [found.plot(x=x).get_xlabel() for x in (None, "effect")] == ["periods", "effect"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"probability": "c"}, "one number between 0 and 1"),
        ({"periods": 3}, "too many for 3 periods"),
        ({"effects": []}, "at least one"),
        ({"periods": 10**12}, "GB of memory"),
    ],
)
def test_bad_requests_for_power(options, message):
    with pytest.raises(jg.InputError, match=message):
        power(cities(coins=(0,)), **{"effects": 1, "periods": 100, "lags": 2} | options)


@pytest.mark.parametrize("coins", [(0, 1, 2), (0, 0, 2)])
@pytest.mark.parametrize("order", [1, -1])
def test_one_stray_city_is_named_in_any_order(coins, order):
    frame = cities(periods=600, coins=coins).sort_values(["slot", "city"])[::order]
    is_last = frame.city == 2
    held = frame.on.groupby([frame.city, frame.slot // 4]).transform("first")
    with pytest.warns(jg.EstimationWarning, match="runs are implausible.*in city 2"):
        fit(frame.assign(on=frame.on.mask(is_last, held)))
    rare = frame.on & (frame.c > 0.5)
    with pytest.warns(jg.EstimationWarning) as caught:
        fit(frame.assign(on=frame.on.mask(is_last, rare)))
    assert "share treated is 0.1" in str(caught[0].message)
    assert "in city 2" in str(caught[0].message)


@pytest.mark.parametrize("probability", [0.03, 0.5])
def test_many_short_units_raise_no_false_alarm(probability):
    slot, city = np.indices((20, 2000)).reshape(2, -1)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        on = rng.random(len(slot)) < probability
        frame = {"slot": slot, "city": city, "on": on, "y": rng.standard_normal(len(slot))}
        found = fit(frame, probability=probability, cov=jg.Cluster("city"))
        assert "implausible" not in found.summary()


def test_clusters_that_split_a_coin_get_a_warning():
    regions = np.arange(80) // 2
    for coins in (0 * regions, regions):
        frame = cities(periods=400, coins=coins).assign(region=lambda f: f.city // 2)
        with pytest.warns(jg.EstimationWarning, match="different clusters share a coin"):
            fit(frame, cov=jg.Cluster("city"))
        assert "share a coin" not in fit(frame, cov=jg.Cluster("day")).summary()
    assert "share a coin" not in fit(frame, cov=jg.Cluster("region")).summary()


def hourly():
    times = pd.date_range("2024-01-01", periods=672, freq="h")
    return pd.DataFrame({"t": times, "y": np.random.default_rng(0).standard_normal(672)})


def test_power_with_opening_hours_is_that_of_the_open_ones():
    history = hourly()[lambda f: f.t.dt.hour.between(8, 19)]
    found = power(history, effects=0.3, periods=336, lags=0, time="t")
    assert_allclose(found, power(history, effects=0.3, periods=168, lags=0), atol=0.07)


@pytest.mark.parametrize("lost", [140, 200])
def test_power_avoids_an_outage(lost):
    history = hourly()
    options = {"effects": 0.5, "periods": 168, "lags": 0, "time": "t"}
    is_kept = ~history.index.isin(range(200, 200 + lost))
    found = power(history[is_kept], **options)
    assert_allclose(found, power(history, **options), atol=0.07)
    assert_allclose(found, power(history.assign(y=history.y.where(is_kept)), **options), atol=0.03)


def test_power_from_a_short_history_with_many_covariates_warns():
    history = hourly()[:48].assign(hour=lambda f: f.t.dt.hour.astype("category"))
    with pytest.warns(jg.EstimationWarning, match="power is overstated"):
        power(history, effects=0.2, periods=336, lags=0, covariates="hour", reps=5)


def test_a_ratio_whose_denominator_moves_says_what_to_divide_by():
    rng = np.random.default_rng(0)
    on = rng.random(40_000) < 0.1
    counts = rng.poisson(20 + 10 * on)
    frame = pd.DataFrame({"on": on, "n": counts, "k": rng.binomial(counts, 0.2 + 0.05 * on)})
    with pytest.warns(jg.EstimationWarning, match="about 1.36 times"):
        found = jg.switchback(frame, "k", "on", lags=0, probability=0.1, denominator="n")
    arms = frame.groupby("on").sum()
    assert_allclose(found.total().estimate / 1.36, np.diff(arms.k / arms.n), rtol=0.01)
