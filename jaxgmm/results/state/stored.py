"""A result's fields as a plain state."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from jaxgmm.core.backend import eager
from jaxgmm.results.state.migration import VERSION, upgraded
from jaxgmm.results.state.portable import packed, unpacked


class Codec(NamedTuple):
    """For a field whose value is not plain."""

    dump: Callable[[Any], Any]
    load: Callable[[Any], Any]


def stored_by(codec: Codec) -> Any:
    return dataclasses.field(metadata={"codec": codec})


class Stored:
    """For a dataclass. The state has an entry for each field, named without its underscore.

    So adding, renaming or reshaping a field changes the format, and needs a step in `migration`.
    """

    @eager
    def __getstate__(self) -> dict[str, Any]:
        state = {"version": VERSION}
        for name, codec in self._codecs().items():
            value = getattr(self, name)
            is_plain = codec is None or value is None
            state[name.lstrip("_")] = value if is_plain else codec.dump(value)
        return packed(state)

    @eager
    def __setstate__(self, state: dict[str, Any]) -> None:
        state = unpacked(upgraded(type(self).__name__, state))
        for name, codec in self._codecs().items():
            value = state[name.lstrip("_")]
            is_plain = codec is None or value is None
            vars(self)[name] = value if is_plain else codec.load(value)

    def _codecs(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)  # type: ignore[arg-type]
        return {field.name: field.metadata.get("codec") for field in fields}
