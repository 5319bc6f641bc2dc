"""Other processes run the caller's program, or the run is refused."""

import logging
import multiprocessing
import os
import pickle
import subprocess
import sys
import threading
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import trials
from pandas.testing import assert_frame_equal

import jaxgmm as jg


@contextmanager
def process_pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@contextmanager
def dask_client():
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": logging.CRITICAL}
    strict = {"allowed_failures": 0}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, scheduler_kwargs=strict, **options) as one,
        one.get_client() as client,
    ):
        yield client


class Pickling(Executor):
    """It pickles each task as a remote executor would, and runs it here."""

    def submit(self, function, *args):
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(function, *pickle.loads(pickle.dumps(args)))


@pytest.fixture(scope="module", params=[process_pool, dask_client])
def remote(request):
    with request.param() as executor:
        yield executor


def assert_same_draws(trial, executor, **options):
    there = jg.monte_carlo(trial, 12, batch_size=4, executor=executor, **options)
    assert_frame_equal(there.draws, jg.monte_carlo(trial, 12, **options).draws, rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("trial", [trials.shifted_draw, trials.called_back_draw])
def test_a_global_that_workers_lack_is_refused(remote, trial, monkeypatch, tmp_path):
    assert_same_draws(trial, remote)
    monkeypatch.setattr(trials, "SHIFT", 4.0)
    with pytest.raises(jg.InputError, match="on a worker than here.*functools.partial"):
        jg.monte_carlo(trial, 12, batch_size=4, executor=remote, checkpoint=tmp_path)
    assert not list(tmp_path.glob("*.npz"))


@pytest.mark.slow
def test_workers_get_the_callers_arrays(remote, monkeypatch):
    monkeypatch.setattr(trials, "TABLE", np.array([2.0, 3.0, 5.0]))
    assert_same_draws(trials.tabled_draw, remote)


@pytest.mark.slow
def test_a_program_with_core_in_it_is_recognised(remote):
    from jaxgmm.replications.nkpc import nkpc_tests

    grid = {"n": [50], "gamma": [0.5]}
    there = jg.monte_carlo(nkpc_tests, 4, grid=grid, executor=remote)
    assert_frame_equal(there.draws, jg.monte_carlo(nkpc_tests, 4, grid=grid).draws)


def test_64_bit_arrays_survive_pickling():
    with jax.enable_x64(True):
        offset = jnp.array([2.0**30 + 1])
    assert_same_draws(partial(trials.offset_draw, offset=offset), Pickling())
    assert_same_draws(trials.offset_draw, Pickling(), grid={"offset": [offset]})


@pytest.mark.slow
def test_a_trial_that_cannot_be_sent_names_the_cause(remote):
    trial = partial(trials.shifted_draw)
    trial.lock = threading.Lock()
    with pytest.raises(jg.InputError, match="cannot be sent.*_thread.lock"):
        jg.monte_carlo(trial, 4, executor=remote)


def test_threads_need_no_pickling():
    lock = threading.Lock()

    def trial(key):
        with lock:
            return trials.shifted_draw(key)

    with ThreadPoolExecutor(1) as pool:
        assert_same_draws(trial, pool)


class Unloadable:
    def __call__(self, key):
        return trials.shifted_draw(key)

    def __reduce__(self):
        return int, ("no such number",)


def test_a_trial_that_cannot_be_loaded_names_the_cause():
    with pytest.raises(jg.InputError, match="could not load.*no such number"):
        jg.monte_carlo(Unloadable(), 4, executor=Pickling())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("start", "cause"), [(process_pool, "BrokenProcessPool"), (dask_client, "KilledWorker")]
)
def test_a_dead_worker_is_explained(start, cause):
    with start() as executor, pytest.raises(jg.EstimationError, match=f"worker died.*{cause}"):
        jg.monte_carlo(partial(trials.fatal_draw, caller=os.getpid()), 4, executor=executor)


@pytest.mark.slow
def test_dask_is_sent_the_data_once(monkeypatch):
    from distributed.protocol import dumps

    table = np.random.default_rng(0).normal(size=100_000)
    sizes = []

    def trial(key, n):
        return {"value": jax.random.choice(key, table, (n,)).sum()}

    with dask_client() as client:
        send = client._send_to_scheduler

        def measured(message):
            if message["op"] == "update-graph":
                sizes.append(sum(memoryview(frame).nbytes for frame in dumps([message])))
            send(message)

        monkeypatch.setattr(client, "_send_to_scheduler", measured)
        assert_same_draws(trial, client, grid={"n": [1, 2, 3]})
    assert len(sizes) == 1 + 9
    assert sum(size > table.nbytes / 10 for size in sizes) == 1


FORKED = """
import multiprocessing
from concurrent.futures import Executor, ProcessPoolExecutor
import jax.numpy as jnp, jaxgmm as jg, pytest, trials

class Wrapped(Executor):
    def submit(self, *task):
        return pool.submit(*task)

jnp.ones(3).sum()
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    pool.submit(int).result()  # the fork comes after JAX's start, and before any simulation
    for executor in (pool, Wrapped()):
        with pytest.raises(jg.InputError, match="spawn"):
            jg.monte_carlo(trials.shifted_draw, 4, executor=executor)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="forks")
def test_a_fork_is_refused_whatever_started_jax():
    folder = os.path.dirname(trials.__file__)
    assert subprocess.run([sys.executable, "-c", FORKED], cwd=folder, timeout=120).returncode == 0


@pytest.mark.slow
def test_a_worker_does_not_claim_a_whole_accelerator(monkeypatch):
    monkeypatch.delenv("XLA_PYTHON_CLIENT_PREALLOCATE", raising=False)
    with process_pool() as pool:
        jg.monte_carlo(trials.shifted_draw, 4, executor=pool)
        assert pool.submit(os.getenv, "XLA_PYTHON_CLIENT_PREALLOCATE").result() == "false"
