"""The wild bootstrap, against loops that rebuild each draw's sample."""

import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import (
    FORMULA,
    assert_rate,
    bartlett,
    criterion,
    iv_frame,
    linear,
    residualize,
    same,
)
from numpy.testing import assert_allclose
from pytest import approx

import jaxgmm as jg

pytestmark = pytest.mark.filterwarnings("ignore:A few")

BOOTSTRAP = {"critical": "bootstrap"}
N = 120
FRAME = iv_frame(N).assign(
    firm=np.repeat(range(8), [5, 5, 10, 10, 15, 20, 25, 30]),
    year=np.arange(N) % 9,
    weight=1 + np.arange(N) % 3,
)
SIGNS = np.array(list(itertools.product([1, -1], repeat=8)))
Z = FRAME[["z0", "z1", "z2"]].to_numpy()
FIRM = jg.Cluster("firm")


def share_reaching(values):
    return np.mean(np.array(values) >= values[0] - 1e-9)


def dummies(*names):
    return np.hstack([pd.get_dummies(FRAME[name], dtype=float) for name in names])


CONTROLS = {
    "plain": ({}, np.c_[np.ones(N), FRAME.w]),
    "nested": ({"absorb": "firm"}, np.c_[dummies("firm"), FRAME.w]),
    "crossed": ({"absorb": ["firm", "year"]}, np.c_[dummies("firm", "year"), FRAME.w]),
    "weighted": ({"absorb": "year", "sample_weights": "weight"}, np.c_[dummies("year"), FRAME.w]),
    "counted": ({"frequency_weights": "weight"}, np.c_[np.ones(N), FRAME.w]),
}


def net_of(kind):
    """Functions that scale a series as the weights do, and that remove the controls from one."""
    options, controls = CONTROLS[kind]
    roots = FRAME.weight.to_numpy() ** 0.5 if "weight" in options.values() else np.ones(N)

    def net(series):
        return residualize(series, controls * roots[:, None])

    return (lambda series: net((np.asarray(series).T * roots).T)), net


@pytest.mark.parametrize("kind", CONTROLS)
def test_ar_partials_the_controls_out_of_each_draw(kind):
    given, net = net_of(kind)
    z, u = given(Z), given(FRAME.y - 0.8 * FRAME.x)
    values = [criterion(z * net(u * w[FRAME.firm])[:, None], same(FRAME.firm)) for w in SIGNS]
    found = jg.iv(FORMULA, FRAME, cov=FIRM, **CONTROLS[kind][0]).test({"x": 0.8}, **BOOTSTRAP)
    assert found.pvalue == approx(share_reaching(values))
    assert "all 256 patterns of signs for 8 clusters" in str(found)


def two_stage_t(y, x, z, kernel):
    fitted = x - residualize(x, z)
    estimate = fitted @ y / (fitted @ x)
    scores = fitted * (y - estimate * x)
    return fitted @ y / np.sqrt(scores @ kernel @ scores)


@pytest.mark.parametrize("kind", CONTROLS)
def test_t_in_2sls_rebuilds_both_equations(kind):
    given, net = net_of(kind)
    z, x, u = given(Z), given(FRAME.x), given(FRAME.y - 0.8 * FRAME.x)
    fitted = z @ np.linalg.lstsq(np.c_[z, u], x)[0][:-1]
    ratios = np.array(
        [
            two_stage_t(net(u * w), fitted + net((x - fitted) * w), z, same(FRAME.firm))
            for w in SIGNS[:, FRAME.firm]
        ]
    )
    model = jg.iv(FORMULA, FRAME, cov=jg.Cluster("firm", small=True), **CONTROLS[kind][0])
    found = model.test({"x": 0.8}, method="t")
    fit = model.fit("2sls")
    assert found.pvalue == approx(2 * min(share_reaching(ratios), share_reaching(-ratios)))
    assert found.statistic == approx((fit.params["x"] - 0.8) / fit.std_errors["x"])


