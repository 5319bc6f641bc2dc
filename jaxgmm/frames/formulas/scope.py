"""What the names in a formula's code stand for, and how that code is run."""

import ast
import functools
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from types import FrameType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.errors import InputError, warn
from jaxgmm.frames.formulas.transforms import FactorValue, transforms_on, unwrapped
from jaxgmm.frames.formulas.uses import SHIFT_SIGNS, Shift, syntax_of
from jaxgmm.frames.timeline import Timeline

_LONGEST_LIST = 100  # that a formula may read from its caller, such as a list of levels
_SYNTAX = {"C", "I", "Q", "np"}  # these belong to the language, whatever the caller has so named


def scope_of(caller: FrameType) -> dict[str, Any]:
    """The caller's names that a formula may use.

    Arrays are left out: one that stood in for a missing column would not be sorted with the rest.
    """

    def may_be_used(value: Any) -> bool:
        if isinstance(value, list | tuple):
            return len(value) < _LONGEST_LIST
        return callable(value) or isinstance(value, ModuleType | Real | str)

    names = {**caller.f_globals, **caller.f_locals}
    return {name: value for name, value in names.items() if may_be_used(value)}


class Scope:
    """The caller's names and the built-in transforms. Of two functions, the caller's counts."""

    def __init__(
        self, caller: Mapping[str, Any], timeline: Timeline, counts: np.ndarray | None = None
    ) -> None:
        self._timeline = timeline
        built_in = transforms_on(timeline, counts)
        self.names = {**caller, **built_in}
        self.overridden = {name for name in built_in if _overrides(caller.get(name), name)}
        for name in self.overridden:
            self.names[name] = functools.partial(self._call, name, caller[name], built_in[name])

    def run(
        self, code: str, columns: Mapping[str, pd.Series], state: dict[str, Any]
    ) -> FactorValue:
        """`state` supplies what transforms estimate, such as a mean, or else gains it."""
        from formulaic.utils.stateful_transforms import stateful_eval

        # Q("a name") is how a formula reaches a column whose name is not valid in Python.
        functions = {**self.names, "Q": columns.get}
        names = {**functions, **columns}
        syntax = syntax_of(code)
        for node in ast.walk(syntax):
            _refuse_caret(node, code)
            called = node.func if isinstance(node, ast.Call) else None
            if isinstance(called, ast.Name) and called.id in columns and called.id in functions:
                alias = f"_call_{called.id}"  # as a column has the function's name
                names[alias] = functions[called.id]
                called.id = alias
        return stateful_eval(ast.unparse(syntax), names, metadata={}, state=state, spec=None)

    def periods_back(self, shifts: Iterable[Shift]) -> int:
        """How far some lags and leads reach together."""
        return sum(SHIFT_SIGNS[name] * int(self.run(periods, {}, {})) for name, periods in shifts)

    def _call(
        self, name: str, own: Callable[..., Any], built_in: Any, *args: Any, **options: Any
    ) -> Any:
        """A function that only shares the name, such as a logger's `log`, gives way."""
        try:
            value = own(*args, **options)
            len(unwrapped(value))
        except Exception as error:  # the code is the user's, and may raise anything
            warn(
                f"Your own {name} gives no column here ({type(error).__name__}: {error}), so the "
                f"formula uses the built-in {name}. Rename yours, or correct it."
            )
            return built_in(*args, **options)
        if name in SHIFT_SIGNS and not self._timeline.is_one_series:
            raise InputError(
                f"The formula calls your own {name}, which knows neither units nor gaps in time. "
                f"Rename that function, and the built-in {name} is used."
            )
        return value


def _overrides(value: Any, name: str) -> bool:
    """The functions of `math` take no column, and formulaic's own are the built-in ones."""
    package = str(getattr(value, "__module__", "")).partition(".")[0]
    return callable(value) and name not in _SYNTAX and package not in ("math", "formulaic")


def _refuse_caret(node: ast.AST, code: str) -> None:
    if not isinstance(node, ast.BinOp) or not isinstance(node.op, ast.BitXor):
        return
    exponent = node.right
    while isinstance(exponent, ast.BinOp | ast.UnaryOp):  # ^ binds last, so x^2/3 is x^(2/3)
        exponent = exponent.left if isinstance(exponent, ast.BinOp) else exponent.operand
    if isinstance(exponent, ast.Constant) and not isinstance(exponent.value, bool):
        raise InputError(
            f"In {code!r}, ^ is Python's exclusive or. Write a power with **, as in I(x**2)."
        )
