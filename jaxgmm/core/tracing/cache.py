"""Finding the compiled code of a function again, when it is traced anew.

No key made from a function's source and globals can see all that the function reads. Its jaxpr has
it all, but for the rules of custom derivatives, which are traced here, and for callbacks, which run
afresh at each call. So a `Key` is a hash of the jaxpr, and `Recent` keeps what was built for the
last few keys. A jaxpr that is kept holds its own copies of the user's arrays.
"""

import copy
import hashlib
import re
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from enum import Enum
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal

from jaxgmm.core.backend import Array, is_traced
from jaxgmm.core.tracing.jaxprs import (
    JAX_FOLDER,
    are_identical,
    constants_of,
    inner_jaxprs,
    once_per_jaxpr,
    opened,
    with_inner_jaxprs,
    with_parts,
)

Entry = TypeVar("Entry")

_DERIVATIVE_ORDERS = 4  # two in a search, and two more if the user differentiates its result
_RULE_PARAMS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}  # traced only when needed
_PLAIN_TYPES = (type(None), bool, int, float, complex, str, bytes, slice, range, Enum, np.dtype)
# The rules of JAX's special functions take no function of the user's, and are slow to trace.
_FIXED_RULES = re.compile(r"_src.(scipy.special|nn.functions|lax.other|lax.erf|numpy.\w+)\.py")
_ADDRESS = re.compile(r"0x[0-9a-f]+")


class Recent(Generic[Entry]):
    def __init__(self, size: int) -> None:
        self._size = size
        self._entries: OrderedDict[Hashable, Entry] = OrderedDict()
        self._lock = threading.RLock()

    def get(self, key: Hashable, build: Callable[[], Entry]) -> Entry:
        """The entry for a key. Of several threads that find none, only one builds it."""
        with self._lock:
            if key not in self._entries:
                self._entries[key] = build()
            self._entries.move_to_end(key)
            while len(self._entries) > self._size:
                self._entries.popitem(last=False)
            return self._entries[key]


# The arrays that a jaxpr holds


@once_per_jaxpr
def captured_arrays(jaxpr: Any) -> tuple[Array, ...]:
    """The arrays that a jaxpr holds, at any depth."""
    found = list(constants_of(jaxpr))
    for equation in opened(jaxpr).eqns:
        literals = (operand.val for operand in equation.invars if isinstance(operand, Literal))
        found.extend(value for value in literals if getattr(value, "ndim", 0))
        for inner in inner_jaxprs(equation):
            found.extend(captured_arrays(inner))
    return tuple(found)


def is_on_host(value: Any) -> bool:
    """Whether a constant is a NumPy array, which its owner can change in place."""
    return hasattr(value, "__array__") and not isinstance(value, jax.Array | jax.Ref | np.generic)


def plain(const: Any) -> Array:
    """A constant as an argument for a compiled program. JAX wraps NumPy's arrays as it traces.

    One that the user has placed on a device is freed from it, as a program may run on others.
    """
    if is_on_host(const):
        return np.asarray(const)
    is_placed = isinstance(const, jax.Array) and not is_traced(const) and const.committed
    if not is_placed or jax.local_device_count() == 1:
        return const
    if isinstance(const.dtype, np.dtype):
        return np.asarray(const)
    with jax.ensure_compile_time_eval():  # a random key
        words: Any = np.asarray(jax.random.key_data(const))
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(const))


def with_own_arrays(jaxpr: Any) -> Any:
    """A jaxpr that holds copies of the user's NumPy arrays, at any depth.

    A later change by the user then cannot reach a model. And a jaxpr that held on to the arrays
    themselves would pin them at 64 bits in the user's own JAX code.
    """
    changed = _with_copies(jaxpr)
    return jaxpr if changed is None else changed


@once_per_jaxpr
def _with_copies(jaxpr: Any) -> Any:
    """None if there is nothing to copy."""
    inside = opened(jaxpr)
    consts = [copy.deepcopy(const) if is_on_host(const) else const for const in constants_of(jaxpr)]
    eqns = []
    for given in inside.eqns:
        equation = with_inner_jaxprs(given, with_own_arrays)
        operands = [_own_operand(operand) for operand in equation.invars]
        is_same = are_identical(operands, equation.invars)
        eqns.append(equation if is_same else equation.replace(invars=operands))
    outvars = [_own_operand(variable) for variable in inside.outvars]
    before = [*constants_of(jaxpr), *inside.eqns, *inside.outvars]
    if are_identical([*consts, *eqns, *outvars], before):
        return None
    return with_parts(jaxpr, consts=consts, eqns=eqns, outvars=outvars)


def _own_operand(operand: Any) -> Any:
    if isinstance(operand, Literal) and is_on_host(operand.val):
        return Literal(copy.deepcopy(operand.val), operand.aval)
    return operand


# Keys


class Key(NamedTuple):
    digest: bytes  # the same in every process
    objects: tuple[Hashable, ...]  # what a digest cannot tell apart, such as two callbacks
    is_complete: bool  # if not, equal keys prove nothing


def value_key(value: Any) -> Key:
    """For plain values and arrays, and containers of them."""
    writer = _Writer(evaluation_key)
    writer.value(value)
    return writer.key()


@once_per_jaxpr
def evaluation_key(jaxpr: Any) -> Key:
    """For a jaxpr that is only evaluated."""
    return _Writer(evaluation_key).jaxpr(jaxpr)


def derivative_key(jaxpr: Any, orders: int = _DERIVATIVE_ORDERS) -> Key:
    """For a jaxpr that is differentiated as well.

    JAX remembers each rule that is traced here, so a later change to a global cannot reach it.
    """
    if not orders:
        return evaluation_key(jaxpr)
    return _RuleWriter(orders).jaxpr(jaxpr)


