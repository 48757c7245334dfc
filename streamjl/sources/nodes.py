"""The arrays and groups of a zarr store, from their metadata alone."""

import functools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from streamjl.errors import InputError, RunError, suggestion
from streamjl.files.base import Files, join, reason

if TYPE_CHECKING:
    import zarr

_PACKAGES = {"pcodec": "pcodec", "zfpy": "zfpy", "zfp": "zfpy", "msgpack2": "msgpack"}
_LISTED = 25


@dataclass(frozen=True)
class Node:
    files: Files
    key: str
    """The name of the metadata file."""
    metadata: dict[str, Any]
    attrs: dict[str, Any]

    @property
    def is_array(self) -> bool:
        return self.key == ".zarray" or self.metadata.get("node_type") == "array"

    @property
    def sparse_format(self) -> str | None:
        """ "csr" or "csc", for a group that holds an AnnData matrix."""
        kind = str(self.attrs.get("encoding-type") or self.attrs.get("h5sparse_format"))[:3]
        return kind if kind in ("csr", "csc") and not self.is_array else None

    @property
    def shape(self) -> tuple[int, ...]:
        held = self.attrs.get("shape") or self.attrs.get("h5sparse_shape") or ()
        return tuple(self.metadata.get("shape", ()) if self.is_array else held)

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape that one file holds."""
        grid = self.metadata.get("chunk_grid", {}).get("configuration", {})
        return tuple(grid.get("chunk_shape") or self.metadata.get("chunks") or ())

    @property
    def dims(self) -> tuple[str | None, ...]:
        names = self.metadata.get("dimension_names") or self.attrs.get("_ARRAY_DIMENSIONS") or ()
        return tuple(names) if len(names) == len(self.shape) else ()

    @property
    def dtype_name(self) -> str:
        if self.sparse_format:
            return f"sparse {self.sparse_format}"
        kind = self.metadata.get("data_type") or self.metadata.get("dtype")
        if isinstance(kind, str) and re.fullmatch(r"[<>|][biufcO]\d*", kind):
            import numpy as np

            return np.dtype(kind).name
        return str(kind.get("name") if isinstance(kind, dict) else kind)

    def child(self, path: str) -> "Node | None":
        return read_node(self.files.child(path))

    def _member_names(self) -> list[str]:
        """From a listing; a web server has none to trust, so there consolidated metadata serves."""
        if not self.files.address.startswith(("http://", "https://")):
            return sorted(self.files.names())
        held = self.metadata.get("consolidated_metadata") or self.files.read_json(".zmetadata")
        try:
            keys = held["metadata"] if held else list(self.files.names())
        except RunError:
            keys = []
        return sorted({key.rstrip("/").partition("/")[0] for key in keys})

    def arrays(self, prefix: str = "") -> Iterator[tuple[str, "Node"]]:
        """Every dense or sparse array below a group, with its path."""
        for name in self._member_names():
            member = None if name == self.key or name.startswith(".") else self.child(name)
            if member and (member.is_array or member.sparse_format):
                yield join(prefix, name), member
            elif member:
                yield from member.arrays(join(prefix, name))

    @property
    def is_anndata(self) -> bool:
        if self.attrs.get("encoding-type") == "anndata":
            return True
        return not self.is_array and bool(
            self.child("X") and (self.child("obs") or self.child("var"))
        )

    def choose(self, array: str | None) -> tuple[str, "Node"]:
        """The array that is named; else this one, an AnnData's X, or the only data array."""
        path = "" if array is None else str(array).strip("/")
        if self.is_array or self.sparse_format:
            if path:
                raise InputError(f"{self.files.name} is one array, so it has no {array!r} inside")
            return "", self
        if array is None and self.is_anndata:
            path = "X"
        if path and (found := self.child(path)):
            inner, found = found.choose(None)
            return join(path, inner), found
        arrays = dict(self.arrays())
        data = [name for name in arrays if name not in _coordinates(arrays)]
        if not path and len(data) == 1:
            return data[0], arrays[data[0]]
        lines = [f"\n  {name}  {node.shape}  {node.dtype_name}" for name, node in arrays.items()]
        if len(lines) > _LISTED:
            lines[_LISTED:] = [f"\n  and {len(lines) - _LISTED} more; `streamjl info` lists all"]
        problem = f"has no array {path!r}.{suggestion(path, arrays)}" if path else "is a group."
        choice = "Name one with array= (--array):" if lines else "No array was found in it."
        raise InputError(f"{self.files.name} {problem} {choice}{''.join(lines)}")

    @functools.cached_property
    def codec_names(self) -> list[str]:
        def names(value: Any) -> Iterator[str]:
            if isinstance(value, dict):
                yield from (str(value[key]) for key in ("id", "name") if key in value)
            if isinstance(value, dict | list):
                for item in value.values() if isinstance(value, dict) else value:
                    yield from names(item)

        found = names([self.metadata.get(key) for key in ("compressor", "filters", "codecs")])
        return [name.removeprefix("numcodecs.") for name in found]

    def open_array(self) -> "zarr.Array[Any]":
        """As zarr-python sees it. Nothing is read, and a pickled array is refused."""
        if "pickle" in self.codec_names:
            raise InputError(
                f"{self.files.name} (dtype {self.dtype_name}) is pickled, and nothing is ever "
                "unpickled. Store it as plain numbers"
            )
        try:
            return array_from(self.files.zarr_path(), self.metadata)
        except Exception as error:
            raise self.unreadable(error) from None

    def unreadable(self, error: Exception) -> InputError:
        name = self.files.name
        for codec in self.codec_names:
            if codec in str(error) and (codec in _PACKAGES or codec.startswith("imagecodecs")):
                package = _PACKAGES.get(codec, "imagecodecs")
                return InputError(f"{name} uses the codec {codec}: pip install {package}")
        return InputError(f"zarr cannot read {name}, of dtype {self.dtype_name}: {reason(error)}")


def array_from(path: Any, metadata: dict[str, Any]) -> "zarr.Array[Any]":
    import zarr

    if "numcodecs." not in str(metadata.get("codecs")):
        return zarr.Array.from_dict(path, dict(metadata))
    with warnings.catch_warnings():  # that a codec is outside the specification is no news here
        warnings.simplefilter("ignore")
        return zarr.Array.from_dict(path, dict(metadata))


def read_node(files: Files) -> Node | None:
    if (metadata := files.read_json("zarr.json")) is not None:
        return Node(files, "zarr.json", metadata, metadata.get("attributes") or {})
    for key in ".zarray", ".zgroup":
        if (metadata := files.read_json(key)) is not None:
            return Node(files, key, metadata, files.read_json(".zattrs") or {})
    return None


def _coordinates(arrays: dict[str, Node]) -> set[str]:
    """The arrays that only describe others, by the CF conventions."""
    found = {path for path, node in arrays.items() if node.dims == (path.rpartition("/")[2],)}
    for path, node in arrays.items():
        for key in "coordinates", "bounds", "grid_mapping":
            names = str(node.attrs.get(key, "")).split()
            found.update(join(path.rpartition("/")[0], name) for name in names)
    return found
