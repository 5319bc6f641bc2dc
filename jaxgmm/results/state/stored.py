"""A result's fields as a plain state, with pandas' objects as NumPy arrays and plain values.

A `Stored` result pickles as a dict with a version and an entry for each field. pandas would pickle
its own internals. Those change between its releases, and hold Arrow's arrays wherever pyarrow is
installed, so its pickles may not open on a co-author's machine. `packed` takes them apart instead.
"""

import dataclasses
from collections.abc import Callable
from datetime import timezone
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from jaxgmm.core.backend import eager
from jaxgmm.frames.columns import ordinary
from jaxgmm.results.state.migration import VERSION, upgraded

_KIND = "pandas object"  # the key that marks one, under which its kind stands
_MASKED = pd.arrays.IntegerArray | pd.arrays.BooleanArray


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


# pandas' objects


def packed(value: Any) -> Any:
    """With plain values for every frame, series and index, in dicts, lists and tuples too."""
    if isinstance(value, pd.DataFrame):
        columns = [_pack_values(column) for _, column in value.items()]
        axes = {"index": packed(value.index), "columns": packed(value.columns)}
        return {_KIND: "frame", "values": columns, **axes}
    if isinstance(value, pd.Series):
        labels = {"index": packed(value.index), "name": value.name}
        return {_KIND: "series", "values": _pack_values(value), **labels}
    if isinstance(value, pd.MultiIndex):
        parts = {"levels": packed(list(value.levels)), "codes": list(map(np.array, value.codes))}
        return {_KIND: "levels", "names": list(value.names), **parts}
    if isinstance(value, pd.RangeIndex):
        return {_KIND: "range", "range": (value.start, value.stop, value.step), "name": value.name}
    if isinstance(value, pd.Index):
        return {_KIND: "index", "values": _pack_values(pd.Series(value)), "name": value.name}
    return _within(value, packed)


def unpacked(value: Any) -> Any:
    kind = value.get(_KIND) if type(value) is dict else None
    if kind == "frame":
        columns = dict(enumerate(map(_unpack_values, value["values"])))
        index = unpacked(value["index"])
        frame = pd.DataFrame(columns, pd.RangeIndex(len(index))).set_axis(index)
        return frame.set_axis(unpacked(value["columns"]), axis=1)
    if kind == "series":
        series = _unpack_values(value["values"]).set_axis(unpacked(value["index"]))
        series.name = value["name"]
        return series
    if kind == "levels":
        return pd.MultiIndex(unpacked(value["levels"]), value["codes"], names=value["names"])
    if kind == "range":
        return pd.RangeIndex(*value["range"], name=value["name"])
    if kind == "index":
        series = _unpack_values(value["values"])
        return pd.Index(series, dtype=series.dtype, tupleize_cols=False).rename(value["name"])
    return _within(value, unpacked)


def _within(value: Any, convert: Any) -> Any:
    """Any other container may be the user's own, and stays as it is."""
    if type(value) is dict:
        return {key: convert(entry) for key, entry in value.items()}
    if type(value) in (list, tuple):
        return type(value)(map(convert, value))
    return value


def _pack_values(series: pd.Series) -> dict[str, Any]:
    series = ordinary(series)
    dtype = series.dtype
    if isinstance(dtype, np.dtype):
        return {"array": series.to_numpy()}
    if isinstance(dtype, pd.CategoricalDtype):
        levels = {"categories": packed(dtype.categories), "ordered": bool(dtype.ordered)}
        return {"codes": series.cat.codes.to_numpy(), **levels}
    if isinstance(dtype, pd.DatetimeTZDtype):
        return {"utc": series.dt.tz_convert(None).to_numpy(), "zone": _plain_zone(dtype.tz)}
    if isinstance(dtype, pd.PeriodDtype):
        return {"ordinals": series.array.asi8, "dtype": dtype.name}
    if isinstance(dtype, pd.IntervalDtype):
        ends = [packed(end) for end in (series.array.left, series.array.right)]
        return {"ends": ends, "closed": dtype.closed}
    if isinstance(series.array, _MASKED):
        filled = series.to_numpy(dtype.numpy_dtype, na_value=0)
        return {"filled": filled, "missing": series.isna().to_numpy()}
    return {"objects": np.where(series.isna(), np.nan, series.to_numpy(object))}  # text, mostly


def _unpack_values(state: dict[str, Any]) -> pd.Series:
    if "array" in state:
        return pd.Series(state["array"], dtype=state["array"].dtype)
    if "codes" in state:
        levels = unpacked(state["categories"])
        return pd.Series(pd.Categorical.from_codes(state["codes"], levels, state["ordered"]))
    if "utc" in state:
        return pd.Series(state["utc"]).dt.tz_localize("UTC").dt.tz_convert(state["zone"])
    if "ordinals" in state:
        dtype = pd.api.types.pandas_dtype(state["dtype"])
        return pd.Series(pd.arrays.PeriodArray(state["ordinals"], dtype=dtype))
    if "ends" in state:
        ends = unpacked(state["ends"])
        return pd.Series(pd.arrays.IntervalArray.from_arrays(*ends, state["closed"]))
    if "filled" in state:
        return pd.Series(pd.array(state["filled"])).mask(state["missing"])
    return pd.Series(state["objects"]).infer_objects()


def _plain_zone(zone: Any) -> Any:
    """A zone of pytz's, which pandas 3 does without, becomes its name."""
    if isinstance(zone, ZoneInfo | timezone):
        return zone
    return getattr(zone, "zone", None) or zone
