"""The pytree of a fit's parameters as a state."""

import pickle
import sys
from collections import OrderedDict
from importlib import import_module
from typing import Any

import jax
import numpy as np

from jaxgmm.core.moments.parameters import Layout

_FUNCTION_HOMES = ("jax.numpy", "jax.nn")  # whose functions cannot be pickled, and have names


def dump_layout(layout: Layout) -> dict[str, Any]:
    """The pytree is kept as the user's own containers, with a zero for each leaf.

    One that cannot be pickled, as a local class or a lambda cannot, becomes a dict by name.
    """
    named = {position: _name_of(value) for position, value in layout.others if _name_of(value)}
    others = [(k, None if k in named else _without_jax(value)) for k, value in layout.others]
    fixed = {key: _without_jax(value) for key, value in (layout.fixed or {}).items()}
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


def _without_jax(tree: Any) -> Any:
    def plain(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if is_array else leaf

    return jax.tree.map(plain, tree)


def _can_be_pickled(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except Exception:  # an object of the user's may raise anything
        return False
    return True
