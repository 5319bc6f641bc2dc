"""From a formula and a frame to an equation, and the checks of its columns."""

from collections.abc import Mapping
from numbers import Real
from types import FrameType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from jaxgmm.core.backend import Array, Places
from jaxgmm.core.backend.linalg import dependent_rows, orthonormalize
from jaxgmm.core.checks import listing
from jaxgmm.core.errors import InputError, warn
from jaxgmm.core.linear.effects import Effects, singletons
from jaxgmm.core.linear.equation import Equation
from jaxgmm.frames.formulas import ModelMatrix, Parts, parse
from jaxgmm.frames.selection import Selection

_LONGEST_LIST = 100  # that a formula may read from its caller, such as a list of levels
_ABSORBED = 1e-9  # of a column's range: what the effects leave of one that they explain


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


class Reading(NamedTuple):
    equation: Equation
    regressors: list[str]  # the controls, then the endogenous ones
    instruments: list[str]  # the controls, then the excluded ones
    effects: Effects | None
    kept: Places  # the timeline's rows that are used
    residual_df: int  # of the first stage
    notes: list[str]


def read_equation(
    formula: str, selection: Selection, absorbed: list[Any], scope: Mapping[str, Any]
) -> Reading:
    timeline = selection.timeline
    matrix = ModelMatrix(parse(formula), timeline, selection, scope)
    notes = []
    if matrix.has_shifts and absorbed and timeline.time is None:
        notes.append(
            warn(
                "lag and lead follow the order of the rows, so in a panel they cross from one unit "
                "to the next. Build them within units first, with groupby(unit).shift()."
            )
        )
    effects = _read_effects(selection, absorbed) if absorbed else None
    names, values = matrix.arrays()
    if effects is not None:  # they include the intercept
        stays = [k for k, name in enumerate(names.controls) if name != "Intercept"]
        names = names._replace(controls=[names.controls[k] for k in stays])
        values = values._replace(controls=values.controls[stays])
    _check_counts(names)

    instruments = names.controls + names.instruments
    purpose = f"A model with {len(instruments)} moments"
    spent = len(instruments)
    if effects is not None:
        purpose += f" and {effects.rank:,} absorbed effects"
        spent += effects.rank
    kept = selection.rows(spent + 1, purpose)

    labels = instruments + names.endogenous + names.outcome
    series = np.concatenate(
        [values.controls, values.instruments, values.endogenous, values.outcome]
    )
    if effects is not None:
        _absorb(effects, series, labels)
    equation = Equation(series, len(names.controls), len(instruments))
    _check_rank(equation, labels, "" if effects is None else " and the absorbed effects")
    regressors = names.controls + names.endogenous
    return Reading(equation, regressors, instruments, effects, kept, len(kept) - spent, notes)


def _read_effects(selection: Selection, absorbed: list[Any]) -> Effects:
    factors = [selection.timeline.codes(name) for name in absorbed]
    for name, codes in zip(absorbed, factors, strict=True):
        selection.drop(codes < 0, f"missing {name}")
    kept = selection.rows()
    alone = np.zeros(selection.timeline.n, bool)
    alone[kept] = singletons([codes[kept] for codes in factors])
    selection.drop(alone, "alone in an absorbed group")
    kept = selection.rows()
    return Effects([codes[kept] for codes in factors])


def _absorb(effects: Effects, series: np.ndarray, labels: list[str]) -> None:
    before = np.ptp(series, axis=1)
    explained = np.ptp(effects.subtract(series), axis=1) <= _ABSORBED * before
    if explained.any():
        raise InputError(
            f"The absorbed effects explain {labels[explained.argmax()]!r} fully. Remove it from "
            "the formula, or absorb less."
        )


def _check_counts(names: Parts) -> None:
    regressors = names.controls + names.endogenous
    if not regressors:
        raise InputError("The formula has no regressors to estimate. Add one.")
    if len(names.instruments) < len(names.endogenous):
        raise InputError(
            f"There are too few instruments: {len(names.instruments)} "
            f"({listing(names.instruments)}) for {len(names.endogenous)} endogenous "
            f"regressors ({listing(names.endogenous)}). Add instruments."
        )
    for name in regressors:
        if regressors.count(name) > 1:
            raise InputError(f"Two regressors are named {name!r}. Rename the column.")


def _check_rank(equation: Equation, labels: list[str], beside: str) -> None:
    groups: dict[str, Array] = {
        "instrument": np.arange(equation.instruments),
        "endogenous regressor": equation.variable_places,
    }
    for role, places in groups.items():
        _, triangle = orthonormalize(equation.coordinates[places])
        if dependent := dependent_rows(triangle):
            culprits = [int(places[k]) for k in dependent]
            raise _collinearity(culprits, labels, equation.controls, role, beside)


def _collinearity(
    culprits: list[int], labels: list[str], controls: int, role: str, beside: str
) -> InputError:
    """The last of the culprits is a combination of the others."""
    *others, last = culprits
    name = labels[last]
    rest = listing(labels[k] for k in others) + beside
    if not others:
        return InputError(
            f"{name!r} is zero in every row that is used. Remove it, or check the sample."
        )
    if last == len(labels) - 1:
        return InputError(
            f"{rest} fit the outcome {name!r} exactly, which leaves no error. "
            "Remove the regressor that repeats it."
        )
    if last >= controls > max(others):
        return InputError(
            f"The controls {rest} explain the {role} {name!r} fully: they are collinear. "
            "Remove or replace it."
        )
    kind = "controls" if last < controls else f"{role}s"
    return InputError(
        f"The {kind} are collinear: {name!r} is a combination of {rest}. Remove one of them."
    )
