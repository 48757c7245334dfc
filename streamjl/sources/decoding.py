"""Packed and masked values, by the CF conventions as xarray reads them."""

import base64
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamjl.embeddings.arrays import result_dtype
from streamjl.errors import InputError
from streamjl.kernels.compile import Array
from streamjl.sources.base import Visit
from streamjl.sources.reader import Reader


@dataclass(frozen=True)
class Decoding:
    """value = stored · scale + shift, or NaN where stored is among `missing`."""

    dtype: np.dtype[Any]
    scale: float = 1.0
    shift: float = 0.0
    missing: tuple[Any, ...] = ()
    unsigned: bool = False
    suspect: Any = None

    @classmethod
    def of(cls, reader: Reader, raw: bool, missing_value: float | None) -> "Decoding":
        attrs = {} if raw else reader.attrs
        markers = [] if missing_value is None else [_number(reader, "missing_value", missing_value)]
        for name in "missing_value", "_FillValue":
            given = np.ravel(np.asarray(attrs.get(name, []), object))
            markers += [_number(reader, name, value) for value in given if value is not None]
        # xarray keeps the marker in a v2 array's fill value. But 0 is everyone's default there.
        fill = None if raw else reader.fill
        if reader.fill_marks_missing and fill and reader.dtype.kind != "b":
            markers.append(fill)
        missing = tuple({v for m in markers if (v := _as_stored(m, reader.dtype)) is not None})
        undeclared = fill is not None and fill not in missing
        suspect = fill if undeclared and _looks_like_a_marker(fill, reader.dtype) else None

        dtype, packing = result_dtype(reader.dtype), [1.0, 0.0]
        for k, name in enumerate(("scale_factor", "add_offset")):
            if attrs.get(name) is not None:
                packing[k] = _number(reader, name, attrs[name])
                single = np.asarray(attrs[name]).dtype == np.float32
                dtype = np.result_type(dtype, np.float32 if single else np.float64)
        unsigned = reader.dtype.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"
        return cls(dtype, packing[0], packing[1], missing, unsigned, suspect)

    @property
    def changes_values(self) -> bool:
        return bool(self.missing or self.unsigned or self.scale != 1 or self.shift)

    def describe(self) -> dict[str, Any]:
        missing = sorted(map(str, self.missing))
        return {
            "scale": self.scale,
            "shift": self.shift,
            "missing": missing,
            "unsigned": self.unsigned,
        }

    def apply(self, stored: Array, visit: Visit) -> Array:
        """The values, with a contiguous last axis; `stored` itself if nothing has to change."""
        if self.suspect is not None:
            visit.tally.suspect_entries += int(np.count_nonzero(stored == self.suspect))
        contiguous = stored.strides[-1] == stored.itemsize
        if stored.dtype == self.dtype and contiguous and not self.changes_values:
            return stored
        values = visit.buffer("values", stored.shape, self.dtype)
        as_read = stored.view(stored.dtype.str.replace("i", "u")) if self.unsigned else stored
        np.copyto(values, as_read, casting="unsafe")
        if self.scale != 1:
            values *= self.scale
        if self.shift:
            values += self.shift
        for marker in self.missing:
            values[stored == marker] = np.nan
        return values


def _number(reader: Reader, name: str, value: Any) -> Any:
    try:
        if isinstance(value, str) and value.endswith("="):  # as xarray writes a float in v3
            return struct.unpack("<d", base64.b64decode(value))[0]
        value = np.asarray(value).item()
        return value if isinstance(value, int) else float(value)
    except (TypeError, ValueError, struct.error):
        raise InputError(
            f"{name} of {reader.name} is {value!r}, not a number. Use raw=True (--raw) to read "
            "the values as they are stored"
        ) from None


def _as_stored(marker: Any, dtype: np.dtype[Any]) -> Any:
    """The marker in the array's own type, or None if no entry can equal it."""
    with np.errstate(all="ignore"):
        stored = np.asarray(marker).astype(dtype)[()]
    return stored if (np.isfinite(stored) if dtype.kind == "f" else stored == marker) else None


def _looks_like_a_marker(fill: Any, dtype: np.dtype[Any]) -> bool:
    if dtype.kind == "b":
        return False
    if dtype.kind in "iu" and dtype.itemsize > 1:
        limits = np.iinfo(dtype)
        if fill and int(fill) in (limits.min, limits.min + 1, limits.max):
            return True
    return bool(
        np.isfinite(fill) and (abs(float(fill)) >= 1e15 or float(fill) in (-999, -9999, -99999))
    )