@pytest.mark.parametrize(
    ("cov", "kernel"),
    [
        (FIRM, same(FRAME.firm)),
        (jg.Cluster(("firm", "t")), same(FRAME.firm)),  # each row is its own second cluster
    ],
)
def test_t_in_ols_is_symmetric(cov, kernel):
    controls = np.c_[np.ones(N), FRAME.x]
    w, u = residualize(FRAME.w, controls), residualize(FRAME.y - 0.7 * FRAME.w, controls)
    draws = (residualize(u * signs, controls) for signs in SIGNS[:, FRAME.firm])
    ratios = [abs(two_stage_t(y, w, w[:, None], kernel)) for y in draws]
    found = jg.iv("y ~ w + x", FRAME, cov=cov).test({"w": 0.7}, method="t")
    assert found.pvalue == approx(share_reaching(ratios))


def fixed_slope(theta, row):
    return linear({"b": theta["b"], "g": 0.0}, row)


def scores_at(b, g=0.0):
    z = FRAME[["z0", "z1", "z2", "z3"]].to_numpy()
    return z * (FRAME.y - 1 - FRAME.w - b * FRAME.x - g * FRAME.v).to_numpy()[:, None]


@pytest.mark.parametrize("center", [False, True])
def test_blocks_share_a_sign_and_each_draw_has_the_kernels_covariance(center):
    model = jg.GMM(fixed_slope, FRAME, {"b": 0.0}, cov=jg.HAC(14, center=center))
    centring = np.eye(N) - center / N
    kernel = centring @ bartlett(N, 14) @ centring
    values = [criterion(scores_at(0.8) * w[:, None], kernel) for w in np.repeat(SIGNS, 15, 1)]
    found = model.test({"b": 0.8}, **BOOTSTRAP)
    assert [found.statistic, found.pvalue] == approx([values[0], share_reaching(values)])
    assert "8 blocks of about 15 periods" in str(found)


def test_a_nuisance_has_the_explained_part_of_its_jacobian_flipped():
    found = jg.GMM(linear, FRAME, {"b": 0.0, "g": 0.0}, cov=FIRM).test({"b": 0.8}, **BOOTSTRAP)
    members = dummies("firm").T
    g = members @ scores_at(0.8, found.params["g"])
    slope = members @ (scores_at(0.8, 1.0) - scores_at(0.8))
    explained = g @ np.linalg.lstsq(np.c_[g, members.sum(1)], slope)[0][:-1]
    steps = np.tan(np.linspace(-1.5707, 1.5707, 1001))[:, None, None]

    def least(w):
        moved = w * g + (slope + (w - 1) * explained) * steps
        return (np.linalg.qr(moved)[0].sum(1) ** 2).sum(1).min()

    values = np.array([least(w[:, None]) for w in SIGNS[1:-1]])
    assert found.pvalue == approx((2 + (values >= found.statistic).sum()) / 256)


def test_random_draws_follow_the_seed_and_agree_in_every_entry_point():
    frame = iv_frame(N)
    options = {"reps": 499, "seed": 3, **BOOTSTRAP}
    model = jg.GMM(fixed_slope, frame, {"b": 0.0}, cov=FIRM)
    found = model.test({"b": 0.9}, **options)
    formula = "I(y - 1 - w) ~ 0 + [x ~ z0 + z1 + z2 + z3]"
    assert jg.iv(formula, frame, cov=FIRM).test({"x": 0.9}, **options).pvalue == found.pvalue
    compiled = jg.core.test(fixed_slope, frame, {"b": 0.0}, {"b": 0.9}, cov=FIRM, **options)
    assert compiled.pvalue == approx(found.pvalue)
    assert found.pvalue * 500 == approx(round(found.pvalue * 500))
    assert found.pvalue != model.test({"b": 0.9}, reps=499, **BOOTSTRAP).pvalue
    assert "499 patterns" in str(found) and "seed 3" in str(found)


