"""Reading an experiment's design from the arguments that state it.

The design is never estimated: probabilities, or a mean and a variance, come from the user. An
exposure mapping is a function of a block of past assignments, and is tabulated over all of them.
"""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Indices
from jaxgmm.core.checks import as_number, listing, whole_number
from jaxgmm.core.errors import InputError
from jaxgmm.core.experiments.assignment import Assignment, Continuous, Discrete
from jaxgmm.core.experiments.estimator import ExposureBlock
from jaxgmm.frames.timeline import Timeline

_IMPOSSIBLE = 1e-12  # a probability that is what rounding leaves of 1 - 1
_ADDS_UP = 1e-6  # how far stated probabilities may be from a sum of 1

_LONGEST_BLOCK = 12  # lags in a block, all of whose assignments are enumerated
_USAGE = 'exposures is {name: (lags, function)}, such as {"both": ([0, 1], lambda z: z.all())}.'


class Design(NamedTuple):
    assignment: Assignment
    arms: list[Any]  # their names in the table
    description: str


def read_design(
    timeline: Timeline, treatment: Any, probability: Any, mean: Any, variance: Any, control: Any
) -> Design:
    is_continuous = mean is not None and variance is not None
    if is_continuous == (probability is not None) or (mean is None) != (variance is None):
        raise InputError(
            "State the design: either probability=, for an on-off or multi-arm treatment, or "
            "both mean= and variance=, for a continuous one. It is never estimated from the "
            "data, since the inference rests on it."
        )
    codes, labels = timeline.table.labels(treatment)
    codes = codes[timeline.order]
    if np.count_nonzero(np.bincount(codes[codes >= 0])) < 2:
        raise InputError(
            f"The treatment {treatment!r} never varies, so there is nothing to compare. Check the "
            "column."
        )
    if is_continuous:
        return _continuous(timeline, treatment, codes >= 0, mean, variance)
    return _discrete(timeline, treatment, codes, list(map(_plain, labels)), probability, control)


def values_by_period(timeline: Timeline, what: str, given: Any, known: np.ndarray) -> np.ndarray:
    """A number or a column, which must be there wherever the treatment is `known`."""
    number = as_number(given)
    values = timeline.numbers(given) if number is None else np.full(timeline.n, float(number))
    missing = known & ~np.isfinite(values)
    if missing.any():
        place = timeline.name_of(missing.argmax())
        raise InputError(f"The {what} is missing in {place}, which has a treatment. Fill it in.")
    return np.where(known, values, values[known.argmax()])


def _continuous(
    timeline: Timeline, treatment: Any, known: np.ndarray, mean: Any, variance: Any
) -> Design:
    variances = values_by_period(timeline, "variance", variance, known)
    invalid = known & (variances <= 0)
    if invalid.any():
        row = invalid.argmax()
        raise InputError(
            f"The variance is {variances[row]:g} in {timeline.name_of(row)}. It must be positive."
        )
    means = values_by_period(timeline, "mean", mean, known)
    assignment = Continuous(timeline.numbers(treatment), means, variances)
    return Design(assignment, [treatment], f"continuous, with mean {mean} and variance {variance}")


def _discrete(
    timeline: Timeline,
    treatment: Any,
    codes: Indices,
    labels: list[Any],
    probability: Any,
    control: Any,
) -> Design:
    control = _control(treatment, labels, control)
    stated = _stated(treatment, labels, control, probability)
    arms = [arm for arm in stated if arm != control]
    known = codes >= 0
    given = {arm: values_by_period(timeline, "probability", p, known) for arm, p in stated.items()}
    shares = {arm: given[arm] for arm in arms}
    shares[control] = 1 - np.sum(list(shares.values()), 0)
    for label, share in shares.items():
        invalid = known & ((share <= _IMPOSSIBLE) | (share >= 1))
        if invalid.any():
            row = invalid.argmax()
            whose = "" if len(arms) == 1 else f" of {label!r}"
            raise InputError(
                f"The probability{whose} is {share[row]:g} in {timeline.name_of(row)}. It "
                "must lie strictly between 0 and 1."
            )
    if control in given and abs(given[control] - shares[control]).max() > _ADDS_UP:
        raise InputError(
            "The probabilities of the control and the arms do not add up to 1. Correct them, or "
            "leave out the control's."
        )
    order = [control, *arms]
    recoded = np.array([*map(order.index, labels), np.nan])[codes]
    assignment = Discrete(recoded, np.array([shares[label] for label in order]))
    described = ", ".join(f"{arm} with probability {stated[arm]}" for arm in arms)
    names = arms if len(arms) > 1 else [treatment]
    return Design(assignment, names, f"{described}, against {control}")


