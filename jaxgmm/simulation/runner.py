"""The entry point of a simulation, and its progress bar.

`monte_carlo` traces the trial for each kind of cell and takes what a checkpoint already holds. It
cuts the rest into batches, runs them on the workers, and collects their outputs.
"""

import os
import threading
from collections.abc import Mapping, Sequence
from typing import Any

from jaxgmm.core.backend.runtime import (
    QUIET_SECONDS,
    REFRESH_SECONDS,
    is_watched,
    refuse_after_fork,
)
from jaxgmm.core.checks import LARGEST_SEED, whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.results.simulation import Simulation, simulation
from jaxgmm.simulation.batches import Batch, Job, plan_run
from jaxgmm.simulation.checkpoint import resume
from jaxgmm.simulation.grid import cells_of
from jaxgmm.simulation.trial import MOST_REPLICATIONS, Collector, Outputs, Trial, is_compiling
from jaxgmm.simulation.workers import execute, workers_of


def monte_carlo(
    trial: Trial,
    reps: int,
    *,
    seed: int = 0,
    grid: Mapping[str, Sequence[Any]] | None = None,
    static: Sequence[str] = (),
    batch_size: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Simulation:
    """Run a trial many times in each cell of a grid, and collect what it returns.

    Parameters
    ----------
    trial : callable
        One replication, as a JAX function ``trial(key, **cell)``. It draws with ``jax.random``
        from `key`, and returns a dict of real or boolean arrays with the same names in every cell.
        It is compiled, and runs in 64 bits.
    reps : int
        The number of replications in each cell.
    seed : int, default 0
        The seed from which all keys are derived.
    grid : dict of lists, optional
        The values of the trial's other arguments. Each combination of them is a cell. A list of
        numbers with a float among them is traced, so its values share one compile. Any other value
        gets a compile of its own, and may set a shape or a branch.
    static : sequence of str, default ()
        The names in `grid` whose floats are not to be traced, because they set a shape or a branch.
    batch_size : int, optional
        The number of replications in one task, and in one file of a checkpoint. By default it is
        about a second's work at most.
    executor : concurrent.futures.Executor or distributed.Client, optional
        Where the batches run. By default they run in this process, on all its cores or devices.
        A process pool needs the "spawn" context, and a trial at the top level of a module.
    checkpoint : str or path, optional
        A folder that keeps each finished batch. The same call then resumes where it stopped, and
        one with a larger `reps` or grid reuses what is there.
    progress : bool, optional
        Whether to show a progress bar, which also says when the trial is being compiled. By default
        one appears after 2 seconds, on a terminal or in a notebook.

    Returns
    -------
    Simulation
        Its ``draws`` has a row for each cell and replication, and a column for each entry of each
        output. ``summary()`` gives the means with their Monte Carlo errors, and ``plot()`` draws
        them against the grid.

    Raises
    ------
    InputError
        If the trial cannot be traced or sent, or is another program on a worker than here. Also if
        the checkpoint is from another trial, seed or set of outputs, and is then left as it is.
    EstimationError
        If a worker dies and the executor cannot go on.

    Notes
    -----
    A replication's key depends only on `seed`, its cell's values and its number. So batching,
    devices, workers, resuming and a larger grid change no draw beyond rounding.

    A replication has failed for an outcome if that outcome is not finite, or if an output named
    "status" or "<outcome>_status" is not zero. Failures give a warning, are left out of the means
    and stay in ``draws``. The Monte Carlo error of a mean is s / √R, where s is the standard
    deviation over the R replications that did not fail.

    Examples
    --------
    The size and the power of a 5% test that a mean is zero, which in theory are 0.05 and 0.71:

    >>> def trial(key, n, mean):
    ...     sample = mean + jax.random.normal(key, (n,))
    ...     z = jnp.sqrt(n) * sample.mean()
    ...     return {"reject": abs(z) > 1.96}
    >>> simulation = jg.monte_carlo(trial, 20_000, grid={"n": [25], "mean": [0.0, 0.5]})
    >>> simulation.draws.shape
    (40000, 1)
    >>> simulation.summary()["mean"].round(2).tolist()
    [0.05, 0.71]
    """
    if not callable(trial):
        raise InputError("trial must be a function of a key and the grid's values.")
    reps = whole_number("reps", reps, least=1, most=MOST_REPLICATIONS)
    cells = cells_of(grid, static)
    seed = whole_number("seed", seed, least=0, most=LARGEST_SEED)
    if batch_size is not None:
        batch_size = min(whole_number("batch_size", batch_size, least=1), reps)
    refuse_after_fork()
    workers = workers_of(executor)

    job = Job(trial, seed)
    with _ProgressBar(reps * len(cells), progress) as bar:
        plan = plan_run(job, cells, reps, batch_size, has_executor=executor is not None)
        collector = Collector(plan.schemas, reps)
        store = None if checkpoint is None else resume(checkpoint, job, plan, collector)
        bar.start_from(int(collector.done.sum()))

        def receive(batch: Batch, outputs: Outputs) -> None:
            if store is not None:
                store.write(batch, outputs)
            collector.add(batch.position, batch.start, outputs)
            bar.advance(batch.stop - batch.start)

        execute(job, plan.batches(collector), workers, receive)
    return simulation([cell.values for cell in cells], collector.outputs, reps)


class _ProgressBar:
    """A thread keeps it going, since no batch ends during a compile."""

    def __init__(self, total: int, show: bool | None) -> None:
        from tqdm import tqdm

        self._is_planned = False
        self._has_results = False
        self._lock = threading.Lock()
        self._finished = threading.Event()
        self._thread = threading.Thread(target=self._keep_going)
        self._bar = tqdm(
            desc=self._stage(),
            total=total,
            unit="rep",
            unit_scale=True,
            miniters=0,
            delay=QUIET_SECONDS if show is None else 0.0,
            disable=not (is_watched() if show is None else show),
        )

    def __enter__(self) -> "_ProgressBar":
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._finished.set()
        self._thread.join()
        self._bar.set_description_str("", refresh=False)
        self._bar.close()

    def _keep_going(self) -> None:
        while not (self._bar.disable or self._finished.wait(REFRESH_SECONDS)):
            self.advance(0)

    def start_from(self, done: int) -> None:
        """Once the run is planned. What a checkpoint held does not count in the rate."""
        with self._lock:
            self._is_planned = True
            self._bar.n = self._bar.initial = self._bar.last_print_n = done
            self._bar.set_description_str(self._stage(), refresh=not getattr(self._bar, "delay", 0))

    def advance(self, count: int) -> None:
        with self._lock:
            self._has_results |= count > 0
            self._bar.set_description_str(self._stage(), refresh=False)
            self._bar.update(count)

    def _stage(self) -> str:
        if not self._is_planned:
            return "Tracing the trial"
        # Whether a worker elsewhere is compiling is unknown, but each does before its first batch.
        return "Compiling" if is_compiling() or not self._has_results else ""
