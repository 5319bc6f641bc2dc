"""Frozen records that can pass through jit as arguments."""

from dataclasses import dataclass, field
from typing import Any, TypeVar, dataclass_transform

import jax

Record = TypeVar("Record")


def static(**options: Any) -> Any:
    """A field that is part of the compiled program, and not one of its arguments."""
    return field(metadata={"static": True}, **options)


@dataclass_transform(kw_only_default=True, frozen_default=True, field_specifiers=(static,))
def pytree(cls: type[Record]) -> type[Record]:
    """A frozen dataclass with keyword fields, which JAX can take apart."""
    return jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False, kw_only=True)(cls))
