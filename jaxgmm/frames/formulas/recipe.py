"""What it takes to make a formula's regressors again, from other rows."""

import importlib
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple

from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError
from jaxgmm.frames.columns import Table
from jaxgmm.frames.formulas.encoding import Encoded
from jaxgmm.frames.formulas.factors import follows_order
from jaxgmm.frames.formulas.matrix import Learned, ModelMatrix
from jaxgmm.frames.formulas.parsing import Parts, parse
from jaxgmm.frames.formulas.uses import is_code, names_in, uses_of
from jaxgmm.frames.selection import Selection
from jaxgmm.frames.timeline import Timeline


class Recipe(NamedTuple):
    formula: str
    time: Any  # None, like `unit`, if the regressors have no lags
    unit: Any
    spacing: str  # of the periods, in words
    learned: Learned
    scope: dict[str, Any]  # the caller's names that it uses, with None for a function that is lost
    relative: list[str]  # the factors that cannot be made again

    @classmethod
    def of(
        cls, formula: str, matrix: ModelMatrix, timeline: Timeline, scope: Mapping[str, Any]
    ) -> "Recipe":
        parts = parse(formula)
        terms = parts.controls + parts.endogenous
        factors = [factor for term in terms for factor in term.factors if is_code(factor)]
        names = {name for factor in factors for name in names_in(factor.expr)}
        used = {name: scope[name] for name in names - set(timeline.table.names) if name in scope}
        time, unit = (
            (timeline.given_time, timeline.unit)
            if any(map(follows_order, factors))
            else (None, None)
        )
        return cls(
            formula, time, unit, timeline.description, matrix.learned, used, matrix.relative(terms)
        )

    @property
    def names(self) -> list[Any]:
        """Those that the regressors read, of columns among others."""
        parts = parse(self.formula)
        factors = (factor for term in parts.controls + parts.endogenous for factor in term.factors)
        times = list(self.time) if isinstance(self.time, list | tuple) else [self.time]
        return [*(use.name for factor in factors for use in uses_of(factor)), *times, self.unit]

    def selection(self, data: Any) -> Selection:
        timeline = Timeline(Table(data), self.time, self.unit)
        if self.time is not None and timeline.description != self.spacing:
            raise InputError(
                f"The lags follow {self.spacing}, and these rows have {timeline.description}. "
                "Include the periods that the lags reach."
            )
        return Selection(timeline)

    @property
    def lost(self) -> list[str]:
        """The functions that pickling did not keep."""
        return [name for name, value in self.scope.items() if value is None]

    def regressors(self, selection: Selection, caller: Mapping[str, Any]) -> Parts[Encoded] | None:
        """On the rows that have them all, to which `selection` is cut, or None if none has."""
        if self.relative:
            raise InputError(
                f"The value of {listing(self.relative)} in a row depends on the other rows, so it "
                "cannot be computed for new ones. Use center or scale, which remember the sample, "
                "or put it in the frame."
            )
        scope = {name: caller.get(name) if own is None else own for name, own in self.scope.items()}
        if lost := [name for name, value in scope.items() if value is None]:
            raise InputError(
                f"The formula calls {listing(lost)}, which pickling did not keep. Define it where "
                "you call predict."
            )
        parts = parse(self.formula)._replace(outcome=(), instruments=())
        matrix = ModelMatrix(parts, selection, scope, self.learned)
        return matrix.encoded() if selection.keep.any() else None

    def state(self) -> dict[str, Any]:
        """As plain values, with modules by their names."""
        scope = self.scope.items()
        modules = {name: value.__name__ for name, value in scope if isinstance(value, ModuleType)}
        values = {name: None if name in modules or callable(own) else own for name, own in scope}
        changed = {"learned": self.learned._asdict(), "scope": values, "modules": modules}
        return self._asdict() | changed

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Recipe":
        fields = {name: state[name] for name in cls._fields}
        modules = {name: _module(path) for name, path in state["modules"].items()}
        changed = {"learned": Learned(**state["learned"]), "scope": state["scope"] | modules}
        return cls(**fields | changed)


def _module(path: str) -> ModuleType | None:
    try:
        return importlib.import_module(path)
    except ImportError:  # the rest of the result must still open
        return None
