"""The result of `monte_carlo`: every replication's outputs in one frame, and their means.

`simulation` stacks the cells' outputs, with a column for each entry of an array. The summary and
the plot are computed from that frame when they are asked for, and leave out failed replications.
"""

import re
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, cast

import numpy as np
import pandas as pd

from jaxgmm.core.backend import eager
from jaxgmm.core.checks import unknown
from jaxgmm.core.errors import InputError, warn
from jaxgmm.results.plots import draw_simulation
from jaxgmm.results.state.stored import Stored
from jaxgmm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_ROWS_SHOWN = 60  # as many as pandas prints
_STATUS = re.compile(r"(.*_)?status(\[.*])?")


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Stored):
    """A simulation holds every replication that `monte_carlo` ran, and prints as their means.

    A cell is one combination of the grid's values. An outcome is a number that the trial returns,
    other than a status. A replication has failed for an outcome if that outcome is not finite, or
    if the output named "status" or "<outcome>_status" is not zero. An array of statuses in the
    outcome's own shape is matched with it entry by entry.

    Attributes
    ----------
    draws : DataFrame
        A row for each cell and replication, indexed by the grid's names and `rep`, and a column
        for each output. An array has a column for each entry, as in ``b[0]`` and ``b[1]``, which
        is NaN in a cell whose array is too short to have it. Failed replications are kept.

    Examples
    --------
    >>> def trial(key, n):
    ...     return {"average": jax.random.normal(key, (n,)).mean()}
    >>> simulation = jg.monte_carlo(trial, 2000, grid={"n": [4, 25]})
    >>> simulation.draws.shape
    (4000, 1)
    >>> simulation.draws["average"].groupby("n").std().round(1).tolist()
    [0.5, 0.2]
    """

    draws: pd.DataFrame
    _cells: list[dict[str, Any]]  # each cell's labels, by grid name
    _counts: np.ndarray  # (cells, columns) replications run: zero if the cell lacks the column

    @eager
    def summary(self) -> pd.DataFrame:
        """Tabulate each outcome's mean in each cell, with its Monte Carlo error.

        Returns
        -------
        DataFrame
            A row for each cell and outcome, indexed by the grid's names and `outcome`. Failed
            replications count only in the last of its columns:

            - `mean`: the average, which is a rate if the outcome is true or false.
            - `mc_error`: the standard error of that average, ``std / sqrt(reps)``.
            - `std`: the standard deviation across replications, with divisor ``reps - 1``.
            - `reps`: the number of replications that did not fail.
            - `failed`: the number that did.

        Examples
        --------
        >>> def trial(key, shift):
        ...     return {"reject": abs(shift + jax.random.normal(key)) > 1.96}
        >>> table = jg.monte_carlo(trial, 4000, grid={"shift": [2.0, 2.8]}).summary()
        >>> table[["mean", "reps", "failed"]].round(1)
                       mean  reps  failed
        shift outcome
        2.0   reject    0.5  4000       0
        2.8   reject    0.8  4000       0
        """
        outcomes = [name for name in self.draws if not _STATUS.fullmatch(name)]
        outcomes = outcomes or list(self.draws)  # the statuses, if there is nothing else
        entries = _entries_by_output(self.draws)
        by_outcome = [self._statistics(name, _statuses_of(name, entries)) for name in outcomes]
        columns = {}
        for name in by_outcome[0]:
            cells_by_outcomes = np.column_stack([statistics[name] for statistics in by_outcome])
            columns[name] = cells_by_outcomes.ravel()
        table = pd.DataFrame(columns, _crossed_index(self._cells, "outcome", outcomes))
        was_run = table["reps"] + table["failed"] > 0
        return table[was_run]

    def plot(
        self, outcome: str | None = None, x: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the means against one name of the grid, with 95% bands for their Monte Carlo error.

        Parameters
        ----------
        outcome : str, optional
            The outcome to draw. By default, all of them. An Axes in this place is taken as `ax`,
            so that ``plot(ax)`` works as it does for other results.
        x : str, optional
            The grid name for the horizontal axis. By default, the one with the most values. Each
            combination of the other names has its own line.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default, on a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The Axes that were drawn on.

        Raises
        ------
        InputError
            If the simulation has no grid, or `outcome` or `x` is not one of its names.

        Examples
        --------
        >>> def trial(key, shift):
        ...     return {"reject": abs(shift + jax.random.normal(key)) > 1.96}
        >>> power = jg.monte_carlo(trial, 500, grid={"shift": [0.0, 1.0, 2.0, 3.0]})
        >>> ax = power.plot("reject", x="shift")
        >>> ax.get_xlabel(), ax.get_ylabel()
        ('shift', 'reject')
        """
        if hasattr(outcome, "figure"):  # an Axes, told without importing matplotlib
            ax = cast("Axes", outcome)
            outcome = None
        table = self.summary()
        labels = table.index.to_frame(index=False)
        sizes = {name: labels[name].nunique() for name in self._cells[0]}
        if not sizes:
            raise InputError("There is no grid to plot against. Give monte_carlo a grid.")
        if x is None:
            x = max(sizes, key=lambda name: sizes[name])
        if x not in sizes:
            raise unknown("grid name", x, sizes)
        others = [name for name, size in sizes.items() if name != x and size > 1]
        if outcome is not None:
            outcomes = table.index.get_level_values("outcome")
            if outcome not in set(outcomes):
                raise unknown("outcome", outcome, outcomes.unique())
            table = table[outcomes == outcome]
        return draw_simulation(ax, table, x, others)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().to_html()

    def _report(self) -> Summary:
        table = self.summary()
        cells = len(self._cells)
        reps = len(self.draws) // cells
        facts = [("Cells", f"{cells:,}"), ("Replications", f"{reps:,} a cell")]
        notes = []
        if len(table) > _MOST_ROWS_SHOWN:
            notes.append(
                f"The first {_MOST_ROWS_SHOWN} of {len(table):,} rows are shown. "
                "summary() has them all."
            )
        if table["failed"].any():
            notes.append(
                "Some replications failed. They are left out of the means, and remain in draws."
            )
        return Summary("Monte Carlo simulation", facts, table.head(_MOST_ROWS_SHOWN), notes)

    def _statistics(self, outcome: str, statuses: list[str]) -> dict[str, np.ndarray]:
        """Compute the columns of the summary for one outcome, each (cells,)."""
        values = self.draws[outcome].to_numpy(float).reshape(len(self._cells), -1)  # (cells, reps)
        succeeded = np.isfinite(values)
        for status in statuses:
            is_absent = self._counts[:, [self.draws.columns.get_loc(status)]] == 0
            succeeded &= is_absent | (self.draws[status].to_numpy().reshape(values.shape) == 0)
        reps = succeeded.sum(axis=1)
        attempts = self._counts[:, self.draws.columns.get_loc(outcome)]

        with np.errstate(all="ignore"):  # too few successes in a cell give NaN
            mean = np.where(succeeded, values, 0).sum(axis=1) / reps
            deviations = np.where(succeeded, values - mean[:, None], 0)
            std = np.sqrt((deviations**2).sum(axis=1) / np.maximum(reps - 1, 0))
            mc_error = std / np.sqrt(reps)
        failed = attempts - reps
        return {"mean": mean, "mc_error": mc_error, "std": std, "reps": reps, "failed": failed}


def _entries_by_output(columns: Iterable[str]) -> dict[str, list[str]]:
    """What follows each output's name in its columns, such as "[0]", or "" for a number."""
    entries: dict[str, list[str]] = {}
    for column in columns:
        output = column.partition("[")[0]
        entries.setdefault(output, []).append(column.removeprefix(output))
    return entries


def _statuses_of(outcome: str, by_output: dict[str, list[str]]) -> list[str]:
    """A status of the output's own shape speaks for each entry, and any other for all."""
    output = outcome.partition("[")[0]
    columns = []
    for status in ("status", f"{output}_status"):
        entries = by_output.get(status, [])
        if entries == by_output[output]:
            entries = [outcome.removeprefix(output)]
        columns += [status + entry for entry in entries]
    return columns


def simulation(
    cells: list[dict[str, Any]], results: list[dict[str, np.ndarray]], reps: int
) -> Simulation:
    """Gather each cell's grid values and its outputs (reps, ...), and warn of any failures."""
    labels = [{name: _grid_label(value) for name, value in cell.items()} for cell in cells]
    columns, counts = _stack_cells(results, reps)
    index = _crossed_index(labels, "rep", pd.RangeIndex(reps))
    gathered = Simulation(pd.DataFrame(columns, index, copy=False), labels, counts)

    most_failed = gathered.summary()["failed"].max()
    if most_failed:
        warn(
            f"Up to {most_failed:,} of a cell's {reps:,} replications failed. summary() counts "
            "them, and leaves them out of its means."
        )
    return gathered


def _stack_cells(
    results: list[dict[str, np.ndarray]], reps: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Return each column (cells × reps,), and the replications run (cells, columns)."""
    parts: dict[str, dict[int, np.ndarray]] = {}  # by column, and then by the cell's position
    for position, outputs in enumerate(results):
        for name, values in outputs.items():
            for entry in np.ndindex(values.shape[1:]):  # an array's columns are b[0], b[1], ...
                label = f"{name}[{','.join(map(str, entry))}]" if entry else name
                parts.setdefault(label, {})[position] = values[:, *entry]

    positions = range(len(results))
    missing = np.broadcast_to(np.nan, reps)
    columns = {}
    counts = np.zeros((len(results), len(parts)), int)
    for column, (name, by_cell) in enumerate(parts.items()):
        columns[name] = np.concatenate([by_cell.get(position, missing) for position in positions])
        counts[list(by_cell), column] = reps
    return columns, counts


def _grid_label(value: object) -> Hashable:
    """Label a grid value in the index: by itself if it is plain, and otherwise by its name."""
    parts = value if isinstance(value, tuple) else (value,)
    if all(np.isscalar(part) for part in parts):
        return value
    return getattr(value, "__name__", repr(value))


def _crossed_index(
    cells: list[dict[str, Any]], inner_name: str, inner: Sequence[str] | pd.Index
) -> pd.Index:
    """Cross every cell with the inner labels, keeping the grid's values in the order given.

    The index is built from codes, since a tuple for each of millions of rows would be slow.
    """
    grid_names = list(cells[0])
    if not grid_names:
        return pd.Index(inner, name=inner_name)
    levels = []
    codes: list[np.ndarray] = []
    for name in grid_names:
        labels = pd.Index([cell[name] for cell in cells], tupleize_cols=False)
        cell_codes, level = pd.factorize(labels)
        levels.append(level)
        codes.append(np.repeat(cell_codes.astype(np.int32), len(inner)))
    levels.append(inner)
    codes.append(np.tile(np.arange(len(inner), dtype=np.uint32), len(cells)))
    return pd.MultiIndex(levels, codes, names=[*grid_names, inner_name], verify_integrity=False)
