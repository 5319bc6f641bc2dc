"""`monte_carlo`: its rates, its draws and its compiles."""

import multiprocessing
import os
import re
import subprocess
import sys
import textwrap
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import compiles
from pandas.testing import assert_frame_equal
from pytest import approx
from scipy import stats
from trials import mean_test

import jaxgmm as jg
from jaxgmm.replications.nkpc import nkpc_tests
from jaxgmm.simulation.batches import Job
from jaxgmm.simulation.grid import cells_of
from jaxgmm.simulation.trial import CompiledTrial, generator_settings

GRID = {"n": [10, 20], "mean": [0.0, 0.5]}


def test_rates_and_errors_match_theory():
    found = jg.monte_carlo(mean_test, 20_000, grid=GRID)
    assert found.draws.index.names == ["n", "mean", "rep"] and found.draws.z.dtype == float
    for (n, mean), row in found.summary().xs("reject", level="outcome").iterrows():
        power = stats.norm.sf(1.96 - mean * n**0.5) + stats.norm.cdf(-1.96 - mean * n**0.5)
        assert row["mean"] == approx(power, abs=3.5 * row.mc_error)
        assert row.mc_error == approx(np.sqrt(power * (1 - power) / 20_000), rel=0.05)
    assert abs(np.corrcoef(found.draws.z.to_numpy().reshape(4, -1)) - np.eye(4)).max() < 0.03


@pytest.mark.slow
def test_draws_depend_only_on_the_seed_the_cell_and_the_number():
    def draws(reps=50, grid=GRID, **options):
        return jg.monte_carlo(mean_test, reps, grid=grid, **options).draws

    expected = draws()
    larger = draws(300, {"mean": [2.0, 0.5, 0], "n": [30, 20, 10]}).reorder_levels(
        ["n", "mean", "rep"]
    )
    with (
        ThreadPoolExecutor(3) as pool,
        jax.threefry_partitionable(False),
        jax.default_prng_impl("rbg"),
    ):
        others = (
            draws(batch_size=7, executor=pool),
            draws(static=["mean"]),
            larger.loc[expected.index],
        )
    for other in others:
        assert_frame_equal(other, expected, rtol=1e-12)
    assert not np.isin(draws(seed=1).z, expected.z).any()


def test_floats_share_one_trace_and_one_compile():
    chex.clear_trace_counter()

    @chex.assert_max_traces(n=1)
    def trial(key, mean):
        return mean_test(key, 7, mean)

    with compiles() as seen:
        jg.monte_carlo(trial, 1000, grid={"mean": np.linspace(0, 1, 9)}, batch_size=300)
    assert len(seen) == 1


def test_failures_are_counted_and_arrays_get_columns():
    def trial(key, size):
        u = jax.random.uniform(key)
        return {
            "b": jnp.full(size, u),
            "root": jnp.sqrt(u - 0.25),
            "low": u < 0.5,
            "low_status": u > 0.9,
        }

    with pytest.warns(jg.EstimationWarning, match="failed"):
        found = jg.monte_carlo(trial, 1000, grid={"size": [1, 2]})
    table, u = found.summary(), found.draws.loc[1, "b[0]"]
    assert table.loc[1, "failed"].to_dict() == {
        "b[0]": 0,
        "root": (u < 0.25).sum(),
        "low": (u > 0.9).sum(),
    }
    assert table.loc[(2, "b[1]"), "reps"] == 1000
    chex.assert_shape(found.draws.to_numpy(), (2000, 5))


def test_the_progress_bar_names_each_stage(capsys):
    jg.monte_carlo(mean_test, 10, grid=GRID, progress=True)
    shown = capsys.readouterr().err
    assert "100%" in shown and "Tracing the trial" in shown and "Compiling" in shown


@pytest.mark.parametrize(
    ("trial", "options", "words"),
    [
        (lambda key: jax.random.normal(key), {}, "must return a dict"),
        (lambda key: {"a": "text"}, {}, "'a' is a str"),
        (lambda key: {"a": key}, {}, "real numbers"),
        (lambda key: {"a": np.exp(jax.random.normal(key))}, {}, "jax.numpy"),
        (mean_test, {"grid": {"n": [5.0], "mean": [0.0]}}, "static"),
        (mean_test, {"grid": {"n": [5], "mu": [0.0]}}, "mu"),
        (mean_test, {"grid": {"n": 5}}, "must be a list"),
        (mean_test, {"grid": {"n": [5, 5]}}, "repeats"),
        (mean_test, {"grid": GRID, "executor": 4}, "executor"),
        (mean_test, {"grid": GRID, "reps": 10**12}, "limit"),
        (lambda key, n: {"n": jax.random.normal(key)}, {"grid": {"n": [1]}}, "Rename"),
    ],
)
def test_bad_input_is_explained(trial, options, words):
    with pytest.raises(jg.InputError, match=words):
        jg.monte_carlo(trial, **{"reps": 5} | options)


