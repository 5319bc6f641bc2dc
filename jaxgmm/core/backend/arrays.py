"""The array types, the operations that NumPy and JAX spell alike, and the interface to the rest.

Shapes are stated beside each array, in these letters:

    n      rows                 p      parameters
    d      moments              m      free parameters, or regressors
    k      series, or columns   batch  points that are handled together

Series lie along the last axis, so the moments of a sample are d by n.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, Generic, TypeAlias, TypeVar, dataclass_transform

import jax
import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = np.ndarray | jax.Array
Indices: TypeAlias = NDArray[np.intp]  # positions that are known even under a trace

Record = TypeVar("Record")
State = TypeVar("State")
Kept = TypeVar("Kept")
Arrays = TypeVar("Arrays", bound=tuple)
Stretch: TypeAlias = Callable[[slice], Array]  # some series (..., k, n) over a range of periods

PIVOT = 1e-14  # a Cholesky pivot below this share of its diagonal entry is rounding error
SINGULAR = 1e-13  # of the largest eigenvalue: a smaller one is rounding
RIDGE = 1e-10  # of each diagonal entry: added to it, so that a singular matrix has a root
TINY = 1e-300  # stands in for a zero that would be divided by
SPAN = 1e-11  # a vector with less than this share of its length left lies in the others' span
UNROLL = 8  # the most rows worth writing out one by one; compile time grows with their cube
GRAM_SCHMIDT_PASSES = 2  # the second restores the orthogonality that the first loses


def is_traced(tree: object) -> bool:
    """Whether any leaf is a stand-in under jit, vmap or grad, whose value cannot be read."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def on_host(tree: Any) -> Any:
    """With NumPy's arrays for JAX's. Random keys, functions and settings stay as they are."""

    def plain(leaf: Any) -> Any:
        is_array = isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)
        return np.asarray(leaf) if is_array else leaf

    return jax.tree.map(plain, tree)


def on_host_if_known(array: Array) -> Array:
    """For a small setting, so that what it enters later does not move to a device."""
    return array if is_traced(array) else np.asarray(array)


