"""A formula's terms as arrays, on the rows that have a value for them all."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import cached_property
from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import check_levels
from jaxgmm.frames.formulas.encoding import Encoded, Origin, base_names, encode, on_rows
from jaxgmm.frames.formulas.factors import Factors, follows_order
from jaxgmm.frames.formulas.limits import check_size, is_categorical
from jaxgmm.frames.formulas.parsing import INTERCEPT, Parts, Terms
from jaxgmm.frames.formulas.roles import role_concerns
from jaxgmm.frames.formulas.transforms import FactorValue, unwrapped
from jaxgmm.frames.formulas.uses import is_code, is_constant
from jaxgmm.frames.selection import Selection

NEW_LABEL = "with a new label in"  # the reason for dropping a row, before the column's name


class Learned(NamedTuple):
    """What coding takes from a sample, by factor, so that other rows can be coded alike."""

    states: dict[str, dict[str, Any]]  # of transforms, such as a spline's knots
    categories: dict[str, pd.Index]


class ModelMatrix:
    """A model matrix gives a formula's arrays on the selected rows of a timeline.

    Building it drops the incomplete rows from `selection`. The caller may drop more before it asks
    for `encoded()`. `scope` has the caller's variables, which the formula may use.
    """

    def __init__(
        self,
        parts: Parts[Terms],
        selection: Selection,
        scope: Mapping[str, Any],
        learned: Learned | None = None,
    ) -> None:
        self._parts = parts
        self._timeline = selection.timeline
        self._selection = selection
        self.learned = learned or Learned({}, {})
        categorical = None if learned is None else learned.categories
        self._factors = Factors(
            parts, self._timeline, scope, self.learned.states, selection.copies, categorical
        )
        self.has_shifts = any(map(follows_order, self._factors.by_code.values()))
        self._is_plain = _is_plain(parts, self._factors) and not self.learned.categories
        self._categorical: dict[str, FactorValue] = {}  # on the selected rows
        self._drop_missing_columns()
        self._computed = {} if self._is_plain else self._compute_factors()

    def encoded(self) -> Parts[Encoded]:
        """Return each role's columns, on the selected rows."""
        kept = self._selection.rows()
        if self._is_plain:
            return Parts(*(self._copy_columns(terms, kept) for terms in self._parts))
        return self._encode_roles(kept)

    def is_base(self, name: str) -> bool:
        """Say whether a column of `encoded` is a dummy for some factor's base category."""
        return any(f":{base}:" in f":{name}:" for base in self._bases)

    @cached_property
    def _bases(self) -> list[str]:
        return [name for pair in self._categorical.items() for name in base_names(*pair)]

    def concerns(self) -> list[str]:
        return role_concerns(self._parts, self._factors)

    def relative(self, terms: Terms) -> list[str]:
        """List the factors that other rows would be given on another scale."""
        factors = {factor.expr: factor for term in terms for factor in term.factors}
        kept = self._selection.rows()
        return [
            code
            for code, value in self._computed.items()
            if code in factors and self._factors.is_relative(factors[code], value, kept)
        ]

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
            if code in self.learned.categories:
                indices = self.learned.categories[code].get_indexer(unwrapped(computed[code]))
                self._selection.drop(indices < 0, f"{NEW_LABEL} {code}")
        return computed

    def _copy_columns(self, terms: Terms, kept: np.ndarray) -> Encoded:
        columns = self._factors.columns
        codes = [term.factors[0].expr for term in terms]
        values = np.empty((len(codes), len(kept)))
        for code, row in zip(codes, values, strict=True):
            if code in columns and len(kept) == self._timeline.n:
                row[:] = columns[code]
            elif code in columns:
                # Nothing needs clipping, but in its default mode NumPy makes a second copy.
                np.take(columns[code], kept, out=row, mode="clip")
            else:
                row.fill(1.0)
        names = ["Intercept" if code == INTERCEPT else code for code in codes]
        return Encoded(names, values, [Origin(frozenset({code} - {INTERCEPT})) for code in codes])

    def _encode_roles(self, kept: np.ndarray) -> Parts[Encoded]:
        parts = self._parts
        categories = self.learned.categories
        values = {}
        for code, value in self._computed.items():
            values[code] = on_rows(value, kept, categories.get(code))
            if not is_categorical(values[code]):
                continue
            self._categorical[code] = values[code]
            if code not in categories:
                categories[code] = unwrapped(values[code]).cat.categories
                check_levels(code, len(categories[code]), self._selection.nobs)
        check_size(sum(parts, ()), values, len(kept))

        outcome = self._encode(parts.outcome, values, kept)
        if len(outcome.names) != len(parts.outcome):
            raise InputError(
                f"The outcome {str(parts.outcome[0])!r} gives {len(outcome.names)} columns. It "
                "must be one of numbers."
            )
        controls = self._encode(parts.controls, values, kept)
        # Categories in a bracket are coded beside the controls, so that the two have full rank.
        endogenous = self._encode(parts.endogenous, values, kept, beside=parts.controls)
        instruments = self._encode(parts.instruments, values, kept, beside=parts.controls)
        return Parts(outcome, controls, endogenous, instruments)

    def _encode(
        self, terms: Terms, values: Mapping[str, FactorValue], kept: np.ndarray, beside: Terms = ()
    ) -> Encoded:
        encoded = encode(terms, beside, values, len(kept))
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
