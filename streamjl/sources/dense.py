"""An N-dimensional array, seen as vectors."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamjl.errors import InputError, suggestion
from streamjl.kernels.compile import Array
from streamjl.sources.base import Box, Piece, Shape, Source, Visit, runs
from streamjl.sources.decoding import Decoding
from streamjl.sources.reader import Reader


def resolve_axis(vector_axis: Any, shape: Shape, dims: tuple[Any, ...], name: str) -> int | None:
    """The axis that counts the vectors, or None if the whole array is one."""
    ndim = len(shape)
    if ndim == 0:
        raise InputError(f"{name} is a single number; a vector needs at least one axis")
    if vector_axis is None:
        return None
    if isinstance(vector_axis, str):
        if vector_axis not in dims:
            named = [str(dim) for dim in dims if dim is not None]
            known = f"its dimensions are {', '.join(named)}." if named else "give a number."
            raise InputError(
                f"{name} has no dimension {vector_axis!r}; {known}{suggestion(vector_axis, named)}"
            )
        vector_axis = dims.index(vector_axis)
    if not isinstance(vector_axis, int | np.integer) or not -ndim <= vector_axis < ndim:
        raise InputError(f"vector_axis is {vector_axis!r}, but {name} has shape {shape}")
    return int(vector_axis) % ndim if ndim > 1 else None


class DenseSource(Source):
    def __init__(self, reader: Reader, axis: int | None, decoding: Decoding) -> None:
        self.reader, self.axis, self.decoding = reader, axis, decoding
        self.name, self.portable, self.dtype = reader.name, reader.portable, decoding.dtype
        self.shape, self.chunks = self._ours(reader.shape), self._ours(reader.chunks)
        self.entry_bytes, self.suspect = reader.dtype.itemsize, decoding.suspect
        # The stored bytes and the decoded ones; then a copy to convert or to clean, with a mask.
        converts = decoding.changes_values or reader.dtype != self.dtype or bool(axis)
        self.memory_per_byte = 2 + (1.25 + converts) * self.dtype.itemsize / self.entry_bytes

    def _ours(self, sizes: Shape) -> Shape:
        k = self.axis
        return (1, *sizes) if k is None else (sizes[k], *sizes[:k], *sizes[k + 1 :])

    def _theirs(self, index: tuple[Any, ...]) -> tuple[Any, ...]:
        k = self.axis
        return index[1:] if k is None else (*index[1 : k + 1], index[0], *index[k + 1 :])

    def pieces(self, box: Box, visit: Visit) -> Iterator[Piece]:
        stored = self.reader.read(self._theirs(box), visit)
        stored = stored[None] if self.axis is None else stored
        values = self.decoding.apply(
            np.moveaxis(stored, self.axis, 0) if self.axis else stored, visit
        )
        starts, length = runs(box[1:], self.shape[1:])
        values = values.reshape(len(values), len(starts), length)
        for k, start in enumerate(starts):
            yield Piece(box[0].start, start, values[:, k])

    def take(self, rows: slice, coordinates: Array, visit: Visit) -> Array:
        """Some coordinates of some vectors."""
        where = np.unravel_index(coordinates, self.shape[1:])
        grid = np.broadcast_arrays(np.arange(rows.start, rows.stop)[:, None], *where)
        stored = self.reader.pick(tuple(axis.ravel() for axis in self._theirs(tuple(grid))), visit)
        return self.decoding.apply(stored.reshape(grid[0].shape), visit)

    def identity(self) -> dict[str, Any] | None:
        found = self.reader.identity()
        how = {"shape": list(self.reader.shape), "dtype": self.reader.dtype.str, "axis": self.axis}
        return found and found | how | {"decoding": self.decoding.describe()}

    def stamps(self, boxes: Iterable[Box]) -> list[Any]:
        return self.reader.stamps(map(self._theirs, boxes))

    def check_reachable(self) -> None:
        self.reader.check_reachable()
