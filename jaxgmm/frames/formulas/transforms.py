"""The functions that a formula can call."""

import functools
from collections.abc import Callable
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from jaxgmm.core.checks import whole_number
from jaxgmm.frames.timeline import Timeline


def transforms_on(timeline: Timeline) -> dict[str, Any]:
    """Return formulaic's transforms by name, with ours in place of some."""
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, **_own_transforms(timeline)}


def unwrapped(values: Any) -> Any:
    """Take values out of the proxy in which formulaic may hold them beside their coding."""
    return getattr(values, "__wrapped__", values)


def _own_transforms(timeline: Timeline) -> dict[str, Callable[..., pd.Series]]:
    """Our lags follow the timeline, and our scalings skip missing values.

    formulaic's own scalings turn a whole column into NaN for one missing value. Ours keep the
    names of its arguments.
    """

    def lag(values: ArrayLike, k: int = 1) -> pd.Series:
        return _shifted(values, whole_number("The k of lag(x, k)", k), timeline)

    def lead(values: ArrayLike, k: int = 1) -> pd.Series:
        return _shifted(values, -whole_number("The k of lead(x, k)", k), timeline)

    def scale(
        values: ArrayLike, center: bool | float = True, scale: bool | float = True, ddof: float = 1
    ) -> pd.Series:
        return _scaled(values, center, scale, ddof)

    def standardize(
        values: ArrayLike,
        center: bool | float = True,
        rescale: bool | float = True,
        ddof: float = 0,
    ) -> pd.Series:
        return _scaled(values, center, rescale, ddof)

    center = functools.partial(scale, scale=False)
    return {"lag": lag, "lead": lead, "scale": scale, "center": center, "standardize": standardize}


def _shifted(values: ArrayLike, periods: int, timeline: Timeline) -> pd.Series:
    """Return the values (n,) from some periods earlier, which are missing across a gap."""
    source = timeline.source(periods)
    series = pd.Series(unwrapped(values))
    if pd.api.types.is_bool_dtype(series):
        series = series.astype(float)  # booleans cannot hold NaN
    shifted = series.iloc[source].reset_index(drop=True)
    return shifted.where(source >= 0)


def _scaled(values: ArrayLike, center: bool | float, scale: bool | float, ddof: float) -> pd.Series:
    """Subtract `center` and divide by `scale`. True estimates either one, and False skips it."""
    series = pd.Series(values)
    if center is True:
        center = series.mean()
    deviations = series - center
    if scale is True:
        variance = (deviations**2).sum() / (deviations.count() - ddof)
        return deviations / variance**0.5
    return deviations / (scale or 1)