def test_by_row_it_is_near_the_large_sample_test():
    model = jg.iv(FORMULA, iv_frame(600))
    usual = model.test({"x": 1.1}).pvalue
    assert model.test({"x": 1.1}, reps=1999, **BOOTSTRAP).pvalue == approx(usual, abs=0.04)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (FORMULA, BOOTSTRAP),
        ("y ~ w + [x + v ~ z0 + z1 + z3]", BOOTSTRAP),
        (FORMULA, {"method": "t"}),
        ("y ~ w + x", {"method": "t"}),
    ],
)
def test_a_set_holds_what_its_test_accepts(formula, options):
    model = jg.iv(formula, FRAME, cov=FIRM)
    found = model.confidence_set("x", level=0.9, **options)
    ends = [end for end in np.ravel(found.intervals) if np.isfinite(end)]
    beside = np.add.outer(ends, [-0.005, 0.005]).ravel()
    for value in np.append(1 + np.tan(np.linspace(-1.5, 1.5, 15)), beside):
        assert (value in found) == (model.test({"x": value}, **options).pvalue > 0.1)
    assert pickle.loads(pickle.dumps(found)).plot().get_xlabel() == "x"


def test_five_clusters_cannot_reject_and_say_so():
    model = jg.iv("y ~ w + [x ~ z0]", FRAME.assign(firm=FRAME.t % 5), cov=FIRM)
    with pytest.warns(jg.EstimationWarning, match="only 5 clusters.*cannot reject at 5%"):
        assert model.confidence_set("x", **BOOTSTRAP).intervals == [(-np.inf, np.inf)]
    assert model.confidence_set("x", level=0.9, **BOOTSTRAP).is_bounded


def test_blocks_follow_the_persistence_until_the_sample_has_no_room(rng):
    def mean_of(root, n):
        series = pd.Series(rng.normal(size=n + 500)).ewm(alpha=1 - root).mean()[500:]
        return jg.iv("y ~ 1", {"y": series.to_numpy()}, cov=jg.HAC(4))

    draws = dict(mean_of(0.8, 1000).test({"Intercept": 0.0}, reps=99, **BOOTSTRAP)._facts)["Draws"]
    assert 20 <= int(draws.split("about ")[1].split()[0]) <= 32
    with pytest.warns(jg.EstimationWarning, match="room only for 8 blocks"):
        mean_of(0.99, 100).test({"Intercept": 0.0}, **BOOTSTRAP)


@pytest.mark.parametrize(
    ("build", "options", "words"),
    [
        (lambda: jg.iv(FORMULA, FRAME, cov=jg.Homoskedastic()), BOOTSTRAP, "Use cov=Robust"),
        (lambda: jg.iv(FORMULA, FRAME, frequency_weights="weight"), BOOTSTRAP, "Repeat the rows"),
        (lambda: jg.iv("y ~ [x + v ~ z0 + z1]", FRAME), {"method": "t"}, "method='auto'"),
        (lambda: jg.GMM(lambda t, r: r["y"] - t["x"], FRAME, {"x": 0.0}), {"method": "t"}, "iv()"),
        (
            lambda: jg.minimum_distance(
                lambda t: t["x"] * jnp.ones(2), [1, 2], np.eye(2), {"x": 0}
            ),
            BOOTSTRAP,
            "no rows",
        ),
        (lambda: jg.iv(FORMULA, FRAME), {"reps": 0, **BOOTSTRAP}, "reps must be"),
    ],
)
def test_what_cannot_be_bootstrapped_is_refused(build, options, words):
    with pytest.raises(jg.InputError, match=words):
        build().test({"x": 1.0}, **options)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["y ~ w + x", "y ~ w + [x ~ z]"])
def test_both_hold_their_size_with_ten_unequal_clusters(formula, rng):
    firm = np.repeat(range(10), 2 * np.arange(5, 15))
    pvalues = []
    for _ in range(1000):
        w, z, u, e = rng.normal(size=(4, len(firm))) + 0.5 * rng.normal(size=(4, 10))[:, firm]
        data = {"y": w + u, "w": w, "z": z, "x": z + e + 0.5 * u * ("[" in formula), "firm": firm}
        model = jg.iv(formula, data, cov=FIRM)
        pvalues.append([model.test({"x": 0.0}, method=m, **BOOTSTRAP).pvalue for m in ("t", "ar")])
    for own in np.transpose(pvalues):
        assert_rate(own <= 0.05, 0.05)


