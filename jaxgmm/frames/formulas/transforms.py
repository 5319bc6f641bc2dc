"""The functions that a formula can call."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.core.checks import whole_number
from jaxgmm.frames.timeline import Timeline

# Whatever a factor's code returns: a vector (n,), a matrix (n, k) or a dict of vectors.
FactorValue: TypeAlias = Any


def transforms_on(timeline: Timeline) -> dict[str, Any]:
    """Return formulaic's transforms by name, with ours in place of some."""
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, **_own_transforms(timeline)}


def unwrapped(values: Any) -> Any:
    """Take values out of the proxy in which formulaic may hold them beside their coding."""
    return getattr(values, "__wrapped__", values)


def _own_transforms(timeline: Timeline) -> dict[str, Callable[..., Any]]:
    """Our lags follow the timeline, and our scalings skip missing values.

    formulaic's own scalings turn a whole column into NaN for one missing value. Ours keep the
    names of its arguments. Its exp10 raises the column to the tenth power.
    """

    def lag(values: ArrayLike, k: int = 1) -> pd.Series:
        return _shifted(values, whole_number("The k of lag(x, k)", k), timeline)

    def lead(values: ArrayLike, k: int = 1) -> pd.Series:
        return _shifted(values, -whole_number("The k of lead(x, k)", k), timeline)

    return {"lag": lag, "lead": lead, "exp10": functools.partial(np.power, 10.0), **_scalings()}


@functools.cache
def _scalings() -> dict[str, Callable[..., pd.Series]]:
    from formulaic.utils.stateful_transforms import stateful_transform

    def scale(
        values: ArrayLike,
        center: bool | float = True,
        scale: bool | float = True,
        ddof: float = 1,
        _state: Any = None,
    ) -> pd.Series:
        return _scaled(values, center, scale, ddof, _state)

    def standardize(
        values: ArrayLike,
        center: bool | float = True,
        rescale: bool | float = True,
        ddof: float = 0,
        _state: Any = None,
    ) -> pd.Series:
        return _scaled(values, center, rescale, ddof, _state)

    def center(values: ArrayLike, center: bool | float = True, _state: Any = None) -> pd.Series:
        return _scaled(values, center, False, 0, _state)

    return {each.__name__: stateful_transform(each) for each in (scale, standardize, center)}


def _shifted(values: ArrayLike, periods: int, timeline: Timeline) -> pd.Series:
    """Return the values of the timeline's first rows from some periods earlier, or NaN."""
    series = pd.Series(unwrapped(values))
    source = timeline.source(periods)[: len(series)]
    source = np.where(source < len(series), source, -1)
    if pd.api.types.is_bool_dtype(series):
        series = series.astype(float)  # booleans cannot hold NaN
    shifted = series.iloc[source].reset_index(drop=True)
    return shifted.where(source >= 0)


def _scaled(
    values: ArrayLike,
    center: bool | float,
    scale: bool | float,
    ddof: float,
    state: dict[str, float],
) -> pd.Series:
    """Subtract `center` and divide by `scale`. True estimates either one, and False skips it."""
    series = pd.Series(values)
    deviations = series - state.setdefault("center", series.mean() if center is True else center)
    if scale is True and "scale" not in state:
        state["scale"] = ((deviations**2).sum() / (deviations.count() - ddof)) ** 0.5
    return deviations / state.setdefault("scale", scale or 1)