class _Writer:
    """It writes down everything but the names of variables and the rules of derivatives."""

    def __init__(self, key_of_inner: Callable[[Any], Key]) -> None:
        self._key_of_inner = key_of_inner
        self._words: list[str] = []
        self._objects: list[Hashable] = []
        self._is_complete = True

    def key(self) -> Key:
        digest = hashlib.sha256("\0".join(self._words).encode()).digest()
        return Key(digest, tuple(self._objects), self._is_complete)

    def jaxpr(self, closed: Any) -> Key:
        jaxpr = opened(closed)
        numbers: dict[Any, int] = {}

        def define(variables: Any) -> None:
            self._words.append(f"define {len(variables)}")
            for variable in variables:
                numbers[variable] = len(self._words)
                self._words.append(_type_of(variable))

        def use(operands: Any) -> None:
            for operand in operands:
                if isinstance(operand, Literal):
                    self._words.append(_type_of(operand))
                    self._array(operand.val)
                else:
                    self._words.append(str(numbers[operand]))

        define(jaxpr.constvars)
        define(jaxpr.invars)
        for const in constants_of(closed):
            self._array(const)
        for equation in jaxpr.eqns:
            self._equation(equation)
            use(equation.invars)
            define(equation.outvars)
        use(jaxpr.outvars)
        self._objects.append(frozenset(equation.primitive for equation in jaxpr.eqns))
        return self.key()

    def value(self, value: Any) -> None:
        if isinstance(value, _PLAIN_TYPES):
            self._words.append(repr(value))
        elif isinstance(value, tuple | list):
            self._words.append(f"sequence {len(value)}")
            for entry in value:
                self.value(entry)
        elif isinstance(value, Mapping):
            self.value(sorted(value.items(), key=lambda item: repr(item[0])))
        elif hasattr(value, "eqns"):
            self._include(self._key_of_inner(value))
        elif isinstance(value, jax.Array | np.generic) or is_on_host(value):
            self._array(value)
        else:
            self._object(value)

    def _equation(self, equation: JaxprEqn) -> None:
        self._words.append(equation.primitive.name)
        for name, param in sorted(equation.params.items()):
            self._words.append(name)
            if name == "callback":
                self._objects.append(param if _is_hashable(param) else object())
            elif name not in _RULE_PARAMS:
                self.value(param)

    def _array(self, value: Any) -> None:
        if is_traced(value) or isinstance(value, jax.Ref):
            self._is_complete = False
            return
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        array = np.asarray(value)
        self._is_complete &= array.dtype != object
        content = hashlib.sha256(array.tobytes()).hexdigest()
        self._words.append(f"{array.dtype.str}{array.shape}{content}")

    def _object(self, value: Any) -> None:
        """Any other function may be traced later, and then read anything."""
        is_data = _is_jax_value(value) or not callable(value)
        self._words.append(_ADDRESS.sub("", repr(value)) if is_data else type(value).__name__)
        # A function at the top level of one of JAX's modules reads nothing of the user's.
        is_fixed = is_data or (
            str(getattr(value, "__module__", "")).startswith("jax.")
            and "<" not in getattr(value, "__qualname__", "<")
        )
        if is_fixed and _is_hashable(value):
            self._objects.append(value)
        else:
            self._is_complete = False

    def _include(self, key: Key) -> None:
        self._words.append(key.digest.hex())
        self._objects.append(key.objects)
        self._is_complete &= key.is_complete


class _RuleWriter(_Writer):
    """It writes the rules of custom derivatives down too, up to some order."""

    def __init__(self, orders: int) -> None:
        super().__init__(lambda inner: derivative_key(inner, orders))
        self._orders = orders

    def _equation(self, equation: JaxprEqn) -> None:
        super()._equation(equation)
        if _RULE_PARAMS.isdisjoint(equation.params):
            return
        thunk = equation.params.get("jvp_jaxpr_fun")
        source = "" if thunk is None else str(thunk.debug_info.func_src_info)
        if JAX_FOLDER in source and _FIXED_RULES.search(source):
            self.value(source)  # one of JAX's own, which is known by where it is defined
            return
        rule = _forward_rule(equation)
        if rule is None:
            self._is_complete = False
            return
        jaxpr, consts, is_zero = rule
        self._include(derivative_key(jaxpr, self._orders - 1))
        self.value([list(consts), list(is_zero)])


def _forward_rule(equation: JaxprEqn) -> tuple[Any, Any, Any] | None:
    """A custom_jvp's jaxpr, constants and zero outputs, or None if no one jaxpr is its rule."""
    params = equation.params
    if "jvp_jaxpr_fun" not in params:
        return None
    arguments = len(equation.invars) - params["num_consts"]
    if params["symbolic_zeros"] and arguments > 1:  # it may treat each pattern of zeros apart
        return None
    try:
        return params["jvp_jaxpr_fun"].call_wrapped(*[False] * arguments)
    except Exception:  # the rule is the user's; it fails again, and is reported, if it is needed
        return None


def _type_of(variable: Any) -> str:
    aval = variable.aval
    return repr([getattr(aval, name, None) for name in ("shape", "dtype", "weak_type")])


def _is_jax_value(value: Any) -> bool:
    """One of JAX's own objects that is compared by its contents."""
    if isinstance(value, jax.sharding.Mesh):  # equal ones are the same object
        return True
    kind: Any = type(value)
    return kind.__module__.startswith("jax.") and kind.__eq__ is not object.__eq__


def _is_hashable(value: Any) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True
