"""Covariates that a result reads later, on the rows that it was estimated from."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.errors import InputError
from jaxgmm.frames.table import Table, names_of


@dataclass(frozen=True, eq=False)
class Covariates:
    table: Table
    rows: np.ndarray  # of the table
    periods: np.ndarray | None = None  # in a panel, the period from 0 of each of those rows

    def __call__(self, covariates: Any) -> tuple[list[str], np.ndarray]:
        """Names and values (covariates by rows), from column names or from one value a row."""
        table = self.table
        if isinstance(covariates, pd.DataFrame | pd.Series) or (
            np.asarray(covariates).dtype.kind == "f" and np.size(covariates)
        ):
            frame = pd.DataFrame(
                covariates
                if isinstance(covariates, pd.DataFrame | pd.Series)
                else np.asarray(covariates)
            )
            table = Table({name: self.table.aligned(frame[name]) for name in frame})
            covariates = table.names
        names = names_of("covariates", covariates)
        if not names:
            raise InputError("adjust needs at least one covariate. Name a column of the data.")
        blocks = [
            table.numbers(name).reshape(table.n, -1).T
            if name in table.blocks
            else table.dummies_or_numbers(name)
            for name in names
        ]
        labels = [str(name) for name, block in zip(names, blocks, strict=True) for _ in block]
        values = np.concatenate(blocks)[:, self.rows]
        if self.periods is None:
            return labels, values
        return labels, np.array(
            [
                by_period(row, self.periods, f"The covariate {label!r}")[0]
                for label, row in zip(labels, values, strict=True)
            ]
        )


def by_period(
    values: np.ndarray, periods: np.ndarray, what: str | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The one value of each period, and the rows that disagree with it, which `what` forbids."""
    shared, seen = np.full(periods.max() + 1, np.nan), ~np.isnan(values)
    shared[periods[seen]] = values[seen]
    differs = np.flatnonzero(
        abs(values - shared[periods]) > 1e-9 * np.nanmax(abs(shared), initial=0)
    )
    if len(differs) and what is not None:
        raise InputError(
            f"{what} differs across units within a period. Use an aggregate series, such as its "
            "mean by period."
        )
    return shared, differs
