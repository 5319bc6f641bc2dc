"""The names that a formula's code can use: the caller's, and the built-in transforms.

The transforms are formulaic's, with ours in place of some. Our lags follow the timeline. What a
transform estimates, such as a mean or a spline's knots, counts each row as often as its frequency
weight says. Our scalings also skip missing values, where formulaic's turn the whole column into
NaN. Ours keep the names of formulaic's arguments. `Scope` runs a factor's code among these names.
"""

import ast
import functools
from collections.abc import Callable, Iterable, Mapping
from numbers import Real
from types import FrameType, ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.core.checks import listing, whole_number
from jaxgmm.core.errors import InputError, warn
from jaxgmm.frames.formulas.parsing import SHIFT_SIGNS, Shift, syntax_of
from jaxgmm.frames.timeline import Timeline

# Whatever a factor's code returns: a vector (n,), a matrix (n, k) or a dict of vectors.
FactorValue: TypeAlias = Any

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
        built_in = _transforms_on(timeline, counts)
        self.names = {**caller, **built_in}
        self.overridden: set[str] = set()
        for name in built_in.keys() - _SYNTAX:
            own = caller.get(name)
            package = str(getattr(own, "__module__", "")).partition(".")[0]
            # The functions of `math` take no column, and formulaic's own are the built-in ones.
            if callable(own) and package not in ("math", "formulaic"):
                self.overridden.add(name)
                self.names[name] = functools.partial(self._call, name, own, built_in[name])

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


# The built-in transforms


def _transforms_on(timeline: Timeline, counts: np.ndarray | None) -> dict[str, Any]:
    """Return them by name. `counts` (n,) are any frequency weights."""
    from formulaic.transforms import TRANSFORMS

    def lag(values: ArrayLike, k: int = 1) -> pd.Series:
        return _shifted(values, whole_number("The k of lag(x, k)", k), timeline)

    def lead(values: ArrayLike, k: int = 1) -> pd.Series:
        return _shifted(values, -whole_number("The k of lead(x, k)", k), timeline)

    exp10 = functools.partial(np.power, 10.0)  # formulaic's raises the column to the tenth power
    estimating = _unweighted_scalings() if counts is None else _scalings(counts) | _bases(counts)
    return {**TRANSFORMS, "lag": lag, "lead": lead, "exp10": exp10, "C": _categories, **estimating}


def _shifted(values: ArrayLike, periods: int, timeline: Timeline) -> pd.Series:
    """Return the values from some periods earlier, or NaN."""
    series = pd.Series(unwrapped(values))
    source = timeline.source(periods)
    if pd.api.types.is_bool_dtype(series):
        series = series.astype(float)  # booleans cannot hold NaN
    shifted = series.iloc[source].reset_index(drop=True)
    return shifted.where(source >= 0)


def _categories(*args: Any, levels: Iterable[Any] | None = None, **options: Any) -> FactorValue:
    """formulaic's C, which would only warn of a value that is not among `levels`."""
    from formulaic.materializers.types import FactorValues
    from formulaic.transforms import C

    value = C(*args, levels=levels, **options)
    if levels is None:
        return value
    encoder: Any = value.__formulaic_metadata__.encoder

    @functools.wraps(encoder)
    def checked(values: Any, *rest: Any, **settings: Any) -> Any:
        if others := set(pd.unique(pd.Series(unwrapped(values)))).difference(levels):
            raise ValueError(
                f"{listing(others)} is not among the levels. List it, or drop its rows"
            )
        return encoder(values, *rest, **settings)

    metadata = value.__formulaic_metadata__.replace(encoder=checked)
    return FactorValues(unwrapped(value), metadata=metadata)


def _scalings(counts: np.ndarray | float) -> dict[str, Callable[..., Any]]:
    from formulaic.utils.stateful_transforms import stateful_transform

    def scale(
        values: ArrayLike,
        center: bool | float = True,
        scale: bool | float = True,
        ddof: float = 1,
        _state: Any = None,
    ) -> pd.Series:
        """Subtract `center` and divide by `scale`. True estimates either, and False skips it."""
        series = pd.Series(values)
        if not _state:
            total = (series.notna() * counts).sum()
            _state["center"] = (series * counts).sum() / total if center is True else center
            squares = ((series - _state["center"]) ** 2 * counts).sum()
            _state["scale"] = (squares / (total - ddof)) ** 0.5 if scale is True else scale or 1
        return (series - _state["center"]) / _state["scale"]

    def standardize(
        values: ArrayLike,
        center: bool | float = True,
        rescale: bool | float = True,
        ddof: float = 0,
        _state: Any = None,
    ) -> pd.Series:
        return scale(values, center, rescale, ddof, _state)

    def center(values: ArrayLike, center: bool | float = True, _state: Any = None) -> pd.Series:
        return scale(values, center, False, 0, _state)

    return {each.__name__: stateful_transform(each) for each in (scale, standardize, center)}


