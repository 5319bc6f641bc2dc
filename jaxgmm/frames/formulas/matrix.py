"""A formula's terms as arrays, on the rows that have a value for them all."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.errors import InputError
from jaxgmm.frames.formulas.encoding import Encoded, encode
from jaxgmm.frames.formulas.factors import Factors, FactorValue
from jaxgmm.frames.formulas.parsing import INTERCEPT, Parts, Terms
from jaxgmm.frames.formulas.uses import is_code, is_constant
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline


class ModelMatrix:
    """A model matrix gives a formula's arrays on the selected rows of a timeline.

    Building it drops the incomplete rows from `selection`. The caller may drop more before it asks
    for `arrays()`. `scope` has the caller's variables, which the formula may use.
    """

    def __init__(
        self,
        parts: Parts[Terms],
        timeline: Timeline,
        selection: Selection,
        scope: Mapping[str, Any],
    ) -> None:
        self._parts = parts
        self._timeline = timeline
        self._selection = selection
        self._factors = Factors(parts, timeline, scope)
        self.has_shifts = any(use.shifts for use in self._factors.uses)
        self._is_plain = _is_plain(parts, self._factors)
        self._drop_missing_columns()
        self._computed = {} if self._is_plain else self._compute_factors()

    def arrays(self) -> tuple[Parts[list[str]], Parts[np.ndarray]]:
        """Return each role's k names, and its values (k, selected rows)."""
        kept = self._selection.rows()
        if self._is_plain:
            roles = [self._copy_columns(terms, kept) for terms in self._parts]
        else:
            roles = self._encode_roles(kept)
        names = Parts(*(role.names for role in roles))
        values = Parts(*(role.values for role in roles))
        return names, values

    def _drop_missing_columns(self) -> None:
        # A comparison would turn a missing value into False, so the column itself is checked.
        columns = self._factors.columns
        for use in self._factors.uses:
            if use.name in columns and not use.shifts:
                self._selection.drop(pd.isna(columns[use.name]), f"missing {use.name}")

    def _compute_factors(self) -> dict[str, FactorValue]:
        """Transforms and lags see all rows, as in R, and then the rows without a value go."""
        computed = {}
        for code, factor in self._factors.by_code.items():
            if is_constant(factor):
                continue
            computed[code] = self._factors.evaluate(factor)
            undefined = self._factors.undefined(factor, computed[code])
            self._selection.drop(undefined, f"missing {code}")
        return computed

    def _copy_columns(self, terms: Terms, kept: np.ndarray) -> Encoded:
        columns = self._factors.columns
        codes = [term.factors[0].expr for term in terms]
        values = np.empty((len(codes), len(kept)))
        for code, row in zip(codes, values, strict=True):
            if code in columns:
                # Nothing needs clipping, but in its default mode NumPy makes a second copy.
                np.take(columns[code], kept, out=row, mode="clip")
            else:
                row.fill(1.0)
        names = ["Intercept" if code == INTERCEPT else code for code in codes]
        return Encoded(names, values)

    def _encode_roles(self, kept: np.ndarray) -> list[Encoded]:
        parts = self._parts
        outcome = self._encode(parts.outcome, kept)
        controls = self._encode(parts.controls, kept)
        # Categories in a bracket are coded beside the controls, so that the two have full rank.
        endogenous = self._encode(parts.endogenous, kept, beside=parts.controls)
        instruments = self._encode(parts.instruments, kept, beside=parts.controls)
        if len(outcome.names) != 1:
            raise InputError(
                f"The outcome {str(parts.outcome[0])!r} gives {len(outcome.names)} columns. It "
                "must be one of numbers."
            )
        return [outcome, controls, endogenous, instruments]

    def _encode(self, terms: Terms, kept: np.ndarray, beside: Terms = ()) -> Encoded:
        encoded = encode(terms, beside, self._computed, kept)
        is_finite = np.isfinite(encoded.values)
        if not is_finite.all():
            column, row = np.argwhere(~is_finite)[0]
            raise InputError(
                f"The term {encoded.names[column]!r} is infinite in "
                f"{self._timeline.name_of(kept[row])}. Change the transform, or drop that row."
            )
        return encoded


def _is_plain(parts: Parts[Terms], factors: Factors) -> bool:
    """Say whether each term is a constant or a column of floats, which need only be copied."""
    has_code = any(is_code(factor) for factor in factors.by_code.values())
    has_interactions = any(len(term.factors) != 1 for terms in parts for term in terms)
    are_floats = all(isinstance(column, np.ndarray) for column in factors.columns.values())
    return are_floats and not has_code and not has_interactions
