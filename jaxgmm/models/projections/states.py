"""The weights of two states, with which a projection's terms are interacted."""

from typing import Any

import numpy as np

from jaxgmm.core.errors import InputError
from jaxgmm.frames.conversion import has_numeric_levels, holds_categories
from jaxgmm.frames.selection import Selection


def state_names(state: Any) -> list[str]:
    return [] if state is None else [f"{state}=1", f"{state}=0"]


def read_states(selection: Selection, state: Any) -> np.ndarray:
    """(2, n), or one row of ones if there is no state."""
    timeline = selection.timeline
    if state is None:
        return np.ones((1, timeline.n))
    column = timeline.table.series(state)
    has_labels = holds_categories(column, state) and not has_numeric_levels(column)
    if has_labels and isinstance(label := column.dropna().iloc[0], str):
        raise InputError(
            f"The state {state!r} holds labels. Make a dummy of it, as with "
            f".eq({label!r}).where(data[{state!r}].notna())."
        )
    weight = timeline.numbers(state)
    selection.require(weight, state)
    outside = (weight < 0) | (weight > 1)
    if outside.any():
        row = outside.argmax()
        raise InputError(
            f"The state {state!r} is {weight[row]:g} in {timeline.name_of(row)}. It must be a "
            "dummy, or a weight from 0 to 1."
        )
    used = weight[selection.keep]
    if len(used) and np.ptp(used) == 0 and 0 < used[0] < 1:
        raise InputError(
            f"The state {state!r} has no variation, so the two states cannot be told apart."
        )
    return np.array([weight, 1 - weight])


def check_both_occur(state: Any, states: np.ndarray, keep: np.ndarray, h: int) -> None:
    if state is None:
        return
    occurs = states[:, keep].max(1) > 0
    if not occurs.all():
        which = "always" if occurs[0] else "never"
        raise InputError(
            f"The state {state!r} is {which} on in the rows used at horizon {h}. Both states "
            "must occur."
        )
