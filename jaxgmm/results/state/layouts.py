"""The pytree of a fit's parameters as a state."""

import pickle
import sys
from collections import OrderedDict
from importlib import import_module
from typing import Any

import jax

from jaxgmm.core.backend.arrays import on_host
from jaxgmm.core.moments.parameters import Layout

_FUNCTION_HOMES = ("jax.numpy", "jax.nn")  # whose functions cannot be pickled, and have names


def dump_layout(layout: Layout) -> dict[str, Any]:
    """The pytree is kept as the user's own containers, with a zero for each leaf.

    One that cannot be pickled, as a local class or a lambda cannot, becomes a dict by name.
    """
    named = {position: _name_of(value) for position, value in layout.others if _name_of(value)}
    others = [(k, None if k in named else on_host(value)) for k, value in layout.others]
    fixed = {key: on_host(value) for key, value in (layout.fixed or {}).items()}
    state = layout._asdict() | {
        "tree": layout.tree.unflatten([0] * layout.tree.num_leaves),
        "others": others,
        "functions": named,
        "fixed": {key: value for key, value in fixed.items() if _can_be_pickled(value)},
    }
    if _can_be_pickled(state):
        return state
    flat = OrderedDict.fromkeys(layout.names, 0)
    return state | {"tree": flat, "keys": layout.names, "others": [], "functions": {}}


def load_layout(state: dict[str, Any]) -> Layout:
    fields = dict(state)
    functions = fields.pop("functions")
    found = {k: getattr(import_module(home), name) for k, (home, name) in functions.items()}
    others = tuple((k, found.get(k, value)) for k, value in state["others"])
    return Layout(**fields | {"tree": jax.tree.structure(state["tree"]), "others": others})


def _name_of(value: Any) -> tuple[str, str] | None:
    name = getattr(value, "__name__", "")
    homes = [home for home in _FUNCTION_HOMES if getattr(sys.modules[home], name, None) is value]
    return (homes[0], name) if homes and name else None


def _can_be_pickled(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # an object of the user's may raise anything
        return False
    return True
