"""The k-class, the C tests and the first stage, against dense formulas and linearmodels."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels import IVLIML
from numpy.testing import assert_allclose
from scipy import stats

import jaxgmm as jg

FORMULA = "y ~ w + [x ~ z1 + z2 + z3]"
INSTRUMENTS = ["one", "w", "z1", "z2", "z3"]


def sample(seed=0, n=300, endogeneity=0.6):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(n, 6)), columns=["z1", "z2", "z3", "w", "u", "v"])
    frame["x"] = (
        0.4 * frame.z1 + 0.3 * frame.z2 + endogeneity * frame.u + frame.v * (1 + abs(frame.z3))
    )
    frame["y"] = 1 + frame.x + frame.w + frame.u * (0.5 + abs(frame.z1))
    return frame.assign(one=1.0, firm=np.arange(n) % 12)


@pytest.mark.parametrize(("method", "alpha"), [("liml", None), ("fuller", None), ("fuller", 4)])
@pytest.mark.parametrize(
    ("cov", "kind"), [(jg.Homoskedastic(), "unadjusted"), (jg.Robust(), "robust")]
)
def test_the_k_class_equals_linearmodels(method, alpha, cov, kind):
    frame = sample()
    fuller = alpha or (method == "fuller")
    model = IVLIML.from_formula("y ~ 1 + w + [x ~ z1 + z2 + z3]", frame, fuller=float(fuller))
    theirs = model.fit(cov_type=kind)
    ours = jg.iv(FORMULA, frame, cov=cov).fit(method, alpha=alpha)
    assert_allclose(ours.params, theirs.params)
    assert_allclose(ours.cov, theirs.cov)


def c_by_definition(frame, instruments, suspects):
    x, y = frame[["one", "w", "x"]].to_numpy(), frame.y.to_numpy()

    def estimate(z, weight):
        return np.linalg.solve(x.T @ z @ weight @ z.T @ x, x.T @ z @ weight @ z.T @ y)

    def j(names):
        z = frame[names].to_numpy()
        weight = np.linalg.inv((z.T * errors**2) @ z)
        total = z.T @ (y - x @ estimate(z, weight))
        return total @ weight @ total

    every = frame[instruments].to_numpy()
    errors = y - x @ estimate(every, np.linalg.inv(every.T @ every))
    return j(instruments) - j([name for name in instruments if name not in suspects])


@pytest.mark.parametrize("suspects", [["z3"], ["z3", "z1"], ["w"]], ids=str)
def test_the_c_test_of_instruments(suspects):
    test = jg.iv(FORMULA, sample()).test_moments(suspects)
    assert test.statistic == pytest.approx(c_by_definition(sample(), INSTRUMENTS, suspects))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, len(suspects)))


def test_exogeneity_is_the_c_test_of_the_regressor():
    expected = c_by_definition(sample(), [*INSTRUMENTS, "x"], ["x"])
    assert jg.iv(FORMULA, sample()).test_exogeneity().statistic == pytest.approx(expected)


def test_the_c_test_in_gmm_is_j_where_the_rest_is_exactly_identified():
    def moments(theta, row):
        error = row["y"] - 1 - row["w"] - jnp.exp(theta["b"]) * row["x"]
        return jnp.array([row["z1"], row["z2"], row["z3"]]) * error

    model = jg.GMM(moments, sample(), {"b": 0.1})
    whole = model.fit("twostep").j_test.statistic
    assert model.test_moments([1, 2]).statistic == pytest.approx(whole)
    assert 0 < model.test_moments(-1).statistic < whole
    with pytest.raises(jg.InputError, match="do not identify"):
        model.test_moments([0, 1, 2])
    with pytest.raises(jg.InputError, match="from 0 to 2"):
        model.test_moments(3)


@pytest.mark.slow
@pytest.mark.parametrize("cov", [jg.Robust(), jg.Cluster("firm", small=True), jg.EWC(12)], ids=repr)
def test_the_c_tests_hold_their_size(cov):
    def verdicts(seed):
        model = jg.iv(FORMULA, sample(seed, 1200, endogeneity=0), cov=cov)
        return model.test_exogeneity().pvalue < 0.05, model.test_moments("z3").pvalue < 0.05

    assert_allclose(np.mean([verdicts(seed) for seed in range(600)], 0), 0.05, atol=0.025)


def test_the_first_stages_coefficients_are_a_regressions():
    stage = jg.iv(FORMULA, sample()).first_stage()
    theirs = smf.ols("x ~ w + z1 + z2 + z3", sample()).fit(cov_type="HC1")
    assert_allclose(stage.params["x"], theirs.params)
    assert_allclose(stage.std_errors["x"], theirs.bse)


@pytest.mark.parametrize("estimator", ["2sls", "liml"])
def test_critical_values_follow_the_papers_formula(estimator):
    frame = sample()
    z = np.linalg.qr(frame[INSTRUMENTS].to_numpy())[0]
    residuals = frame[["y", "x"]].to_numpy() - z @ (z.T @ frame[["y", "x"]].to_numpy())
    first, second = (z[:, 2:] * residuals[:, [k]] for k in range(2))
    omega = residuals.T @ residuals

    def bias(beta):
        errors = first - beta * second
        own, cross = errors.T @ errors, (errors.T @ second + second.T @ errors) / 2
        q = (
            (omega[0, 1] - beta * omega[1, 1])
            / ([1, -beta] @ omega @ [1, -beta])
            * (estimator == "liml")
        )
        gaps = np.trace(cross - q * own) - np.linalg.eigvalsh(2 * cross - q * own)
        return abs(gaps).max() / np.sqrt(np.trace(own) * (second**2).sum())

    x = max(map(bias, np.tan(np.linspace(-1, 1, 1001) * np.pi / 2))) / 0.2
    shares = np.linalg.eigvalsh(second.T @ second) / (second**2).sum()
    df = (1 + 2 * x) / (shares @ shares + 2 * x * shares.max())
    found = jg.iv(FORMULA, frame).first_stage().critical_value(0.2, estimator)
    assert found == pytest.approx(stats.ncx2.ppf(0.95, df, x * df) / df, rel=1e-4)


def test_one_instrument_is_weak_up_to_its_critical_value_and_not_up_to_ten():
    model = jg.iv("y ~ w + [x ~ z1]", sample(n=400))
    assert 10 < model.first_stage().effective_f < 23
    assert "critical value of 23.1" in " ".join(model.fit().summary().split())


def test_a_singular_first_stage_has_no_f_in_either_order():
    rng = np.random.default_rng(1)
    arm, takes = rng.integers(3, size=600), rng.random(600) < 0.7
    frame = pd.DataFrame({"arm": arm, "a": takes * (arm == 1), "b": takes * (arm == 2)})
    frame["y"] = rng.normal(size=600)
    for rows in (frame, frame[::-1]):
        stage = jg.iv("y ~ [a + b ~ C(arm)]", rows).first_stage()
        assert stage.table.f.isna().all() and stage.effective_f > 100
        assert "singular" in stage.summary()
