"""The names of the vectors: an xarray coordinate, or an AnnData's `obs` names."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from streamjl.errors import StreamJLError, warn
from streamjl.files.base import reason, retry
from streamjl.kernels.compile import Array
from streamjl.sources.nodes import Node

_NANOSECONDS = {
    "day": 86400 * 10**9,
    "hour": 3600 * 10**9,
    "minute": 60 * 10**9,
    "second": 10**9,
    "millisecond": 10**6,
    "microsecond": 10**3,
    "nanosecond": 1,
}
_SINCE = re.compile(
    r"(\w+?)s? since (\d{1,4})-(\d\d?)-(\d\d?)(?:[ T](\d\d?):(\d\d?)(?::([\d.]+))?)?"
    r" ?(?:Z|UTC|\+00:?00)?"
)

Labels = Any
"""Sliceable, and a slice is an array of text, numbers or datetime64."""


def plain(values: Any) -> Array:
    """Labels as numbers, times or text."""
    array = np.asarray(values)
    if array.dtype.kind in "iufM":
        return array.astype(array.dtype.newbyteorder("="), copy=False)
    items = list(array) if array.dtype.kind == "m" else array.tolist()
    return np.array(
        [v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in items], str
    )


class StoredLabels:
    """A 1-D zarr array, read as it is needed."""

    def __init__(self, node: Node) -> None:
        self._array, self._name = node.open_array(), node.files.name
        self._to_time = _time_decoder(node.attrs)

    def __getitem__(self, rows: slice) -> Array:
        values = np.asarray(
            retry(lambda: self._array[rows], lambda e: f"cannot read {self._name}: {reason(e)}")
        )
        if values.dtype.names:  # the table of an early AnnData, whose first column is the index
            values = values[values.dtype.names[0]]
        return (
            self._to_time(values) if self._to_time and values.dtype.kind in "iuf" else plain(values)
        )


def _time_decoder(attrs: dict[str, Any]) -> Callable[[Array], Array] | None:
    """For CF times in the usual calendar. Any other stays as its numbers."""
    match = _SINCE.fullmatch(str(attrs.get("units", "")).strip())
    calendar = attrs.get("calendar", "standard")
    if not match or match[1].lower() not in _NANOSECONDS:
        return None
    year, month, day, hour, minute = (int(part or 0) for part in match.groups()[1:6])
    if calendar != "proleptic_gregorian" and (
        calendar not in ("standard", "gregorian") or year < 1583
    ):
        return None
    step = _NANOSECONDS[match[1].lower()]
    unit, tick = ("ns", 1) if step == 1 else ("us", 1000)
    seconds = 3600 * hour + 60 * minute + float(match[7] or 0)
    origin = np.datetime64(f"{year:04}-{month:02}-{day:02}") + np.timedelta64(
        round(seconds * 1e9 / tick), unit
    )  # type: ignore[call-overload]

    def decode(values: Array) -> Array:
        ticks = values.astype(np.float64 if values.dtype.kind == "f" else np.int64) * (step // tick)
        times = origin + np.round(ticks).astype(f"m8[{unit}]")
        times[values == np.iinfo(np.int64).min] = "NaT"
        return np.asarray(times)

    return decode


def find_labels(root: Node, path: str, array: Node, axis: int | None) -> Labels | None:
    """The labels of `array`, which is at `path` in `root`."""
    if axis is None or not path:
        return None
    try:
        node = _coordinate(root, path, array, axis) or _anndata_names(root, path, axis)
        if node is None or not node.is_array or node.shape != (array.shape[axis],):
            return None
        labels = StoredLabels(node)
        labels[:1]
    except (StreamJLError, ValueError) as error:
        warn(f"the labels of the vectors are left out: {error}")
        return None
    return labels


def _coordinate(root: Node, path: str, array: Node, axis: int) -> Node | None:
    dim = array.dims[axis] if array.dims else None
    return root.child(f"{path.rpartition('/')[0]}/{dim}".lstrip("/")) if dim else None


def _anndata_names(root: Node, path: str, axis: int) -> Node | None:
    top = path.partition("/")[0]
    tables = {
        "X": ("obs", "var"),
        "layers": ("obs", "var"),
        "raw": ("obs", "raw/var") if path == "raw/X" else (),
        "obsm": ("obs",),
        "obsp": ("obs", "obs"),
        "varm": ("var",),
        "varp": ("var", "var"),
    }.get(top, ())
    table = root.child(tables[axis]) if axis < len(tables) and root.is_anndata else None
    if table is None or table.is_array:
        return table
    index = table.child(table.attrs.get("_index", "_index"))
    return index if index is None or index.is_array else index.child("values")