def _plain(label: Any) -> Any:
    """The same label whether it is held as True, 1, 1.0 or "1"."""
    number = pd.to_numeric(label, errors="coerce") if isinstance(label, str) else label
    if not isinstance(number, Real | np.bool_) or not np.isfinite(float(number)):
        return label
    value = float(number)
    return int(value) if value.is_integer() else value


def _control(treatment: Any, labels: list[Any], given: Any) -> Any:
    if given is None and 0 not in labels:
        raise InputError(
            f"The treatment {treatment!r} has the labels {listing(labels)}. Say which is the "
            "control, with control=."
        )
    control = 0 if given is None else _plain(given)
    if control not in labels:
        raise InputError(
            f"The control {control!r} is not among the treatment's labels, {listing(labels)}. "
            "Check its spelling."
        )
    return control


def _stated(treatment: Any, labels: list[Any], control: Any, probability: Any) -> dict[Any, Any]:
    """Each arm's probability, and the control's if the user gave it."""
    others = list(dict.fromkeys(label for label in labels if label != control))
    if not isinstance(probability, Mapping):
        if len(others) > 1:
            raise InputError(
                f"The treatment {treatment!r} has the labels {listing(labels)}, and one "
                "probability describes two. Correct an unknown label, give probability={arm: p} "
                "for several arms, or give mean= and variance= if it is continuous."
            )
        return {others[0]: probability}
    stated = {_plain(arm): p for arm, p in probability.items()}
    if strays := [label for label in others if label not in stated]:
        raise InputError(
            f"The treatment {treatment!r} has the unknown label {listing(strays)}. Correct it, or "
            "give its probability."
        )
    if absent := [arm for arm in stated if arm not in labels]:
        raise InputError(
            f"The arm {listing(absent)} never occurs in {treatment!r}, whose labels are "
            f"{listing(labels)}. Check its spelling."
        )
    return stated


def read_exposures(exposures: Any, most: int) -> list[ExposureBlock]:
    if not isinstance(exposures, Mapping) or not exposures:
        raise InputError(_USAGE)
    blocks = []
    owners: dict[int, str] = {}
    for name, entry in exposures.items():
        if not isinstance(entry, tuple | list) or len(entry) != 2 or not callable(entry[1]):
            raise InputError(f"The exposure {name!r} is malformed. {_USAGE}")
        given, function = entry
        lags = _lags(name, given, most)
        for lag in lags:
            if lag in owners:
                raise InputError(
                    f"The exposure blocks {owners[lag]!r} and {name!r} overlap at lag {lag}. Give "
                    "each lag to one block."
                )
            owners[lag] = name
        blocks.append(ExposureBlock(name, lags, _tabulated(name, function, len(lags))))
    return blocks


def _lags(name: str, given: Any, most: int) -> list[int]:
    listed = given if hasattr(given, "__len__") else [given]
    if not 1 <= len(listed) <= _LONGEST_BLOCK:
        raise InputError(
            f"The exposure {name!r} must have 1 to {_LONGEST_BLOCK} lags, since all its "
            "assignments are enumerated."
        )
    lags = [whole_number(f"A lag of the exposure {name!r}", lag) for lag in listed]
    if max(lags) > most:
        raise InputError(
            f"The exposure {name!r} uses lag {max(lags)}, and lags={most}. Raise lags."
        )
    return lags


def _tabulated(name: str, function: Callable[[np.ndarray], Any], length: int) -> np.ndarray:
    patterns = (np.arange(2**length)[:, None] >> np.arange(length)) & 1
    try:
        table = np.array([np.asarray(function(pattern), float).item() for pattern in patterns])
    except Exception as error:
        raise InputError(
            f"The function of the exposure {name!r} must turn {length} assignments into one "
            f"number: {error}"
        ) from error
    if not np.isfinite(table).all() or np.ptp(table) == 0:
        raise InputError(
            f"The exposure {name!r} must be finite, and must vary with the assignments."
        )
    return table
