"""A run that is resumed gives the draws of one that was never stopped."""

import errno
import io
import json
import os
import shutil
import stat
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from pandas.testing import assert_frame_equal
from trials import mean_test

import jaxgmm as jg
from jaxgmm.simulation import checkpoint, runner

GRID = {"n": [10], "mean": [0.0, 0.5]}
HERE = Path(__file__).parent


def run(folder=None, reps=40, trial=mean_test, **options):
    return jg.monte_carlo(
        trial, reps, **{"grid": GRID, "batch_size": 10, "checkpoint": folder} | options
    ).draws


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture
def computed(monkeypatch):
    """List the sizes of the batches that are run, but not of those that verify a checkpoint."""
    sizes = []
    execute = runner.execute

    def recorded(job, batches, workers, receive):
        batches = list(batches)
        sizes.extend(batch.stop - batch.start for batch in batches)
        execute(job, batches, workers, receive)

    monkeypatch.setattr(runner, "execute", recorded)
    return sizes


def test_more_replications_and_cells_reuse_what_is_there(tmp_path, computed):
    run(tmp_path, 25)
    computed.clear()
    larger = {"mean": [1.0, 0.5, 0.0], "n": [10]}
    found, fewer = run(tmp_path, 40, grid=larger, batch_size=16), run(tmp_path, 7)
    assert sum(computed) == 40 + 2 * 15
    assert_frame_equal(found, run(grid=larger))
    assert_frame_equal(fewer, run(reps=7))


def test_the_stored_format_1_checkpoint_opens_whole(tmp_path, computed):
    shutil.copytree(HERE / "checkpoint-1", tmp_path / "run")
    found = run(tmp_path / "run", 12, seed=7)
    assert not computed and contents(tmp_path / "run") == contents(HERE / "checkpoint-1")
    assert_frame_equal(found, run(reps=12, seed=7), rtol=1e-9)


def renamed(function):
    function.__name__ = "mean_test"
    return function


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"seed": 1}, "seed"),
        ({"trial": lambda key, n, mean: mean_test(key, n, mean)}, "trial is 'mean_test'"),
        ({"trial": renamed(lambda key, n, mean: {"z": mean_test(key, n, mean)["z"]})}, "outputs"),
        ({"trial": renamed(lambda key, n, mean: mean_test(key, n, mean * 1.01))}, "has changed"),
        (
            {
                "trial": renamed(lambda key, n, mean: mean_test(key, n + 1, mean)),
                "grid": {"n": [11], "mean": [0.0]},
            },
            "has changed",
        ),
    ],
)
def test_another_experiment_is_refused_and_left_untouched(tmp_path, options, words):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(jg.InputError, match=words):
        run(tmp_path, 80, **options)
    assert contents(tmp_path) == before


def test_a_foreign_or_newer_folder_is_refused(tmp_path):
    (tmp_path / "thesis.tex").write_text("mine")
    with pytest.raises(jg.InputError, match="no manifest"):
        run(tmp_path)
    (tmp_path / "manifest.json").write_text(
        json.dumps({"format": "jaxgmm-checkpoint", "version": 2})
    )
    with pytest.raises(jg.InputError, match="newer jaxgmm"):
        run(tmp_path)


def flip_a_bit(content):
    at = content.index(np.load(io.BytesIO(content))["output0"].tobytes())
    return content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]


