"""Whole-number and boolean columns give what exact arithmetic gives, or an error."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import jaxgmm as jg

RNG = np.random.default_rng(3)
N = 40
Y = RNG.normal(size=N)
A, B = RNG.uniform(size=(2, N)) < 0.6
GROUP = np.arange(N) % 3
AGE = RNG.integers(20, 70, N)
DATA = {"y": Y, "a": A, "b": B, "group": GROUP, "age": AGE.astype(np.int8), "pay": AGE * 10**5}
LEVELS = np.array([1.0, 2.0, 4.0])


def level(index):
    return jnp.asarray(LEVELS)[index]


def model(value, vectorized=False, data=DATA):
    def moments(theta, row):
        return value(row) + row["y"] - theta["m"]

    return jg.GMM(moments, data, {"m": 0.0}, vectorized=vectorized)


def in_core(value, data=DATA):
    def moments(theta, row):
        return value(row) + row["y"] - theta["m"]

    return jg.core.fit(moments, data, {"m": 0.0}, method="onestep").params["m"]


def in_a_loop(value, row):
    return jax.lax.scan(lambda carry, _: (carry, value(row)), 0.0, length=1)[1][0]


CASES = {
    "dummies beside an index": (
        lambda r: (r["a"] + r["b"]) / 3 * level(r["group"]),
        (1.0 * A + B) / 3 * LEVELS[GROUP],
    ),
    "a large power beside an index": (
        lambda r: r["pay"] ** 4 / 1e26 * level(r["group"]),
        (1e5 * AGE) ** 4 / 1e26 * LEVELS[GROUP],
    ),
    "a negative power beside an index": (
        lambda r: r["age"] ** -1 * level(r["group"]),
        LEVELS[GROUP] / AGE,
    ),
    "a byte that is an index and a number": (
        lambda r: r["age"] ** 2 * level(r["age"] // 30),
        AGE**2 * LEVELS[AGE // 30],
    ),
    "dummies in logic and in sums": (
        lambda r: (r["a"] & ~r["b"]) / 3 + (r["a"] + r["b"]) - (r["a"] - r["b"]) * ~(r["y"] > 0),
        (A & ~B) / 3 + (1.0 * A + B) - (1.0 * A - B) * (Y <= 0),
    ),
    "logic in a loop": (
        lambda r: in_a_loop(lambda r: ~(r["a"] | (r["y"] > 0)) + r["a"] + r["b"], r),
        1.0 * ~(A | (Y > 0)) + A + B,
    ),
    "an index made from logic": (
        lambda r: level((r["a"] & r["b"]).astype(int)) + (r["a"] + r["b"]),
        LEVELS[1 * (A & B)] + A + B,
    ),
    "a select, which takes only booleans": (
        lambda r: jax.lax.select(r["a"], r["y"], 2 * r["y"]) + (r["b"] + r["b"]),
        np.where(A, Y, 2 * Y) + 2 * B,
    ),
    "an index from the end": (lambda r: level(r["group"] - 3), LEVELS[GROUP]),
    "a clipped index": (lambda r: level(jnp.clip(r["age"], 0, 2)), LEVELS[2]),
}


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("case", CASES)
def test_a_model_computes_as_written(case, vectorized):
    value, expected = CASES[case]
    found = model(value, vectorized).fit().params["m"]
    assert found == approx((expected + Y).mean(), rel=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    "case", ["a byte that is an index and a number", "dummies in logic and in sums"]
)
def test_core_computes_as_written(case):
    value, expected = CASES[case]
    assert in_core(value) == approx((expected + Y).mean(), rel=1e-12)


def test_a_boolean_picks_one_of_two_entries_but_masks_no_rows():
    assert model(lambda r: level(r["a"])).fit().params["m"] == approx((LEVELS[1 * A] + Y).mean())
    with pytest.raises(jg.InputError, match="boolean column.*jnp.where"):
        model(lambda d: d["y"][d["a"]].mean(), vectorized=True)


def test_a_column_can_seed_a_key(x64):
    def draw(seed):
        return jax.random.normal(jax.random.key(seed))

    found = model(lambda r: draw(r["group"])).fit().params["m"]
    assert found == approx((np.array([draw(k) for k in range(3)])[GROUP] + Y).mean())


def in_a_branch(taken, row):
    return jax.lax.cond(taken, lambda group: level(group + 1), lambda group: 0.0, row["group"])


OUT_OF_RANGE = {
    "counted from 1": (lambda r: level(r["group"] + 1), "index 3 from the column 'group'"),
    "too negative": (lambda r: level(r["group"] - 4), "index -4 from the column 'group'"),
    "converted": (lambda r: level(r["age"].astype(int)), f"index {AGE.max()} from the column"),
    "fixed": (lambda r: (r["y"] * LEVELS)[3], "index 3, which"),
    "on a second axis": (lambda r: jnp.ones((5, 2))[r["group"], r["group"]], "axis of 2 entries"),
    "in a loop": (lambda r: in_a_loop(lambda r: level(2 * r["group"]), r), "index 4"),
    "in a jit": (jax.jit(lambda r: level(r["group"] + 1)), "index 3"),
    "in a branch": (lambda r: in_a_branch(r["group"] > 0, r), "index 3"),
    "in an update": (lambda r: jnp.zeros(2).at[r["group"]].set(1.0).sum(), "index 2"),
    "an overflow": (lambda r: r["pay"] ** 4 * level(r["pay"] % 3), "'pay' in integers"),
    "a fraction": (lambda r: 2 ** -r["group"] * level(r["group"]), "'group' in integers"),
}


@pytest.mark.parametrize("case", OUT_OF_RANGE)
def test_what_jax_would_pass_over_is_an_error(case):
    value, words = OUT_OF_RANGE[case]
    for run in (model, in_core):
        with pytest.raises(jg.InputError, match=words):
            run(value)


def test_an_index_is_checked_in_all_rows_at_once_and_under_a_trace(x64):
    def totals(data):
        return jax.ops.segment_sum(data["y"], data["group"] + 1, 3).sum()

    for value in (totals, lambda d: level(d["group"] + 1)):
        with pytest.raises(jg.InputError, match="index 3 from the column 'group'"):
            model(value, vectorized=True)
    with pytest.raises(jg.InputError, match="index 3 from the column 'group'"):
        jax.jit(lambda y: in_core(lambda r: level(r["group"] + 1), DATA | {"y": y}))(Y)


def test_an_index_that_is_never_used_is_no_error():
    found = model(lambda r: in_a_branch(r["group"] < 2, r)).fit().params["m"]
    assert found == approx((np.array([2.0, 4.0, 0.0])[GROUP] + Y).mean())
    dropped = DATA | {"y": np.where(GROUP == 2, np.nan, Y)}
    assert model(lambda r: level(r["group"] + 1), data=dropped).fit().nobs == (GROUP < 2).sum()


def test_the_remedy_for_an_overflow_works():
    found = model(lambda r: (r["pay"].astype(float) ** 4 / 1e26) * level(r["pay"] % 3)).fit()
    expected = (1e5 * AGE) ** 4 / 1e26 * LEVELS[AGE * 10**5 % 3]
    assert found.params["m"] == approx((expected + Y).mean())


def test_a_wald_test_refuses_an_entry_that_does_not_exist():
    fit = jg.GMM(lambda theta, row: row["y"] - theta["b"], {"y": Y}, {"b": np.zeros(1)}).fit()
    with pytest.raises(jg.InputError, match="index 1, which is out of range"):
        fit.wald(lambda theta: theta["b"][1])
