"""Opening what earlier releases pickled.

The first release stored no version. It pickled a result's attributes, with internal classes among
them, so its pickles name modules and classes that are gone. `register` gives each such name a
stand-in that only holds the stored values, and `upgraded` turns those into a state of version 1.

Version 1 held pandas' own objects, which version 2 holds as plain values. A state may have either.
Version 2 also names a region's test, and keeps a regression's `identity`, first stages and test of
the levels, a fit's criterion and first steps, and a horizon's `squares` and `scale`.

This module is about formats alone, and uses nothing of today's classes.
"""

import sys
from collections import namedtuple
from collections.abc import Callable
from importlib import import_module
from importlib.util import find_spec
from types import ModuleType
from typing import Any

from jaxgmm.core.errors import InputError

VERSION = 2

State = dict[str, Any]

# Internal classes by module, with the fields of those that were named tuples.
_RETIRED: dict[str, dict[str, str | None]] = {
    "core.affine": {"Affine": None},
    "core.freezing": {"Rows": "n periods clusters sizes", "_Tabulated": None},
    "core.long_run": {"LongRun": None},
    "core.parameters": {"Bounds": "lower upper", "Layout": "tree names shapes keys"},
    "core.reduced": {"Reduced": "total variance"},
    "core.statistics": {"Procedure": "method df excess terms"},
    "frames.covariates": {"Covariates": None},
    "frames.table": {"Table": None},
    "inversion": {},
    "inversion.surface": {"Surface": None},
    "models.assignment": {"Design": None},
    "models.experiment": {"Experiment": None},
    "models.exposures": {"Block": "name lags table"},
    "models.horizons": {
        "Horizons": None,
        "Horizon": (
            "places rows cov long_run estimate variance influence bread products nobs df "
            "effective_f"
        ),
    },
    "models.reports": {"_PairTest": None},
    "results.adjustment": {"Influence": "values cov rows scale"},
    "results.plots": {"Profile": "x statistic critical estimate reach"},
}
# Public classes, by the module in which they were.
_FORMER_MODULES = {
    "core.covariances": ["Robust", "HAC", "Cluster", "EWC", "Homoskedastic"],
    "core.covariance.hac.choice": ["HAC"],
    "results.sets": ["ConfidenceRegion"],
}


def register(package: str) -> None:
    """Make every name that a released pickle holds importable. Call it once the package is."""
    for path, classes in _RETIRED.items():
        module = _module(f"{package}.{path}")
        for name, fields in classes.items():
            stand_in = type(name, (), {}) if fields is None else namedtuple(name, fields)
            setattr(module, name, stand_in)
    for path, names in _FORMER_MODULES.items():
        module = _module(f"{package}.{path}")
        for name in names:
            setattr(module, name, getattr(sys.modules[package], name))


def _module(name: str) -> ModuleType:
    parent = name.rpartition(".")[0]
    parent_module = _module(parent) if "." in parent else sys.modules[parent]
    if name in sys.modules or (hasattr(parent_module, "__path__") and find_spec(name)):
        return import_module(name)
    return sys.modules.setdefault(name, ModuleType(name))


def upgraded(kind: str, state: State) -> State:
    """The state of this release, for a result of the class named `kind`."""
    if kind == "ConfidenceRegion" and state.get("version", 0) < 2:
        state = state | {"method": "Anderson-Rubin"}
    if kind == "Fit" and state.get("version", 0) < 2:
        state = state | {"criterion": None, "first_steps": None}
    if "version" not in state:
        plain = {name.lstrip("_"): value for name, value in state.items()}
        return plain | _FROM_UNVERSIONED.get(kind, lambda _: {})(plain)
    if state["version"] == 1 and state.get("regression") is not None:
        return state | {"regression": state["regression"] | {"identity": None, "first_stages": {}}}
    if state["version"] > VERSION:
        raise InputError(
            f"This {kind} was pickled in format {state['version']}, and this jaxgmm reads formats "
            f"up to {VERSION}. Upgrade jaxgmm."
        )
    return state