@pytest.mark.parametrize(
    "spoil",
    [lambda b: b[: len(b) // 2], lambda b: b"", flip_a_bit],
    ids=["cut", "empty", "flipped"],
)
def test_a_damaged_batch_is_reported_and_computed_again(tmp_path, computed, spoil):
    expected, path = run(tmp_path), min(tmp_path.glob("*-10-20.npz"))
    path.write_bytes(spoil(path.read_bytes()))
    computed.clear()
    with pytest.warns(jg.EstimationWarning, match=path.name):
        assert_frame_equal(run(tmp_path), expected)
    assert_frame_equal(run(tmp_path), expected)
    assert computed == [10]


@pytest.mark.parametrize(
    "error", [KeyboardInterrupt(), OSError(errno.ENOSPC, "No space left on device")]
)
def test_an_interruption_or_a_full_disk_loses_no_finished_batch(
    tmp_path, monkeypatch, computed, error
):
    calls, fsync = [], os.fsync

    def failing(descriptor):
        if stat.S_ISREG(os.fstat(descriptor).st_mode):
            calls.append(fsync(descriptor))
        if len(calls) > 4:
            raise error

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", failing)
        with pytest.raises(type(error)):
            run(tmp_path)
    assert len(contents(tmp_path)) == 4
    computed.clear()
    found = run(tmp_path)
    assert sum(computed) == 50
    assert_frame_equal(found, run())


def test_two_runs_at_once(tmp_path):
    with ThreadPoolExecutor(2) as pool:
        found = list(pool.map(lambda size: run(tmp_path / "run", 200, batch_size=size), [7, 10]))
    for draws in (*found, run(tmp_path / "run", 200)):
        assert_frame_equal(draws, run(reps=200))


@pytest.mark.slow
def test_a_killed_run_resumes(tmp_path, computed):
    code = (
        f"import jaxgmm, trials; jaxgmm.monte_carlo(trials.mean_test, 10**6, grid={GRID}, "
        f"batch_size=10, checkpoint={str(tmp_path)!r})"
    )
    with subprocess.Popen([sys.executable, "-c", code], cwd=HERE.parent) as process:
        while len(list(tmp_path.glob("*.npz"))) < 20 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    found = run(tmp_path, 5000, batch_size=None)
    assert sum(computed) < 10_000
    assert_frame_equal(found, run(reps=5000, batch_size=None))


def test_a_changed_threshold_is_noticed(tmp_path):
    def trial(key, cutoff):
        found = mean_test(key, 5, 0.0)
        return found | {"reject": found["z"] > cutoff}

    jg.monte_carlo(partial(trial, cutoff=1.96), 3000, checkpoint=tmp_path)
    with pytest.raises(jg.InputError, match="has changed"):
        jg.monte_carlo(partial(trial, cutoff=1.645), 3000, checkpoint=tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="cannot sync a folder")
def test_each_new_name_is_synced(tmp_path, monkeypatch):
    folder = tmp_path / "study" / "run"
    synced = {}
    fsync = os.fsync

    def recorded(descriptor):
        fsync(descriptor)
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            synced[os.fstat(descriptor).st_ino] = set(os.listdir(descriptor))

    monkeypatch.setattr(os, "fsync", recorded)
    run(folder)
    for path in (tmp_path, folder.parent, folder):
        assert synced[path.stat().st_ino] == set(os.listdir(path))


def test_a_file_system_that_cannot_sync_folders_serves(tmp_path, monkeypatch):
    def files_only(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.setattr(os, "fsync", files_only)
    assert_frame_equal(run(tmp_path / "run"), run())


@pytest.mark.parametrize("code", [errno.EIO, errno.EMFILE, errno.EACCES])
def test_a_passing_read_error_deletes_nothing(tmp_path, monkeypatch, computed, code):
    expected = run(tmp_path)
    before = contents(tmp_path)

    def failing(path, mode):
        raise OSError(code, os.strerror(code))

    with monkeypatch.context() as patch:
        patch.setattr(checkpoint, "open", failing, raising=False)
        with pytest.raises(OSError, match=f"{os.strerror(code)}. It was left as it is"):
            run(tmp_path)
    assert contents(tmp_path) == before
    computed.clear()
    assert_frame_equal(run(tmp_path), expected)
    assert not computed


def test_a_batch_that_was_misread_once_is_kept(tmp_path, monkeypatch):
    run(tmp_path)
    before = contents(tmp_path)
    seen = set()

    def short_at_first(path, mode):
        if mode != "rb":
            return open(path, mode)
        content = path.read_bytes()
        is_first = path not in seen
        seen.add(path)
        return io.BytesIO(content[:100] if is_first else content)

    monkeypatch.setattr(checkpoint, "open", short_at_first, raising=False)
    with pytest.warns(jg.EstimationWarning, match="damaged"):
        run(tmp_path, batch_size=40)
    assert before.items() <= contents(tmp_path).items()