def transpose(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def symmetric(matrices: Array) -> Array:
    return (matrices + transpose(matrices)) / 2


def diagonal(matrices: Array) -> Array:
    return matrices.diagonal(0, -2, -1)


def outer(vectors: Array) -> Array:
    """v v' for each vector (..., k)."""
    return vectors[..., :, None] * vectors[..., None, :]


def spread_over(vector: Array, other: Array) -> Array:
    """A vector with as many axes as `other`, since JAX can be told to promote no ranks."""
    return vector.reshape((1,) * (other.ndim - 1) + (-1,))


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, and not one of its arguments."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[Record]) -> type[Record]:
    """A frozen dataclass with keyword fields, which JAX can take apart."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False, kw_only=True)(cls))


# The primitives in which NumPy and JAX differ, in spelling or in what is fast


class Backend(ABC):
    xp: ModuleType

    @property
    @abstractmethod
    def special(self) -> ModuleType:
        """SciPy's special functions, or JAX's."""

    @abstractmethod
    def incomplete_beta(self, a: Array | float, b: float, x: Array) -> Array:
        """The regularised one. It can be differentiated in a, which a bandwidth rule moves."""

    # Control flow

    @abstractmethod
    def surely(self, condition: Array | bool) -> bool:
        """Whether a condition is known to hold. Under a trace nothing is known.

        It guards what only a known value allows: an error, a shortcut or an extra check.
        """

    def possibly(self, condition: Array | bool) -> bool:
        """Whether a condition may hold. It guards work that is harmless where it is not needed."""
        return not self.surely(self.xp.logical_not(condition))

    @abstractmethod
    def while_loop(
        self, running: Callable[[State], Array], step: Callable[[State], State], state: State
    ) -> State: ...

    @abstractmethod
    def active_rows(self, is_active: Array) -> Array:
        """The indices of the rows to compute. They may include inactive ones."""

    @abstractmethod
    def with_rows(self, former: Arrays, rows: Array, new: Arrays) -> Arrays:
        """A copy of some arrays, with new results in the rows from `active_rows`."""

    @abstractmethod
    def in_batches(self, compute: Callable[[Array], State], rows: Array, size: int) -> State:
        """`compute(rows)`, for so many at a time. Its results have an entry for each row."""

    @property
    @abstractmethod
    def pays_for_idle_rows(self) -> bool:
        """Whether an inactive row takes as much time as an active one would."""

    @abstractmethod
    def stored(self, array: Array) -> Array:
        """The same, computed once. XLA would repeat cheap steps for each use of their result."""

    @abstractmethod
    def stop_gradient(self, arrays: State) -> State: ...

    @abstractmethod
    def with_entries(self, vectors: Array, indices: Indices, values: Array) -> Array:
        """A copy of the vectors with other values at some indices of the last axis."""

    # Linear algebra. The functions in `linalg` say what each of these means.

    @abstractmethod
    def product(self, left: Array, right: Array) -> Array: ...

    def cholesky(self, matrix: Array) -> Array:
        """The lower factor, or NaN if one of its pivots is rounding error."""
        factor = self._unchecked_cholesky(matrix)
        is_sound = self.xp.all(diagonal(factor) ** 2 > PIVOT * diagonal(matrix), -1)
        return self.xp.where(is_sound[..., None, None], factor, np.nan)

    @abstractmethod
    def _unchecked_cholesky(self, matrix: Array) -> Array: ...

    @abstractmethod
    def invert_lower(self, factor: Array) -> Array: ...

    @abstractmethod
    def solve_upper(self, triangle: Array, right: Array) -> Array: ...

    @abstractmethod
    def quadratic_form(self, matrix: Array, vector: Array) -> Array: ...

    @abstractmethod
    def orthonormalize(self, rows: Array) -> tuple[Array, Array]: ...

    @abstractmethod
    def unrolling_pays(self, size: int, count: int) -> bool:
        """Whether `count` quadratic forms of this size are faster one entry at a time."""

    # Series, along the last axis

    @abstractmethod
    def pad(self, series: Array, before: int, after: int) -> Array:
        """With zeros."""

    @abstractmethod
    def moving_sums(self, series: Array, width: int) -> Array:
        """The sums of `width` consecutive entries: n - width + 1 of them."""

    @abstractmethod
    def moving_minimum(self, series: Array) -> Array:
        """The least of three consecutive entries: n - 2 of them."""

    @abstractmethod
    def sums(self, series: Array) -> Array: ...

    @abstractmethod
    def inner_products(self, left: Array, right: Array) -> Array:
        """(..., k, k): of each series in `left` (..., k, n) with each in `right`."""

    @abstractmethod
    def window_gram(self, stretch: Stretch, span: int, width: int) -> Array:
        """M M' / width, where M holds the sum over each window that overlaps the series."""

    @abstractmethod
    def cosine_transform(self, series: Array) -> Array:
        """The orthonormal discrete cosine transform of type II."""

    @abstractmethod
    def inverse_cosine_transform(self, projections: Array) -> Array: ...

    @abstractmethod
    def group_sums(self, series: Array, codes: Array, size: int) -> Array:
        """The sums within groups 0 to size - 1."""

    @abstractmethod
    def encode(self, labels: Array) -> tuple[Array, int]:
        """Codes from 0 for integer labels, and a bound on the number of groups."""


# Steps that both backends take


def form_by_elimination(xp: ModuleType, matrix: list[list[Array]], vector: list[Array]) -> Array:
    """vector' matrix⁻¹ vector, from the entries on and below the diagonal. It uses up the lists."""
    size = len(vector)
    floors = [PIVOT * matrix[i][i] for i in range(size)]
    terms = []
    for k in range(size):
        inverse = 1 / xp.where(matrix[k][k] > floors[k], matrix[k][k], np.nan)
        terms.append(vector[k] ** 2 * inverse)
        for i in range(k + 1, size):
            ratio = matrix[i][k] * inverse
            vector[i] = vector[i] - ratio * vector[k]
            for j in range(k + 1, i + 1):
                matrix[i][j] = matrix[i][j] - ratio * matrix[j][k]
    return sum(terms[1:], terms[0])


def normalize(xp: ModuleType, remainder: Array, row: Array) -> tuple[Array, Array]:
    """What is left of a row as a unit vector, and its length. Both are zero if nothing is."""
    square = (remainder * remainder).sum(-1)
    lost = square <= SPAN**2 * (row * row).sum(-1)
    length = xp.sqrt(xp.where(lost, 1.0, square))
    unit = remainder * xp.where(lost, 0.0, 1 / length)[..., None]
    return unit, xp.where(lost, 0.0, length)


def moving_sums_by_doubling(series: Array, width: int) -> Array:
    """Differences of a cumulative sum would be simpler, and lose digits when the mean is large.

    Sums over 1, 2, 4, ... entries are built in turn, and those in `width`'s binary form are added.
    """
    count = series.shape[-1] - width + 1
    parts = []
    offset = 0
    reach = 1
    while reach <= width:
        if width & reach:
            parts.append(series[..., offset : offset + count])
            offset += reach
        if 2 * reach <= width:
            series = series[..., :-reach] + series[..., reach:]
        reach *= 2
    return sum(parts[1:], parts[0])


class Remembered(Generic[Kept]):
    """A costly function of a batch of points, which is asked about each point once.

    It gives an array or a tuple of arrays. Past `most` points, what it gave is forgotten.
    """

    def __init__(self, function: Callable[..., Kept], most: float = np.inf) -> None:
        self._function = function
        self._most = most
        self._known: dict[bytes, Any] = {}
        self._structure: Any = None

    def __call__(self, points: Array, *details: Array) -> Kept:
        """`details` are further arguments, with an entry for each point."""
        if len(self._known) > self._most:
            self._known = {}
        keys = [point.tobytes() for point in points]
        new = [k for k, key in enumerate(keys) if key not in self._known]
        if new or not keys:
            found = self._function(*(part[new] for part in (points, *details)))
            leaves, self._structure = jax.tree.flatten(found)
            self._known.update(zip((keys[k] for k in new), zip(*leaves, strict=True), strict=True))
            if len(new) == len(keys):
                return found
        kept = [self._known[key] for key in keys]
        return self._structure.unflatten(map(np.array, zip(*kept, strict=True)))