_unweighted_scalings = functools.cache(functools.partial(_scalings, 1.0))


def _bases(counts: np.ndarray) -> dict[str, Callable[..., Any]]:
    """formulaic's polynomials and B-splines, with the state that repeated rows would give them."""
    from formulaic import transforms
    from formulaic.utils.stateful_transforms import stateful_transform

    def poly(x: ArrayLike, degree: int = 1, raw: bool = False, _state: Any = None) -> FactorValue:
        if not _state and not raw:
            _state.update(_recurrence(*_counted(x, counts), degree))
        return transforms.poly(x, degree, raw, _state=_state)

    def bs(
        x: ArrayLike,
        df: int | None = None,
        knots: Iterable[float] | None = None,
        degree: int = 3,
        include_intercept: bool = False,
        lower_bound: float | None = None,
        upper_bound: float | None = None,
        extrapolation: str = "raise",
        _state: Any = None,
    ) -> FactorValue:
        if not _state:
            x = np.where(counts > 0, x, np.nan)  # such a row may lie outside the range
            inner = (df or 0) - degree - include_intercept
            if knots is None and inner > 0:
                knots = _quantiles(*_counted(x, counts, lower_bound, upper_bound), inner)
                df = None
        settings = df, knots, degree, include_intercept, lower_bound, upper_bound, extrapolation
        return transforms.basis_spline(x, *settings, _state=_state)

    return {each.__name__: stateful_transform(each) for each in (poly, bs)}


def _counted(
    values: ArrayLike, counts: np.ndarray, lower: float | None = None, upper: float | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """The values that occur within any limits, in order, with their counts."""
    x = np.asarray(values, float)
    lower = -np.inf if lower is None else lower
    upper = np.inf if upper is None else upper
    rows = np.flatnonzero((x >= lower) & (x <= upper) & (counts > 0))
    rows = rows[np.argsort(x[rows])]
    return x[rows], counts[rows]


def _recurrence(x: np.ndarray, counts: np.ndarray, degree: int) -> dict[str, Any]:
    """The coefficients of the orthogonal polynomials' three-term recurrence."""
    alpha: dict[int, float] = {}
    norms: dict[int, float] = {}
    former = np.zeros_like(x)
    current = np.ones_like(x)
    for k in range(degree + 1):
        norms[k] = counts @ current**2
        alpha[k] = counts @ (x * current**2) / norms[k]
        ratio = norms[k] / norms[k - 1] if k else 0.0
        former, current = current, (x - alpha[k]) * current - ratio * former
    return {"alpha": alpha, "norms2": norms}


def _quantiles(x: np.ndarray, counts: np.ndarray, number: int) -> list[float]:
    """So many evenly spaced ones, as numpy.quantile would find them among the repeated values."""
    ends = np.cumsum(counts)
    ranks = np.linspace(0, ends[-1] - 1, number + 2)[1:-1]
    below = x[ends.searchsorted(np.floor(ranks), "right")]
    above = x[ends.searchsorted(np.ceil(ranks), "right")]
    return (below + (above - below) * (ranks % 1)).tolist()


# A factor's value, with formulaic's record of how to code it


def unwrapped(values: Any) -> Any:
    """Take values out of the proxy in which formulaic may hold them beside their coding."""
    return getattr(values, "__wrapped__", values)


def taken(value: FactorValue, rows: np.ndarray) -> FactorValue:
    """Cut a factor's value to some rows, and keep formulaic's record of how to code it."""
    plain = unwrapped(value)
    if isinstance(plain, dict):
        return coded_like(value, {key: np.asarray(vector)[rows] for key, vector in plain.items()})
    if np.ndim(plain) > 1:
        return coded_like(value, np.asarray(plain)[rows])
    return coded_like(value, pd.Series(plain).iloc[rows].reset_index(drop=True))


def coded_like(value: FactorValue, plain: Any) -> FactorValue:
    """Give other values the record of a factor's."""
    from formulaic.materializers.types import FactorValues

    metadata = getattr(value, "__formulaic_metadata__", None)
    return plain if metadata is None else FactorValues(plain, metadata=metadata)
