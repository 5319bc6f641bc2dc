"""The user's pytree of parameters, and the flat vector that the solvers work on.

`layout_of` finds which leaves of the start are numbers to estimate, and gives each its indices in
the vector. The `Layout` turns a vector back into the pytree, and reads whatever the user gives by
name, such as bounds or a null hypothesis. Fixed parameters have no indices: they join the pytree
only when a function is called.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, Indices, is_traced, namespace, with_entries
from jaxgmm.core.checks import unknown
from jaxgmm.core.errors import InputError
from jaxgmm.core.solvers.solution import Bounds

_dotted = functools.partial(jax.tree_util.keystr, simple=True, separator=".")


# The leaves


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
        yield Leaf(_dotted(path), node, not in_object or _is_numeric(node))
        return
    is_object = not isinstance(node, Mapping | list | tuple)
    for (key,), child in children:
        if is_object and _is_declared_integer(node, key, child):
            yield Leaf(_dotted((*path, key)), child, False)
        else:
            yield from _leaves(child, (*path, key), in_object or is_object)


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


# The vector


class Layout(NamedTuple):
    """Where each leaf of a pytree of parameters sits in the vector."""

    tree: Any  # the pytree's structure
    names: tuple[str, ...]  # of the leaves
    shapes: tuple[tuple[int, ...], ...]
    keys: tuple[Any, ...] = ()  # a dict's keys in the user's order, since JAX sorts them
    others: tuple[tuple[int, Any], ...] = ()  # the leaves that are no parameters, by position
    fixed: Mapping[Any, Any] | None = None  # what a function sees besides the pytree

    @property
    def bare(self) -> "Layout":
        """With only what a traced program needs, so that other names and settings share it."""
        return Layout(None, (), self.shapes)

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def indices(self) -> list[Indices]:
        """Of each leaf's entries."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return np.split(np.arange(self.size), ends[:-1])

    @property
    def labels(self) -> list[str]:
        return entry_labels(self.names, self.shapes)

    def leaves(self, vector: Array) -> list[Array]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return [vector[ends[i] : ends[i + 1]].reshape(shape) for i, shape in enumerate(self.shapes)]

    def build(self, leaves: Sequence[Any]) -> Any:
        """The user's pytree, from its leaves."""
        every = list(leaves)
        for position, value in self.others:
            every.insert(position, value)
        tree = self.tree.unflatten(every)
        return {key: tree[key] for key in self.keys} if self.keys else tree

    def seen(self, leaves: Sequence[Any]) -> Any:
        """The same with the fixed parameters, as a function gets it."""
        return _with_fixed(self.build(leaves), self.fixed or {})

    @property
    def seen_names(self) -> tuple[Any, ...]:
        return (*self.names, *(self.fixed or ()))

    def unflatten(self, vector: Array) -> Any:
        return self.build(self.leaves(vector))

    def find(self, name: object) -> Indices:
        """The indices of a parameter, or of one entry such as "b[0]"."""
        if isinstance(name, str):
            if name in self.names:
                return self.indices[self.names.index(name)]
            tight = [label.replace(" ", "") for label in self.labels]
            if name.replace(" ", "") in tight:
                return np.array([tight.index(name.replace(" ", ""))])
            if name in (leaf.name for leaf in flatten(self.fixed or {})[0]):
                raise InputError(f"{name!r} is fixed. Move it from fixed to start to estimate it.")
        raise unknown("parameter", name, self.labels)

    def scalar(self, name: Any) -> int:
        """The index of the one entry with that name."""
        indices = self.find(name)
        if len(indices) != 1:
            raise InputError(
                f"{name!r} has {len(indices)} entries. Name one, such as "
                f"{self.labels[indices[0]]!r}."
            )
        return int(indices[0])

    def assign(self, values: Any, what: str) -> tuple[Indices, Array]:
        """The indices that a partial dict of parameters names, and its values."""
        if hasattr(values, "to_dict"):
            values = values.to_dict()
        if not isinstance(values, Mapping) and not self.keys:  # a whole pytree, like the start
            leaves = [leaf.value for leaf in flatten(values)[0] if leaf.is_parameter]
            is_like_start = tuple(map(np.shape, leaves)) == self.shapes
            values = dict(zip(self.names, leaves, strict=True)) if is_like_start else None
        if not isinstance(values, Mapping) or not values:
            example = {self.labels[0]: 0.0}
            raise InputError(f"{what} must be a dict of parameter values, such as {example}.")
        found = []
        parts = []
        for name, value in self._opened(values):
            found.append(self.find(name))
            parts.append(_entries(value, len(found[-1]), name, what))
        indices = np.concatenate(found)
        vector = namespace(*parts).concatenate(parts)
        if len(set(indices)) < len(indices):
            raise InputError(f"{what} gives a parameter twice. Name each one once.")
        if not is_traced(vector) and not np.isfinite(vector).all():
            raise InputError(f"{what} has a value that is not finite. Give finite numbers.")
        return indices, vector

    def _opened(self, values: Mapping[Any, Any]) -> Iterator[tuple[str, Any]]:
        """With a value for a whole branch, such as a named tuple, taken apart into its leaves."""
        for name, value in _named_leaves(values):
            if name not in self.names and any(own.startswith(f"{name}.") for own in self.names):
                leaves = flatten({name: value})[0]
                yield from ((leaf.name, leaf.value) for leaf in leaves if leaf.is_parameter)
            else:
                yield name, value

    def bounds(self, given: object) -> Bounds:
        """From a dict of (lower, upper), or None."""
        if given is not None and not isinstance(given, Mapping):
            raise InputError(f"bounds must be a dict such as {{{self.names[0]!r}: (0, 1)}}.")
        ends: list[Array] = [np.full(self.size, -np.inf), np.full(self.size, np.inf)]
        finite = np.zeros((2, self.size), bool)
        for name, pair in _named_leaves(given or {}):
            indices = self.find(name)
            is_single = isinstance(pair, str) or getattr(pair, "shape", None) == ()
            if is_single or not hasattr(pair, "__len__") or len(pair) != 2:
                raise InputError(
                    f"bounds[{name!r}] must be (lower, upper), with None for no bound."
                )
            for side, end in enumerate(pair):
                if end is not None:
                    values = _entries(end, len(indices), name, "bounds")
                    ends[side] = with_entries(ends[side], indices, values)
                    finite[side, indices] = is_traced(values) or np.isfinite(values)
        lower, upper = ends
        if not is_traced(ends) and not (lower < upper).all():
            k = int((lower < upper).argmin())
            raise InputError(
                f"The bounds of {self.labels[k]!r} are ({lower[k]:g}, {upper[k]:g}). "
                "The lower one must be below the upper one."
            )
        return Bounds(lower=lower, upper=upper, sides=tuple(finite.sum(0).tolist()))

    def check_inside(self, vector: Array, bounds: Bounds, what: str) -> None:
        if is_traced((vector, bounds)):
            return
        outside = (vector < bounds.lower) | (vector > bounds.upper)
        if outside.any():
            k = int(outside.argmax())
            raise InputError(
                f"The {what} {self.labels[k]} = {vector[k]:g} is outside its bounds "
                f"({bounds.lower[k]:g}, {bounds.upper[k]:g}). Move it, or widen the bounds."
            )