@pytest.mark.slow
def test_a_compiled_set_has_the_models_ends():
    arguments = fixed_slope, FRAME, {"b": 0.0}
    found = jg.core.confidence_set(*arguments, "b", cov=FIRM, level=0.9, **BOOTSTRAP)
    model = jg.GMM(*arguments, cov=FIRM)
    expected = np.ravel(model.confidence_set("b", level=0.9, **BOOTSTRAP).intervals)
    ends = np.ravel(found.intervals[: found.count])
    is_shared = np.isclose(expected[:, None], ends, rtol=1e-3, atol=0).any(1)
    assert_allclose(ends, expected[is_shared], rtol=1e-3)

    # It may cover a gap in which one pair of patterns of signs decides the verdict.
    assert is_shared[[0, -1]].all()
    gaps = expected[1:-1].reshape(-1, 2)
    for low, high in gaps[~is_shared[1:-1].reshape(-1, 2).all(1)]:
        inside = np.linspace(low, high, 7)[1:-1]
        assert ((ends[::2] < low) & (ends[1::2] > high)).any()
        assert all(model.test({"b": b}, **BOOTSTRAP).pvalue > 0.1 - 2 / 256 for b in inside)


@pytest.mark.parametrize("options", [BOOTSTRAP, {"method": "t"}], ids=["ar", "t"])
def test_prewhitening_follows_the_partialled_moments(options):
    cov = jg.HAC(4, prewhiten=True)
    net = FRAME[["y", "x", "z0"]] - FRAME[["y", "x", "z0"]].mean()
    found = jg.iv("y ~ [x ~ z0]", FRAME, cov=cov).test({"x": 0.7}, **options)
    by_hand = jg.iv("y ~ 0 + [x ~ z0]", net, cov=cov).test({"x": 0.7}, **options)
    assert found.statistic == approx(by_hand.statistic)
    assert found.pvalue == approx(by_hand.pvalue, abs=0.05)  # which fits no mean to a draw


def test_a_gap_in_time_makes_no_empty_blocks():
    frame = FRAME[:40].assign(t=np.r_[:20, 200:220])
    found = jg.iv("y ~ x", frame, time="t", cov=jg.HAC(6)).test({"x": -20.0}, method="t")
    assert "8 blocks of about 5 periods" in str(found)
    assert found.pvalue < 0.05


@pytest.mark.parametrize("method", ["auto", "t"])
def test_a_model_can_be_pickled_after_a_bootstrap(method):
    model = jg.iv(FORMULA, FRAME, cov=FIRM)
    found = model.confidence_set("x", method=method)
    again = pickle.loads(pickle.dumps(model)).confidence_set("x", method=method)
    assert_allclose(again.intervals, found.intervals, rtol=1e-3)


def test_a_table_says_why_it_has_no_set():
    fit = jg.iv(FORMULA, FRAME, cov=jg.Homoskedastic()).fit("2sls")
    with pytest.warns(UserWarning, match="no set for x. The wild bootstrap cannot"):
        jg.compare({"IV": fit}, method="t")


def test_a_value_where_the_moments_are_not_finite_leaves_its_neighbours_decided():
    rng = np.random.default_rng(0)
    x, noise, z = rng.normal(size=(3, 100))

    def moments(theta, row):
        box_cox = jnp.expm1(theta["power"] * row["x"]) / theta["power"]  # 0/0 at zero
        return (row["y"] - box_cox - jnp.sinh(theta["level"])) * jnp.array([1, row["z"]])

    data = {"y": x + 10 * noise, "x": x, "z": z}
    bounds = {"power": (-1, 1), "level": (-3, 3)}
    model = jg.GMM(moments, data, {"power": 0.5, "level": 0.0}, bounds=bounds)
    found = model.confidence_set("power", critical="bootstrap", reps=99)
    assert found.intervals == [(-1, 1)] and not found.undecided
