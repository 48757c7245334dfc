"""N-dimensional arrays in their own axes: the interface, and whatever can simply be sliced."""

import hashlib
import math
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from streamjl.embeddings.arrays import as_numbers, check_chunks, is_dask, result_dtype
from streamjl.errors import InputError, RunError
from streamjl.files.base import reason, retry
from streamjl.files.folder import stamp
from streamjl.kernels.compile import Array
from streamjl.sources.base import Box, Shape, Visit, box_shape, boxes_of_range
from streamjl.units import KIB, ceil_div


class Reader(ABC):
    name: str
    shape: Shape
    chunks: Shape
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any] = {}
    dims: tuple[str | None, ...] = ()
    fill: Any = None
    fill_marks_missing = False
    portable = False
    ranged = False
    """Whether `pick` reads less than whole chunks."""

    @abstractmethod
    def read(self, box: Box, visit: Visit) -> Array:
        """The box, valid until the visit reads again."""

    def pick(self, points: tuple[Array, ...], visit: Visit) -> Array:
        """The entries at some points, reading only the chunks that hold one."""
        out = np.empty(points[0].size, self.dtype)
        for index, members in self._by_chunk(points):
            box = self.chunk_box(index)
            inside = tuple(p[members] - part.start for p, part in zip(points, box, strict=True))
            out[members] = self.read(box, visit)[inside]
        return out

    def identity(self) -> dict[str, Any] | None:
        return None

    def stamps(self, boxes: Iterable[Box]) -> list[Any]:
        return []

    def check_reachable(self) -> None:  # noqa: B027
        pass

    @property
    def grid(self) -> Shape:
        return tuple(map(ceil_div, self.shape, self.chunks))

    def chunk_box(self, index: Shape) -> Box:
        sides = zip(index, self.chunks, self.shape, strict=True)
        return tuple(slice(i * size, min((i + 1) * size, end)) for i, size, end in sides)

    def _chunk_numbers(self, points: tuple[Array, ...]) -> Any:
        indices = tuple(p // size for p, size in zip(points, self.chunks, strict=True))
        return np.ravel_multi_index(indices, self.grid)

    def _chunk_indices(self, numbers: Array) -> list[Shape]:
        return list(zip(*(i.tolist() for i in np.unravel_index(numbers, self.grid)), strict=True))

    def _by_chunk(self, points: tuple[Array, ...]) -> Iterator[tuple[Shape, Array]]:
        numbers = self._chunk_numbers(points)
        order = np.argsort(numbers, kind="stable")
        distinct, starts = np.unique(numbers[order], return_index=True)
        return zip(self._chunk_indices(distinct), np.split(order, starts[1:]), strict=True)


def contiguous_chunks(shape: Shape, itemsize: int, fortran: bool = False) -> Shape:
    """Small chunks that follow the memory of an array that has none."""
    room, chunks = 16 * KIB // itemsize, []
    for size in shape if fortran else reversed(shape):
        chunks.append(max(min(size, room), 1))
        room //= chunks[-1]
    return tuple(chunks if fortran else reversed(chunks))


def digest(*arrays: Array) -> str:
    """Of the contents, taken in pieces so that nothing large is copied."""
    state = hashlib.sha1(usedforsecurity=False)
    for array in arrays:
        for start in range(0, array.size, 2**20):
            for box in boxes_of_range(start, min(start + 2**20, array.size), array.shape):
                state.update(np.ascontiguousarray(array[box]).data)
    return state.hexdigest()


class SlicedReader(Reader):
    """h5py, dask, and anything else with `shape`, `dtype` and slicing."""

    def __init__(self, array: Any, name: str | None = None) -> None:
        self.array, self.name = array, name or f"the {type(array).__name__}"
        if is_dask(array):
            check_chunks(array)
        self.shape = tuple(map(int, array.shape))
        result_dtype(array.dtype, self.name)
        self.dtype = np.dtype(array.dtype)
        attrs = getattr(array, "attrs", None)
        self.attrs = attrs if isinstance(attrs, Mapping) else {}
        chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
        if isinstance(chunks, tuple) and all(isinstance(size, int) for size in chunks):
            self.chunks = tuple(max(size, 1) for size in chunks)
        else:
            self.chunks = contiguous_chunks(self.shape, self.dtype.itemsize)

    def _slice(self, box: Box) -> Any:
        return self.array[box]

    def read(self, box: Box, visit: Visit) -> Array:
        def describe(error: Exception) -> str:
            where = ", ".join(f"{part.start}:{part.stop}" for part in box)
            return f"cannot read [{where}] of {self.name}: {reason(error)}"

        def load() -> Any:
            found = self._slice(box)
            found = found.toarray() if hasattr(found, "toarray") else found
            return found.todense() if hasattr(found, "todense") else np.asanyarray(found)

        values: Array = as_numbers(retry(load, describe), self.name)
        if values.shape != box_shape(box):
            raise InputError(
                f"{self.name} gave shape {values.shape} for a slice of {box_shape(box)}"
            )
        visit.tally.bytes_read += values.size * self.dtype.itemsize
        return values

    def identity(self) -> dict[str, Any] | None:
        file = getattr(self.array, "file", None)  # h5py
        if getattr(file, "mode", None) != "r" or getattr(self.array, "is_virtual", True):
            return None
        path = os.path.realpath(self.array.file.filename)
        return {"address": f"{path}:{self.array.name}", "digest": str(stamp(path))}


class DaskReader(SlicedReader):
    """Each task computes its own slice, unless the array's chunks already live on a cluster."""

    def __init__(self, array: Any) -> None:
        super().__init__(array, "the dask array")
        self._remote = any(type(v).__name__ == "Future" for v in _first_values(array))
        self.portable = not self._remote

    def _slice(self, box: Box) -> Any:
        return self.array[box].compute(scheduler=None if self._remote else "synchronous")


def _first_values(array: Any) -> Iterator[Any]:
    for layer in array.dask.layers.values():
        if layer.is_materialized() and len(layer):
            yield next(iter(layer.values()))


class MemoryReader(SlicedReader):
    """A NumPy array, whose slices cost nothing."""

    ranged = True

    def __init__(self, array: Array, name: str = "the array") -> None:
        super().__init__(array, name)
        self.chunks = contiguous_chunks(self.shape, array.itemsize, np.isfortran(array))

    def pick(self, points: tuple[Array, ...], visit: Visit) -> Array:
        visit.tally.bytes_read += points[0].size * self.dtype.itemsize
        values: Array = as_numbers(self.array[points])
        return values

    def identity(self) -> dict[str, Any] | None:
        mask = np.ma.getmask(self.array)
        masks = [] if mask is np.ma.nomask else [np.asarray(mask)]
        return {"address": "memory", "digest": digest(np.asarray(self.array), *masks)}


class NpyReader(Reader):
    """A `.npy` file. It is mapped afresh for each box, so that its pages do not pile up."""

    portable = ranged = True

    def __init__(self, path: str, name: str) -> None:
        self.path, self.name, self._stamp = path, name, stamp(path)
        try:
            array = np.load(path, mmap_mode="r", allow_pickle=False)
        except (ValueError, EOFError) as error:
            kind = "has dtype object" if "object" in str(error) else "is damaged or cut short"
            raise InputError(f"{name} {kind}, so it cannot be read ({error})") from None
        result_dtype(array.dtype, name)
        self.shape, self.dtype = array.shape, array.dtype
        self.chunks = contiguous_chunks(self.shape, array.itemsize, np.isfortran(array))
        self._layout = array.offset, self.shape, "F" if np.isfortran(array) else "C"

    def _take(self, where: Any, visit: Visit) -> Array:
        self.check_reachable()
        values = np.asarray(np.memmap(self.path, self.dtype, "r", *self._layout)[where])  # type: ignore[call-overload]
        visit.tally.bytes_read += math.prod(values.shape) * self.dtype.itemsize
        return values

    def read(self, box: Box, visit: Visit) -> Array:
        return self._take(box, visit)

    def pick(self, points: tuple[Array, ...], visit: Visit) -> Array:
        return self._take(points, visit)

    def identity(self) -> dict[str, Any]:
        return {"address": self.path, "digest": str(self._stamp)}

    def check_reachable(self) -> None:
        if stamp(self.path) != self._stamp:
            raise RunError(f"{self.path} is not there, or has changed since it was opened")
