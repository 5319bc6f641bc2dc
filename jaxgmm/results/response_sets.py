"""The Anderson-Rubin set for each row of an impulse response's table."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.core.backend import Array
from jaxgmm.core.covariance import definite, repair_note
from jaxgmm.core.errors import InputError
from jaxgmm.core.inference.horizons import Horizon, Horizons
from jaxgmm.core.inference.surface import Surface
from jaxgmm.results.inverting import Request, parameter_set, point_set
from jaxgmm.results.report import Report
from jaxgmm.results.sets import ConfidenceSet
from jaxgmm.results.summary import Facts


def response_sets(
    horizons: Horizons, index: pd.Index, level: float, facts: Facts, effective_f: Array | None
) -> dict[Any, ConfidenceSet]:
    keys = index.tolist()
    strengths = np.full(len(keys), np.inf) if effective_f is None else effective_f
    found: dict[Any, ConfidenceSet] = {}
    for h, horizon in enumerate(horizons.each):
        if reason := horizon.long_run.shortfall(horizon.regression.products.shape[1]):
            raise InputError(f"At horizon {h}: {reason}")
        own = keys[h :: len(horizons.each)]
        names = [f"horizon {h}"] if len(own) == 1 else [f"{term} at horizon {h}" for term, _ in own]
        named = dict(zip(names, strengths[h :: len(horizons.each)].tolist(), strict=True))
        found.update(zip(own, _sets_at(horizon, named, level, Report(facts)), strict=True))
    return {key: found[key] for key in keys}


def _sets_at(
    horizon: Horizon, names: dict[str, float], level: float, report: Report
) -> list[ConfidenceSet]:
    """`names` has each term's effective F."""
    if horizon.regression.is_exact:
        pairs = zip(names, horizon.regression.estimate.tolist(), strict=True)
        return [point_set(name, value, level, report) for name, value in pairs]
    long_run, surface = definite(horizon.long_run.for_tests(), horizon.surface, Surface.probe)
    if long_run.is_fallback and not horizon.long_run.is_fallback:
        report.warn(repair_note("at some values of the response"))
    sets = []
    for place, name in enumerate(names):
        test = surface.choose_test(np.array([place]), "ar", "subset")
        request = Request(surface, test, level, report, horizon.regression.coefficients)
        sets.append(parameter_set(request, name, partial(names.get, name)))
    return sets
