"""The primitives in which NumPy and JAX differ, in spelling or in what is fast."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import TypeAlias, TypeVar

from jaxgmm.core.backend.arrays import Array, Indices

State = TypeVar("State")
Arrays = TypeVar("Arrays", bound=tuple)
Stretch: TypeAlias = Callable[[slice], Array]  # some series (..., k, n) over a range of periods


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
    def on_active_rows(
        self, compute: Callable[[Array], Arrays], active: Array, former: Arrays
    ) -> Arrays:
        """`compute(rows)` for a batch. An inactive row may keep its `former` results instead."""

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

    @abstractmethod
    def cholesky(self, matrix: Array) -> Array: ...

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
