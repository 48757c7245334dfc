"""Whatever the user hands over, as a `Source` and its labels."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamjl.embeddings.arrays import as_numbers, is_dask, is_sparse
from streamjl.errors import InputError, one_of, real_number, suggestion
from streamjl.files.base import Files, join
from streamjl.files.folder import Folder
from streamjl.files.locate import Options, locate_input
from streamjl.kernels.compile import Array
from streamjl.sources.base import MISSING_CHUNKS, Shape, Source, Visit
from streamjl.sources.decoding import Decoding
from streamjl.sources.dense import DenseSource, resolve_axis
from streamjl.sources.labels import Labels, find_labels, plain
from streamjl.sources.nodes import Node, read_node
from streamjl.sources.reader import DaskReader, MemoryReader, NpyReader, Reader, SlicedReader
from streamjl.sources.sparse import SparseSource

_SPARSE_PARTS = "data", "indices", "indptr"
_WHAT_IS_READ = "streamjl reads zarr (a folder, a zip or a URL) and .npy files"


@dataclass(frozen=True)
class Reading:
    """How to see the data as vectors; the fields are arguments of `sketch`."""

    array: str | None = None
    vector_axis: int | str | None = 0
    raw: bool = False
    missing_value: float | None = None
    missing_chunks: str = "warn"
    storage_options: Options = None

    def __post_init__(self) -> None:
        policy = one_of("missing_chunks", self.missing_chunks, MISSING_CHUNKS)
        object.__setattr__(self, "missing_chunks", policy)
        if self.missing_value is not None:
            real_number("missing_value", self.missing_value, -np.inf, np.inf, "[]")


class Opened(NamedTuple):
    source: Source
    labels: Labels | None = None
    root: Files | None = None
    """The store that holds the data, which the output must stay out of."""


def _is(x: Any, module: str, *classes: str) -> bool:
    """`isinstance`, for a library that need not be installed or imported."""
    found = sys.modules.get(module)
    return found is not None and isinstance(x, tuple(getattr(found, name) for name in classes))


def _is_place(data: Any) -> bool:
    return (
        isinstance(data, str | os.PathLike)
        or _is(data, "zarr.abc.store", "Store")
        or _is(data, "zarr.storage", "StorePath")
    )


def is_stream(data: Any) -> bool:
    """Whether the data is an iterable of chunks."""
    if _is_place(data) or isinstance(data, Mapping | bytes) or _is(data, "zarr", "Group"):
        return False
    if isinstance(data, list | tuple):  # nested lists of numbers are an array
        return bool(data) and len(getattr(data[0], "shape", ())) > 0
    return isinstance(data, Iterable) and not hasattr(data, "shape")


def open_source(data: Any, how: Reading) -> Opened:
    if _is_place(data):
        return _from_files(locate_input(data, how.storage_options), how)
    if _is(data, "zarr", "Array", "Group"):
        return _from_files(locate_input(data.store_path), how)
    if _is(data, "anndata", "AnnData", "Raw"):
        return _from_anndata(data, how)
    if isinstance(data, Mapping):
        if not _sparse_format(data):
            data = _member(data, how.array)
        if form := _sparse_format(data):
            parts = [SlicedReader(data[name], data.name) for name in _SPARSE_PARTS]
            return Opened(_sparse(data.name, parts, tuple(data.attrs["shape"]), form, how))
    elif how.array is not None:
        raise InputError(f"array={how.array!r} names an array in a group, and this is no group")
    if _is(data, "xarray", "DataArray"):
        return _from_xarray(data, how)
    if _is(data, "pandas", "DataFrame"):
        return _labelled(_frame_values(data), (data.index, data.columns), how)
    return _labelled(data, (), how)


def _labelled(data: Any, names: tuple[Any, ...], how: Reading) -> Opened:
    source: Source
    if is_sparse(data):
        axis = resolve_axis(how.vector_axis, as_numbers(data).shape, (), "the sparse matrix")
        source = SparseSource.in_memory(data, axis, how.missing_value)
    else:
        source = _dense(_reader(data), how)
        axis = source.axis
    return Opened(source, plain(names[axis]) if names and axis is not None else None)


def _reader(data: Any) -> Reader:
    if is_dask(data):
        return DaskReader(data)
    if isinstance(data, np.ndarray):
        return MemoryReader(data if np.ma.isMaskedArray(data) else np.asarray(data))
    if all(hasattr(data, name) for name in ("shape", "dtype", "__getitem__")) and not hasattr(
        data, "__dlpack__"
    ):
        return SlicedReader(data)
    if isinstance(data, list | tuple) or hasattr(data, "__array__"):
        return MemoryReader(as_numbers(data))
    raise InputError(
        f"cannot sketch a {type(data).__name__}. Give a path, a URL, an array (anything with "
        "shape, dtype and slicing) or an iterable of chunks"
    )


def _dense(reader: Reader, how: Reading) -> DenseSource:
    axis = resolve_axis(how.vector_axis, reader.shape, reader.dims, reader.name)
    return DenseSource(reader, axis, Decoding.of(reader, how.raw, how.missing_value))


def _sparse(
    name: str, parts: Sequence[Reader], shape: Shape, form: str, how: Reading
) -> SparseSource:
    axis = resolve_axis(how.vector_axis, shape, (), name)
    return SparseSource(name, parts, shape, int(form == "csc"), axis, how.missing_value)


def _sparse_format(data: Any) -> str | None:
    """Of a matrix in an .h5ad file."""
    kind = data.attrs.get("encoding-type") if _is(data, "h5py", "Group") else None
    return {"csr_matrix": "csr", "csc_matrix": "csc"}.get(str(kind))


def _member(group: Mapping[Any, Any], array: str | None) -> Any:
    """Of an xarray Dataset, an h5py group or a dict."""
    if array is None and getattr(group, "attrs", {}).get("encoding-type") == "anndata":
        array = "X"
    if array is not None and array in group:
        return group[array]
    shapes = {name: getattr(group[name], "shape", None) for name in group}
    arrays = [name for name, shape in shapes.items() if shape is not None]
    if array is None and len(arrays) == 1:
        return group[arrays[0]]
    listing = "".join(f"\n  {name}  {shape or ''}" for name, shape in shapes.items())
    problem = "is a group" if array is None else f"has no array {array!r}"
    raise InputError(f"the {type(group).__name__} {problem}. Name one with array=:{listing}")


def _frame_values(frame: Any) -> Array:
    """pandas would make objects of numbers that are nullable, or mixed with booleans."""
    kinds = set(frame.dtypes)
    mixed = len(kinds) > 1 or not all(isinstance(kind, np.dtype) for kind in kinds)
    if mixed and all(kind.kind in "biuf" for kind in kinds):
        return np.asarray(frame.to_numpy(np.float64, na_value=np.nan))
    return np.asarray(frame.to_numpy())


def _from_anndata(data: Any, how: Reading) -> Opened:
    layers = {f"layers/{name}": x for name, x in getattr(data, "layers", {}).items() if name}
    held = {name: x for name, x in ({"X": data.X} | layers).items() if x is not None}
    return _labelled(_member(held, how.array or "X"), (data.obs_names, data.var_names), how)


def decode_chunk(chunk: Any, name: str, how: Reading) -> Any:
    """A chunk of an iterable as a NumPy or CSR array, unpacked and masked as an array is."""
    values = as_numbers(_frame_values(chunk) if _is(chunk, "pandas", "DataFrame") else chunk, name)
    attrs = getattr(chunk, "attrs", None)
    if not attrs and how.missing_value is None:
        return values
    stored = values.data if is_sparse(values) else values
    reader = MemoryReader(stored, name)
    reader.attrs = dict(attrs or {})
    decoded = Decoding.of(reader, how.raw, how.missing_value).apply(stored, Visit()).copy()
    if is_sparse(values):
        return type(values)((decoded, values.indices, values.indptr), shape=values.shape)
    return decoded


def _from_xarray(data: Any, how: Reading) -> Opened:
    # A variable that is not in memory stays lazy: slicing it reads only the slice.
    reader = DaskReader(data.data) if data.chunks else SlicedReader(data.variable, "the DataArray")
    preferred = data.encoding.get("preferred_chunks", {})
    if not data.chunks and all(dim in preferred for dim in data.dims):
        reader.chunks = tuple(int(np.max(preferred[dim])) for dim in data.dims)
    reader.dims, reader.attrs = data.dims, dict(data.attrs)
    source = _dense(reader, how)
    dim = None if source.axis is None else data.dims[source.axis]
    return Opened(source, plain(data.indexes.get(dim, data[dim])) if dim in data.coords else None)


def is_npy(files: Files) -> bool:
    return os.path.isfile(files.address) and bytes(_head(files.address)) == b"\x93NUMPY"


def _head(path: str) -> Any:
    return Folder(os.path.dirname(path)).read(os.path.basename(path), (0, 6))


def open_node(files: Files) -> Node:
    """The array or group in `files`, or an error that says what is there instead."""
    if (node := read_node(files)) is not None:
        return node
    path, name = files.address, files.name
    implicit = Node(files, "zarr.json", {}, {})  # early v3 left out a group's own metadata
    if path.endswith(".zarr") and next(implicit.arrays(), None):
        return implicit
    if isinstance(files, Folder) and os.path.isfile(path):
        kind = f"{os.path.splitext(path)[1]} file".strip()
        if bytes(_head(path)).startswith(b"\x89HDF"):
            raise InputError(
                f"{name} is an HDF5 file. In Python, pass h5py.File(path) to sj.sketch"
            )
        broken = " that is damaged or cut short" if kind == ".zip file" else ""
        raise InputError(f"{name} is a {kind}{broken}; {_WHAT_IS_READ}")
    if isinstance(files, Folder) and not os.path.exists(path):
        near = suggestion(os.path.basename(path), Folder(os.path.dirname(path)).names())
        raise InputError(f"{name} does not exist.{near}")
    names = [] if path.startswith("http") else sorted(files.names())
    found = f"holds {', '.join(names[:5])}{', …' * (len(names) > 5)}, but" if names else "has"
    empty = "is an empty folder" if isinstance(files, Folder) and not names else None
    raise InputError(f"{name} {empty or f'{found} no zarr metadata'}; {_WHAT_IS_READ}")


def _from_files(files: Files, how: Reading) -> Opened:
    from streamjl.sources.zarr_reader import ZarrReader

    if is_npy(files):
        if how.array is not None:
            raise InputError(f"{files.name} is one array, so it has no {how.array!r} inside")
        return Opened(_dense(NpyReader(files.address, files.name), how), None, files)
    root = open_node(files)
    path, node = root.choose(how.array)
    while isinstance(root.files, Folder):  # labels may lie above the path that was given
        parent, name = os.path.split(root.files.address)
        above = read_node(Folder(parent)) if name else None
        if above is None or above.is_array:
            break
        root, path = above, join(name, path)

    source: DenseSource | SparseSource
    if node.sparse_format:
        parts = [ZarrReader(open_node(node.files.child(name))) for name in _SPARSE_PARTS]
        source = _sparse(node.files.name, parts, node.shape, node.sparse_format, how)
    else:
        reader = ZarrReader(node)
        source = _dense(reader, how)
        if how.missing_chunks != "fill" and not reader.has_chunks:
            raise no_chunks(source)
    return Opened(source, find_labels(root, path, node, source.axis), files)


def no_chunks(source: Source) -> InputError:
    return InputError(
        f"no chunk of {source.name} was found: the copy may be incomplete, or its keys may not "
        "match its metadata. If it truly holds only its fill value, use missing_chunks='fill' "
        "(--missing-chunks fill)"
    )