@pytest.mark.slow
def test_a_batch_lowers_for_cuda_with_no_host_callback():
    cell = cells_of({"n": [50], "gamma": [0.5]}, ())[0]
    job = Job(nkpc_tests, seed=0)
    program = job.program(cell)
    with generator_settings():
        compiled = CompiledTrial(program)
        export = jax.export.export(compiled.function(width=8, steps=2), platforms=["cuda"])
        exported = export(compiled.arguments(program.constants, job.task(cell, 0, 16, 16).draws))
    chex.assert_tree_shape_prefix(exported.out_avals, (2, 1, 8))
    calls = set(re.findall(r"custom_call @(\w+)", exported.mlir_module()))
    assert calls and not any("callback" in name or "lapack" in name for name in calls)


@pytest.mark.slow
def test_a_process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        found = jg.monte_carlo(mean_test, 40, grid=GRID, executor=pool)
        with pytest.raises(jg.InputError, match="top level"):
            jg.monte_carlo(lambda key: mean_test(key, 3, 0.0), 5, executor=pool)
    assert_frame_equal(found.draws, jg.monte_carlo(mean_test, 40, grid=GRID).draws)


@pytest.mark.skipif(sys.platform != "linux", reason="forks")
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_forked_pool_is_refused_before_it_can_hang():
    with (
        ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool,
        pytest.raises(jg.InputError, match="spawn"),
    ):
        jg.monte_carlo(mean_test, 5, grid=GRID, executor=pool)


SCRIPT = """
import sys, threading, time
from pathlib import Path
import jax, jax.numpy as jnp, jaxgmm as jg

def trial(key, mean):
    data = {"y": mean + jax.random.normal(key, (50, 2))}
    moments = lambda theta, row: row["y"] - theta["a"] - theta["b"] * jnp.arange(2)
    found = jg.core.test(moments, data, {"a": 0.0, "b": 0.0}, {"b": 0.0})
    return {"ar": found.statistic}

def run(**options):
    return jg.monte_carlo(trial, 3001, grid={"mean": [0.0, 1.0]}, **options).draws

if __name__ == "__main__":
"""


def run_script(folder, body, **environment):
    (folder / "script.py").write_text(SCRIPT + textwrap.indent(textwrap.dedent(body), "    "))
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=folder,
        env=os.environ | environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    return np.load(folder / "draws.npy")


@pytest.fixture(scope="module")
def alone():
    scope = {"__name__": "script"}
    exec(SCRIPT + "    pass", scope)
    return scope["run"]().to_numpy()


@pytest.mark.slow
def test_several_devices_give_the_draws_of_one(tmp_path, alone):
    body = """
    assert jax.device_count() == 3
    jnp.save("draws.npy", run(batch_size=1000).to_numpy())
    """
    draws = run_script(tmp_path, body, JAX_NUM_CPU_DEVICES="3")
    chex.assert_trees_all_close(draws, alone, rtol=1e-7, atol=1e-12)


@pytest.mark.slow
def test_a_dask_cluster_that_loses_a_worker(tmp_path, alone):
    body = """
    import os, signal
    from distributed import Client, LocalCluster

    options = dict(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        victim, finished = min(client.run(os.getpid).values()), []

        def kill():
            while len(list(Path("run").glob("*.npz"))) < 3:
                time.sleep(0.005)
            os.kill(victim, signal.SIGKILL)
            finished.append(len(list(Path("run").glob("*.npz"))))

        threading.Thread(target=kill, daemon=True).start()
        draws = run(executor=client, batch_size=20, checkpoint="run")
        assert finished and finished[0] < 302, "the run ended before the worker was killed"
    jnp.save("draws.npy", draws.to_numpy())
    """
    chex.assert_trees_all_close(run_script(tmp_path, body), alone, rtol=1e-7, atol=1e-12)


def test_a_trial_that_ignores_its_key_warns_and_close_cells_stay_apart():
    grid = {"mean": [np.array([1.0]), np.array([1 + 1e-10])]}
    with pytest.warns(jg.EstimationWarning, match="ignores its key"):
        found = jg.monte_carlo(lambda key, mean: {"a": mean[0]}, 2, grid=grid)
    assert found.draws.a.to_list() == [1, 1, 1 + 1e-10, 1 + 1e-10]


def test_a_grid_name_may_be_one_of_the_summarys_columns():
    assert len(jg.monte_carlo(mean_test, 5, grid=GRID).plot("z", "mean").lines) == 2


def test_a_cell_that_ignores_its_key_warns_wherever_it_stands():
    def trial(key, draws):
        return {"a": jax.random.normal(key) if draws else 0.0}

    for draws in [True, False], [False, True]:
        with pytest.warns(jg.EstimationWarning, match="ignores its key in 1 of the 2 cells"):
            jg.monte_carlo(trial, 2, grid={"draws": draws})


def test_an_array_of_statuses_speaks_for_its_entries_or_else_for_all():
    def trial(key, size):
        b = jax.random.normal(key, (size,))
        return {"b": b, "b_status": jnp.arange(size), "c": b[0], "c_status": jnp.arange(size)}

    with pytest.warns(jg.EstimationWarning, match="failed"):
        table = jg.monte_carlo(trial, 3, grid={"size": [1, 2]}).summary()
    failed = {(1, "b[0]"): 0, (1, "c"): 0, (2, "b[0]"): 0, (2, "b[1]"): 3, (2, "c"): 3}
    assert table["failed"].to_dict() == failed
    assert table.loc[(2, "c"), ["mean", "std", "mc_error"]].isna().all()
