"""Named parameters as one flat vector, and their bounds."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.core.backend import Array, is_traced, namespace
from jaxgmm.core.checks import unknown
from jaxgmm.core.errors import InputError


class Bounds(NamedTuple):
    lower: Array
    upper: Array


class Layout(NamedTuple):
    """Where each leaf of a pytree of parameters sits in the vector."""

    tree: Any
    names: tuple[str, ...]
    shapes: tuple[tuple[int, ...], ...]
    keys: tuple[Any, ...] = ()  # a dict's keys in the user's order, since JAX sorts them

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    @property
    def places(self) -> list[np.ndarray]:
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])
        return np.split(np.arange(self.size), ends[:-1])

    @property
    def labels(self) -> list[str]:
        return [
            f"{name}[{','.join(map(str, index))}]" if shape else name
            for name, shape in zip(self.names, self.shapes, strict=True)
            for index in np.ndindex(shape)
        ]

    def leaves(self, vector: Array) -> list[Array]:
        ends = np.cumsum([0, *map(math.prod, self.shapes)])
        return [vector[ends[i] : ends[i + 1]].reshape(shape) for i, shape in enumerate(self.shapes)]

    def unflatten(self, vector: Array) -> Any:
        return self.build(self.leaves(vector))

    def build(self, leaves: Sequence[Array]) -> Any:
        tree = self.tree.unflatten(leaves)
        return {key: tree[key] for key in self.keys} if self.keys else tree

    def find(self, name: Any) -> np.ndarray:
        """The places of a parameter, or of one entry such as "b[0]"."""
        if isinstance(name, str):
            if name in self.names:
                return self.places[self.names.index(name)]
            tight = [label.replace(" ", "") for label in self.labels]
            if name.replace(" ", "") in tight:
                return np.array([tight.index(name.replace(" ", ""))])
        raise unknown("parameter", name, self.labels)

    def assign(self, values: Any, what: str) -> tuple[np.ndarray, Array]:
        """The places that a partial dict of parameters names, and its values."""
        if hasattr(values, "to_dict"):
            values = values.to_dict()
        if not isinstance(values, Mapping) or not values:
            example = {self.labels[0]: 0.0}
            raise InputError(f"{what} must be a dict of parameter values, such as {example}.")
        places, parts = [], []
        for name, value in _named_leaves(values):
            places.append(self.find(name))
            parts.append(_spread(_numbers(value, f"{what}[{name!r}]"), len(places[-1]), name, what))
        index, vector = np.concatenate(places), namespace(*parts).concatenate(parts)
        if len(set(index)) < len(index):
            raise InputError(f"{what} gives a parameter twice. Name each one once.")
        if not is_traced(vector) and not np.isfinite(vector).all():
            raise InputError(f"{what} has a value that is not finite. Give finite numbers.")
        return index, vector

    def bounds(self, bounds: Any) -> tuple[Bounds, np.ndarray]:
        """The bounds as vectors, and how many each parameter has."""
        if bounds is not None and not isinstance(bounds, Mapping):
            raise InputError(f"bounds must be a dict such as {{{self.names[0]!r}: (0, 1)}}.")
        ends = [np.full(self.size, -np.inf), np.full(self.size, np.inf)]
        bounded = np.zeros(self.size, int)
        for name, pair in _named_leaves(bounds or {}):
            index = self.find(name)
            if not hasattr(pair, "__len__") or isinstance(pair, str) or len(pair) != 2:
                raise InputError(
                    f"bounds[{name!r}] must be (lower, upper), with None for no bound."
                )
            for side, end in enumerate(pair):
                if end is not None:
                    end = _spread(_numbers(end, f"bounds[{name!r}]"), len(index), name, "bounds")
                    ends[side] = place(ends[side], index, end)
                    bounded[index] += True if is_traced(end) else np.isfinite(end)
        if not is_traced(ends):
            for k in np.flatnonzero(~(ends[0] < ends[1])):
                raise InputError(
                    f"The bounds of {self.labels[k]!r} are ({ends[0][k]:g}, {ends[1][k]:g}). "
                    "The lower one must be below the upper one."
                )
        return Bounds(*ends), bounded

    def check_inside(self, vector: Array, bounds: Bounds, what: str) -> None:
        if not is_traced((vector, bounds)):
            for k in np.flatnonzero((vector < bounds.lower) | (vector > bounds.upper)):
                raise InputError(
                    f"The {what} {self.labels[k]} = {vector[k]:g} is outside its bounds "
                    f"({bounds.lower[k]:g}, {bounds.upper[k]:g}). Move it, or widen the bounds."
                )


def layout_of(start: Any) -> tuple[Layout, Array]:
    """The layout of a pytree, and its values. A list of numbers counts as an array."""
    start = start.to_dict() if hasattr(start, "to_dict") else start
    paths, tree = jax.tree.flatten_with_path(start, is_leaf=_is_number_list)
    names = tuple(jax.tree_util.keystr(path, simple=True, separator=".") for path, _ in paths)
    leaves = [
        _numbers(leaf, f"start[{name!r}]") for name, (_, leaf) in zip(names, paths, strict=True)
    ]
    if not sum(leaf.size for leaf in leaves):
        raise InputError('start has no parameters. Give a dict such as {"beta": 1.0}.')
    layout = Layout(
        tree,
        names,
        tuple(leaf.shape for leaf in leaves),
        tuple(start) if isinstance(start, dict) else (),
    )
    vector = namespace(*leaves).concatenate([leaf.ravel() for leaf in leaves])
    if not is_traced(vector):
        for k in np.flatnonzero(~np.isfinite(vector)):
            raise InputError(f"The start of {layout.labels[k]!r} is not finite. Give a number.")
    return layout, vector


def place(vectors: Array, index: Array, values: Array) -> Array:
    """A copy of the vectors with other values at some places of the last axis."""
    if namespace(vectors, values) is jnp:
        return jnp.asarray(vectors).at[..., index].set(values)
    vectors = vectors.copy()
    vectors[..., index] = values
    return vectors


def _is_number_list(node: Any) -> bool:
    return isinstance(node, list) and all(np.isscalar(x) or _is_number_list(x) for x in node)


def _named_leaves(values: Mapping[Any, Any], prefix: str = "") -> list[tuple[str, Any]]:
    found = []
    for key, value in values.items():
        nested = isinstance(value, Mapping)
        found += _named_leaves(value, f"{prefix}{key}.") if nested else [(f"{prefix}{key}", value)]
    return found


def _numbers(value: Any, what: str) -> Array:
    try:
        return jnp.asarray(value, float) if is_traced(value) else np.asarray(value, float)
    except (TypeError, ValueError):
        raise InputError(
            f"{what} must be a number or an array of numbers, not {value!r}."
        ) from None


def _spread(values: Array, count: int, name: str, what: str) -> Array:
    if values.size not in (1, count):
        raise InputError(f"{what} gives {values.size} values for {name!r}, which has {count}.")
    return namespace(values).broadcast_to(values.ravel(), (count,))
