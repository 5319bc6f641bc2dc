"""The user's pytree of parameters: which of its leaves are numbers to estimate, and fixed ones."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.errors import InputError


class Leaf(NamedTuple):
    name: str  # its path, with dots
    value: Any
    is_parameter: bool


def flatten(tree: Any) -> tuple[list[Leaf], Any]:
    """The leaves in JAX's order, and the structure. A list of numbers counts as an array."""
    return list(_leaves(tree, (), False)), jax.tree.structure(tree, is_leaf=_is_number_list)


def _leaves(node: Any, path: tuple[Any, ...], in_object: bool) -> Iterator[Leaf]:
    """An object such as an Equinox module also holds functions and settings. A dict does not."""
    children, structure = jax.tree.flatten_with_path(
        node, is_leaf=lambda part: part is not node or _is_number_list(part)
    )
    if jax.tree_util.treedef_is_leaf(structure) and children:
        yield Leaf(_name(path), node, not in_object or _is_numeric(node))
        return
    is_object = not isinstance(node, Mapping | list | tuple)
    for (key,), child in children:
        if is_object and _is_declared_integer(node, key, child):
            yield Leaf(_name((*path, key)), child, False)
        else:
            yield from _leaves(child, (*path, key), in_object or is_object)


def _name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def _is_number_list(node: object) -> bool:
    return isinstance(node, list) and all(np.isscalar(x) or _is_number_list(x) for x in node)


def _is_numeric(value: Any) -> bool:
    if hasattr(value, "dtype"):
        return bool(jnp.issubdtype(value.dtype, jnp.number))
    if isinstance(value, list):
        return all(map(_is_numeric, value))
    return isinstance(value, int | float) and not isinstance(value, bool)


def _is_declared_integer(node: Any, key: Any, value: Any) -> bool:
    if not dataclasses.is_dataclass(node) or not isinstance(value, int):
        return False
    declared = {field.name: field.type for field in dataclasses.fields(node)}
    return declared.get(getattr(key, "name", "")) in (int, "int")


def read_fixed(fixed: Any, start: Any, prefix: str = "") -> dict[Any, Any]:
    """A copy of the `fixed` argument, with NumPy's numbers for Python's floats and lists."""
    if hasattr(fixed, "to_dict"):
        fixed = fixed.to_dict()
    if not isinstance(fixed, Mapping):
        raise InputError('fixed must be a dict of parameters, such as {"beta": 0.99}.')
    if fixed and not isinstance(start, Mapping):
        raise InputError(
            f"fixed adds entries to a dict, but start is a {type(start).__name__}. Put that in "
            'one, as in start={"model": ...}.'
        )
    found = {}
    for key, value in _nested(fixed, start).items():
        if isinstance(key, str) and key.endswith("]") and key.partition("[")[0] in start:
            raise InputError(
                f"fixed cannot hold the entry {prefix + key!r} of an array in start. Make the "
                "entry a parameter of its own, and join the array in the function."
            )
        if isinstance(value, Mapping) and isinstance(start.get(key, {}), Mapping):
            found[key] = read_fixed(value, start.get(key, {}), f"{prefix}{key}.")
        elif key in start:
            raise InputError(
                f"{prefix + str(key)!r} is in both start and fixed. Leave it out of start to fix "
                "it, or out of fixed to estimate it."
            )
        else:
            found[key] = _own_copy(value, f"{prefix}{key}")
    return found


def _nested(fixed: Mapping[Any, Any], start: Mapping[Any, Any]) -> dict[Any, Any]:
    """With a path such as "a.b" into start as a dict in a dict, and a Series as a dict."""
    found: dict[Any, Any] = {}
    for key, given in fixed.items():
        value = given.to_dict() if hasattr(given, "to_dict") else given
        head, dot, rest = str(key).partition(".")
        if dot and head in start and key not in start:
            key, value = head, {rest: value}
        is_addition = isinstance(value, Mapping) and isinstance(found.get(key), Mapping)
        found[key] = {**found[key], **value} if is_addition else value
    return found


def _own_copy(value: Any, name: str) -> Any:
    if isinstance(value, int) or not _is_numeric(value):
        return value
    array = np.array(value)
    if not np.isfinite(array).all():
        raise InputError(f"fixed[{name!r}] is not finite. Give a number.")
    return array if array.ndim else array[()]


def with_fixed(tree: Any, fixed: Mapping[Any, Any]) -> Any:
    """What a function sees. Only JAX's arrays can be indexed by the data."""
    if not fixed:
        return tree
    whole = dict(tree)
    for key, value in fixed.items():
        if isinstance(value, Mapping):
            whole[key] = with_fixed(tree.get(key, {}), value)
        else:
            whole[key] = jnp.asarray(value) if isinstance(value, np.ndarray) else value
    return whole
