"""Covariates that a result reads later, on the rows that it was estimated from."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Table, names_of


@dataclass(frozen=True, eq=False)
class Covariates:
    table: Table
    rows: np.ndarray  # of the table
    periods: np.ndarray | None = None  # in a panel, the period from 0 of each of those rows

    def __getstate__(self) -> dict[str, Any]:
        """Free text and other objects could not be covariates, and may not pickle."""
        table = copy.copy(self.table)
        table.frame = table.frame.loc[
            :, [_could_serve(column) for _, column in table.frame.items()]
        ]
        return vars(self) | {"table": table}

    def __call__(self, covariates: Any) -> tuple[list[str], np.ndarray]:
        """Names and values (covariates by rows), from column names or from one value a row."""
        table = self.table
        is_values = hasattr(covariates, "shape") and np.shape(covariates)[:1] == (table.n,)
        if is_values or isinstance(covariates, Mapping | pd.DataFrame | pd.Series):
            frame = pd.DataFrame(
                covariates if hasattr(covariates, "keys") else np.asarray(covariates)
            )
            table = Table({name: self.table.aligned(frame[name]).array for name in frame})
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


def _could_serve(column: pd.Series) -> bool:
    if column.dtype != object and not pd.api.types.is_string_dtype(column.dtype):
        return True
    plain = column.map(lambda value: np.isscalar(value) or value is None or value is pd.NA).all()
    return bool(
        plain
        and (
            (column.nunique() <= 2000 and column.astype(str).str.len().max() < 200)
            or pd.to_numeric(column, errors="coerce").notna().any()
        )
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
