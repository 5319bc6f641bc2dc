"""The test that two terms of an impulse response are alike."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.checks import whole_number
from jaxgmm.core.distributions import two_sided
from jaxgmm.core.errors import EstimationError, InputError
from jaxgmm.core.inference.largest_t import Differences, joint_pvalues
from jaxgmm.results.hypothesis import Test
from jaxgmm.results.report import Report


def read_horizons(horizons: Any, count: int) -> np.ndarray:
    if horizons is None:
        return np.arange(count)
    if not isinstance(horizons, Iterable):
        raise InputError(
            f"horizons must list the horizons to test, such as range(5) or [4], not {horizons!r}."
        )
    chosen = np.unique([whole_number("A horizon", h) for h in horizons]).astype(int)
    if not len(chosen) or chosen[-1] >= count:
        raise InputError(f"horizons must list some of the horizons from 0 to {count - 1}.")
    return chosen


def comparison(title: str, every: Differences, horizons: np.ndarray, report: Report) -> Test:
    """`every` has an entry for each horizon of the response."""
    horizons = horizons[every.errors[horizons] > 0]  # one that fits exactly tests nothing
    if not len(horizons):
        raise EstimationError(
            "The difference has no sampling error at these horizons, as when both terms fit "
            "exactly or are restricted. Test other horizons."
        )
    tested = every.take(horizons)
    ratios = tested.values / tested.errors
    joint = joint_pvalues(tested)
    columns = {
        "difference": tested.values,
        "std_error": tested.errors,
        "statistic": ratios,
        "pvalue": two_sided(ratios, tested.df),
        "joint_pvalue": joint,
    }
    table = pd.DataFrame(columns, pd.Index(horizons, name="horizon"))
    report.note("pvalue is for one horizon chosen beforehand. joint_pvalue allows for all of them.")
    largest = np.abs(ratios).argmax()
    verdict = float(abs(ratios[largest])), len(horizons), float(joint[largest])
    return Test(*verdict, None, title, report.facts, report.notes, table)