def _cov(cov: Any) -> State:
    state = {"kind": type(cov).__name__, **vars(cov)}
    if "by" in state:
        state["by"] = tuple(way if isinstance(way, str) else "given labels" for way in cov.ways)
    if hasattr(state.get("kernel"), "weights"):
        state["kernel"] = vars(cov.kernel)
    return state


def _reader(read: Any) -> State | None:
    if read is None:
        return None
    table = read.table
    return {
        "frame": table.frame,
        "blocks": table.blocks,
        "rows": read.rows,
        "periods": read.periods,
        "used": [],
    }


def _adjustable(old: State) -> State:
    influence = old["influence"]
    parts = {"cov": _cov(influence.cov), "rows": influence.rows._asdict()}
    return {"influence": influence._asdict() | parts, "reader": _reader(old["read"])}


def _fit(old: State) -> State:
    layout = old["layout"]
    tree = layout.tree.unflatten([0] * len(layout.names))
    stored = layout._asdict() | {"tree": tree, "others": [], "functions": {}, "fixed": {}}
    return _adjustable(old) | {"layout": stored, "moments": None, "regression": None}


def _lag_effects(old: State) -> State:
    experiment = old["experiment"]
    design = experiment.design
    if design.probabilities is None:
        assignment = {"observed": design.observed, "mean": design.mean, "variance": design.variance}
    else:
        assignment = {"observed": design.observed, "probabilities": design.probabilities}
    randomization = {
        "assignment_kind": "Continuous" if design.probabilities is None else "Discrete",
        "assignment": assignment,
        "sources": experiment.sources,
        "interactions": experiment.interactions,
        "blocks": [block._asdict() for block in experiment.blocks or ()],
        "weights": experiment.weight,
        "outcome": experiment.outcome,
        "controls": experiment.controls,
        "method": experiment.method,
        "units": None,
        "periods": None,
        "knows_coins": True,
        "cov": _cov(experiment.cov),
        "rows": experiment.rows._asdict(),
    }
    return _adjustable(old) | {"randomization": randomization}


def _horizon(old: Any) -> State:
    regression = {
        "places": old.places,
        "rows": old.rows._asdict(),
        "estimate": old.estimate,
        "products": old.products,
        "bread": old.bread if old.influence is None else None,
        "own_influence": old.influence,
    }
    lacks_intersection = len(old.long_run.groups) == 2
    return {"regression": regression, "cov": _cov(old.cov), "is_fallback": lacks_intersection}


def _impulse_response(old: State) -> State:
    every = old["horizons"]
    horizons = {"each": list(map(_horizon, every.horizons)), "rows": every.rows._asdict()}
    return {
        "horizons": horizons | {"outcomes": 1},
        "reader": _reader(every.read),
        "model_facts": every.facts,
        "by_outcome": {},
    }


def _confidence_set(old: State) -> State:
    return {"picture": old["picture"]._asdict(), "undecided": []}


def _confidence_region(old: State) -> State:
    if old["pvalue"] is None:
        return {"pair_test": None}
    surface = old["pvalue"].surface
    plan = old["pvalue"].plan
    criterion = surface.criterion
    references: State = {"kind": "Asymptotic"}
    if plan.terms is not None:
        references = {"kind": "FixedTerms", "terms": plan.terms}
    pair_test = {
        "total": criterion.reduced.total,
        "variance": criterion.reduced.variance,
        "triangle": criterion.triangle,
        "centre": criterion.centre,
        "lower": surface.bounds.lower,
        "upper": surface.bounds.upper,
        "n": surface.long_run.count,
        "tested": old["pvalue"].places.tolist(),
        "method": "ar",
        "critical": "subset" if plan.df == plan.excess + 2 else "projection",
        "references": references,
    }
    return {"pair_test": pair_test}


# What each kind of result needs, beyond the attributes that were plain already.
_FROM_UNVERSIONED: dict[str, Callable[[State], State]] = {
    "Fit": _fit,
    "FirstStage": lambda _: dict.fromkeys(["params", "errors", "joint_variance"]),
    "LagEffects": _lag_effects,
    "ImpulseResponse": _impulse_response,
    "ConfidenceSet": _confidence_set,
    "ConfidenceRegion": _confidence_region,
}
