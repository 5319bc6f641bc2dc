"""The result of `monte_carlo`."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxgmm.core.checks import unknown
from jaxgmm.core.errors import InputError, warn
from jaxgmm.results.plots import COLORS, axes, legend, literal
from jaxgmm.results.summary import Summary

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _is_status(name: str) -> bool:
    return name == "status" or name.endswith("_status")


@dataclass(frozen=True, repr=False, eq=False)
class Simulation:
    """`draws` has a row for each cell and replication, indexed by the grid's names and `rep`.

    A replication has failed for an outcome if that outcome is not finite, or if the output named
    "status" or "<outcome>_status" is not zero.
    """

    draws: pd.DataFrame
    _cells: list[dict[str, Any]]
    _counts: (
        np.ndarray
    )  # cells by columns: zero where a cell's array is too short to have the entry

    def summary(self) -> pd.DataFrame:
        """For each cell and outcome: the mean or rate, its Monte Carlo error, and the failures.

        `mean`, `mc_error` and `std` are over the `reps` replications that did not fail.
        """
        shape = len(self._cells), -1
        outcomes = [name for name in self.draws if not _is_status(name)] or list(self.draws)
        rows = []
        for name in outcomes:
            values = self.draws[name].to_numpy(float).reshape(shape)
            good = np.isfinite(values)
            for status in {"status", f"{name.partition('[')[0]}_status"} & set(self.draws):
                good &= self.draws[status].to_numpy().reshape(shape) == 0
            count = good.sum(1)
            with np.errstate(all="ignore"):
                mean = np.where(good, values, 0).sum(1) / count
                spread = np.sqrt(
                    (np.where(good, values - mean[:, None], 0) ** 2).sum(1) / (count - 1)
                )
                rows.append(
                    (
                        mean,
                        spread / np.sqrt(count),
                        spread,
                        count,
                        self._counts[:, self.draws.columns.get_loc(name)] - count,
                    )
                )
        columns = ["mean", "mc_error", "std", "reps", "failed"]
        table = pd.DataFrame(
            {
                column: np.array([row[k] for row in rows]).T.ravel()
                for k, column in enumerate(columns)
            },
            _index(self._cells, "outcome", outcomes),
        )
        return table[table["reps"] + table["failed"] > 0]

    def _report(self) -> Summary:
        table, cells = self.summary(), len(self._cells)
        notes = [f"The first 60 of {len(table):,} rows are shown. summary() has them all."] * (
            len(table) > 60
        )
        if table["failed"].any():
            notes.append(
                "Some replications failed. They are left out of the means, and remain in draws."
            )
        facts = [("Cells", f"{cells:,}"), ("Replications", f"{len(self.draws) // cells:,} a cell")]
        return Summary("Monte Carlo simulation", facts, table.head(60), notes)

    def __repr__(self) -> str:
        return str(self._report())

    def _repr_html_(self) -> str:
        return self._report().to_html()

    def plot(
        self, outcome: str | None = None, x: str | None = None, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw an outcome's mean, or every outcome's, against the grid value `x`, with 95% bands.

        `x` is by default the name with the most values. The other names give a line each.
        """
        if hasattr(outcome, "figure"):  # plot(ax), like every other result
            outcome, ax = None, outcome
        table = self.summary()
        cells = table.index.to_frame(index=False)
        sizes = {name: cells[name].nunique() for name in self._cells[0]}
        if not sizes:
            raise InputError("There is no grid to plot against. Give monte_carlo a grid.")
        x = max(sizes, key=sizes.__getitem__) if x is None else x
        if x not in sizes:
            raise unknown("grid name", x, sizes)
        if outcome is not None:
            if outcome not in set(cells["outcome"]):
                raise unknown("outcome", outcome, cells["outcome"].unique())
            cells = cells[cells["outcome"] == outcome]
        several, numeric = cells["outcome"].nunique() > 1, pd.api.types.is_numeric_dtype(cells[x])
        ax = axes(ax, x, "Mean" if several else cells["outcome"].iloc[0])
        lines = ["outcome", *(name for name, size in sizes.items() if name != x and size > 1)]
        for k, (key, rows) in enumerate(cells.groupby(lines, sort=False)):
            pairs = zip(lines[1:], key[1:], strict=True)
            label = ", ".join(
                [str(key[0])] * several + [f"{name} = {value}" for name, value in pairs]
            )
            at = rows[x].sort_values() if numeric else rows[x].map(literal)
            mean, error = table[["mean", "mc_error"]].to_numpy()[at.index].T
            color, style = COLORS[k % len(COLORS)], ("-", "--", ":")[k // len(COLORS) % 3]
            ax.plot(at, mean, "o" + style, markersize=3, color=color, label=literal(label))
            band = mean - 1.96 * error, mean + 1.96 * error
            ax.fill_between(at, *band, color=color, alpha=0.18, linewidth=0)
        if several or len(lines) > 1:
            legend(ax)
        return ax


def _label(value: Any) -> Any:
    """A grid value as it stands in the index: itself if it is plain, and otherwise its name."""
    parts = value if isinstance(value, tuple) else (value,)
    return value if all(map(np.isscalar, parts)) else getattr(value, "__name__", repr(value))


def _index(cells: list[dict[str, Any]], name: str, inner: Any) -> pd.Index:
    """Every cell crossed with the inner labels, with the grid's values in the order given."""
    if not cells[0]:
        return pd.Index(inner, name=name)
    levels, codes = [], []
    for key in cells[0]:
        labels = [cell[key] for cell in cells]
        own, level = pd.factorize(pd.Index(labels, tupleize_cols=False))
        levels.append(level)
        codes.append(np.repeat(own.astype(np.int32), len(inner)))
    inner_codes = np.tile(np.arange(len(inner), dtype=np.uint32), len(cells))
    return pd.MultiIndex(
        [*levels, inner], [*codes, inner_codes], names=[*cells[0], name], verify_integrity=False
    )


def simulation(
    cells: list[dict[str, Any]], results: list[dict[str, np.ndarray]], reps: int
) -> Simulation:
    """An array output becomes a column for each entry, as in b[0] and b[1]."""
    cells = [{name: _label(value) for name, value in cell.items()} for cell in cells]
    parts: dict[str, dict[int, np.ndarray]] = {}
    for place, outputs in enumerate(results):
        for name, values in outputs.items():
            for entry in np.ndindex(values.shape[1:]):
                label = f"{name}[{','.join(map(str, entry))}]" if entry else name
                parts.setdefault(label, {})[place] = values[(slice(None), *entry)]
    blank, places = np.broadcast_to(np.nan, reps), range(len(cells))
    columns = {
        label: np.concatenate([own.get(place, blank) for place in places])
        for label, own in parts.items()
    }
    counts = np.array([[reps * (place in own) for own in parts.values()] for place in places])
    found = Simulation(
        pd.DataFrame(columns, _index(cells, "rep", pd.RangeIndex(reps)), copy=False), cells, counts
    )
    if worst := found.summary()["failed"].max():
        warn(
            f"Up to {worst:,} of a cell's {reps:,} replications failed. summary() counts them, "
            "and leaves them out of its means."
        )
    return found