def layout_of(start: Any) -> tuple[Layout, Array]:
    """The layout of a pytree, and its values (p,). A list of numbers counts as an array."""
    if hasattr(start, "to_dict"):
        start = start.to_dict()
    every, tree = flatten(start)
    if every and not every[0].name and dataclasses.is_dataclass(start):
        raise InputError(
            f"start is a {type(start).__name__}, which JAX cannot look into. Use a named tuple, or "
            "decorate the class with jax.tree_util.register_dataclass."
        )
    names = tuple(leaf.name for leaf in every if leaf.is_parameter)
    leaves = [_numbers(leaf.value, f"start[{leaf.name!r}]") for leaf in every if leaf.is_parameter]
    others = tuple((k, leaf.value) for k, leaf in enumerate(every) if not leaf.is_parameter)
    if not sum(leaf.size for leaf in leaves):
        raise InputError('start has no parameters. Give a dict such as {"beta": 1.0}.')
    shapes = tuple(leaf.shape for leaf in leaves)
    layout = Layout(tree, names, shapes, tuple(start) if isinstance(start, dict) else (), others)
    vector = namespace(*leaves).concatenate([leaf.ravel() for leaf in leaves])
    if not is_traced(vector) and not np.isfinite(vector).all():
        label = layout.labels[np.isfinite(vector).argmin()]
        raise InputError(f"The start of {label!r} is not finite. Give a number.")
    return layout, vector


def _named_leaves(values: Mapping[Any, Any], prefix: str = "") -> list[tuple[str, Any]]:
    found = []
    for key, value in values.items():
        if isinstance(value, Mapping):
            found += _named_leaves(value, f"{prefix}{key}.")
        else:
            found.append((f"{prefix}{key}", value))
    return found


def _numbers(value: Any, what: str) -> Array:
    try:
        return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a number or an array of numbers, not {value!r}."
        ) from None


def _entries(value: Any, count: int, name: str, what: str) -> Array:
    """A number for each of a parameter's entries, from one for all or one for each."""
    values = _numbers(value, f"{what}[{name!r}]")
    if values.size not in (1, count):
        raise InputError(f"{what} gives {values.size} values for {name!r}, which has {count}.")
    return namespace(values).broadcast_to(values.ravel(), (count,))


# Results by name


def named_arrays(result: Any, name: str = "") -> list[tuple[str, Array]]:
    """The arrays in a function's nested dicts and tuples, in the user's order, by their paths."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    if isinstance(result, Mapping):
        parts = [(f"{name}.{key}" if name else str(key), part) for key, part in result.items()]
    elif isinstance(result, list | tuple):
        parts = [(f"{name}[{k}]", part) for k, part in enumerate(result)]
    else:
        return [(name, jnp.asarray(result, float))]
    return [found for path, part in parts for found in named_arrays(part, path)]


def entry_labels(names: Sequence[str], shapes: Sequence[tuple[int, ...]]) -> list[str]:
    """Such as "a" and "b[0,1]"."""
    return [
        f"{name}[{','.join(map(str, index))}]" if shape else name
        for name, shape in zip(names, shapes, strict=True)
        for index in np.ndindex(shape)
    ]


# Fixed parameters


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
    found: dict[Any, Any] = {}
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
        elif isinstance(value, int) or not _is_numeric(value):
            found[key] = value
        else:
            array = np.array(value)
            if not np.isfinite(array).all():
                raise InputError(f"fixed[{prefix + str(key)!r}] is not finite. Give a number.")
            found[key] = array if array.ndim else array[()]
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


def _with_fixed(tree: Any, fixed: Mapping[Any, Any]) -> Any:
    """What a function sees. Only JAX's arrays can be indexed by the data."""
    if not fixed:
        return tree
    whole = dict(tree)
    for key, value in fixed.items():
        if isinstance(value, Mapping):
            whole[key] = _with_fixed(tree.get(key, {}), value)
        else:
            whole[key] = jnp.asarray(value) if isinstance(value, np.ndarray) else value
    return whole
