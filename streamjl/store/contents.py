"""What a sketch holds, in memory or on disk, and how sketches are added and stacked."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streamjl.embeddings.base import Embedding, common, with_n
from streamjl.embeddings.operator import slices
from streamjl.errors import InputError, warn
from streamjl.files.base import Files
from streamjl.kernels.compile import Array
from streamjl.sources.base import Visit
from streamjl.sources.labels import Labels, plain
from streamjl.sources.nodes import Node
from streamjl.store import layout, ledger
from streamjl.store.layout import Manifest, Ranges, Rows
from streamjl.units import check_fits


class StoredArray:
    """An array of a complete sketch, where an absent chunk is an error."""

    def __init__(self, node: Node, root: Files, manifest: Manifest) -> None:
        from streamjl.sources.zarr_reader import ZarrReader

        self._node, self.shape, self._reader = node, node.shape, ZarrReader(node)
        self._root, self._manifest = root, manifest

    def _check_current(self) -> None:
        """Another sketch's values must never be read under this one's embedding."""
        if layout.read_manifest(self._root) != self._manifest:
            raise InputError(
                f"{self._root.name} was replaced or removed after it was opened. Open it again"
            )

    def as_zarr(self) -> Any:
        self._check_current()
        return self._node.open_array()

    def __getitem__(self, rows: slice) -> Array:
        box = slice(*rows.indices(self.shape[0])[:2]), *(slice(0, size) for size in self.shape[1:])
        try:
            return self._reader.read(box, Visit("error")).copy()
        except InputError:
            raise InputError(
                f"{self._node.files.name} is damaged: a chunk with some of rows {box[0].start} to "
                f"{box[0].stop} is gone. Restore it, or sketch again with --overwrite"
            ) from None
        finally:
            self._check_current()


@dataclass(frozen=True)
class Contents:
    manifest: Manifest
    arrays: dict[str, Any]
    """Sliceable by rows, under their names on disk."""
    labels: Labels | None = None
    files: Files | None = None

    def parts(self) -> Iterator[slice]:
        """Ranges of rows that are small in memory; one even if there are no rows."""
        step = layout.default_chunk_rows(self.manifest.embedding.m)
        return slices(max(self.manifest.vectors, 1), step)

    def blocks(self, names: Iterable[str] | None = None) -> Iterator[Rows]:
        names = list(self.arrays if names is None else names)
        return ({name: self.arrays[name][part] for name in names} for part in self.parts())


def open_contents(files: Files) -> Contents:
    manifest = layout.read_manifest(files)
    if manifest is None:
        from streamjl.sources.opening import open_node

        open_node(files)  # says what is there, if it is not zarr at all
        raise InputError(f"{files.name} is not a sketch. Make one with `streamjl sketch`")
    if not manifest.complete:
        raise InputError(
            f"{files.name} is an unfinished sketch, {share_done(files, manifest):.0%} done. "
            "Run the same job again to finish it"
        )
    nodes, labels = layout.open_arrays(files)
    if nodes["sketch"].shape != (manifest.vectors, manifest.embedding.m):
        raise InputError(f"{files.name} is damaged: its array does not have the stated shape")
    arrays = {name: StoredArray(node, files, manifest) for name, node in nodes.items()}
    return Contents(manifest, arrays, labels, files)


def share_done(files: Files, manifest: Manifest) -> float:
    if manifest.complete:
        return 1.0
    tasks = (manifest.tiling or {}).get("tasks", 1)
    return sum(stretch.size for stretch in ledger.finished(files)) / max(int(tasks), 1)


def union(ranges: Iterable[tuple[int, int]]) -> Ranges:
    merged: list[tuple[int, int]] = []
    for start, stop in sorted(ranges):
        if merged and start <= merged[-1][1]:
            merged[-1] = merged[-1][0], max(merged[-1][1], stop)
        elif start < stop:
            merged.append((start, stop))
    return tuple(merged)


def length(ranges: Iterable[tuple[int, int]]) -> int:
    return sum(stop - start for start, stop in ranges)


def disjoint(several: Iterable[Ranges]) -> bool:
    ranges = list(itertools.chain(*several))
    return length(union(ranges)) == length(ranges)


class Draft(NamedTuple):
    """A sketch whose rows are yet to be computed, for memory or for disk."""

    manifest: Manifest
    blocks: Iterable[Rows]
    labels: Labels | None

    def in_memory(self) -> Contents:
        manifest = self.manifest
        nbytes = manifest.vectors * manifest.embedding.m * np.dtype(manifest.dtype).itemsize
        check_fits(2 * nbytes, "the result", "Use sj.merge, which writes to disk")
        labels = None if self.labels is None else self.labels[0 : manifest.vectors]
        return Contents(manifest, layout.stack(list(self.blocks)), labels)


def _joint(parts: Sequence[Contents], vectors: int, combined: bool) -> Manifest:
    manifests = [part.manifest for part in parts]
    embedding: Embedding = functools.reduce(common, (m.embedding for m in manifests))
    ranges = union(itertools.chain(*(m.ranges for m in manifests)))
    if embedding.n is None:
        end = ranges[-1][1] if ranges else 0
        lengths = {m.embedding.n for m in manifests} - {None}
        embedding = with_n(embedding, next((n for n in lengths if n and n >= end), None))
    dtype = np.result_type(*(m.dtype for m in manifests)).name
    combined = combined or any(m.combined for m in manifests)
    tally = {"entries_skipped": sum(m.tally.get("entries_skipped", 0) for m in manifests)}
    return Manifest(embedding, vectors, dtype, ranges, combined, tally=tally, complete=True)


def _shared_names(parts: Sequence[Contents]) -> list[str]:
    return [name for name in parts[0].arrays if all(name in part.arrays for part in parts)]


def agree(columns: Iterable[Any], count: int) -> bool:
    """Whether sliceable columns, such as labels, read the same. None agrees with any."""
    first, *others = [column for column in columns if column is not None] or [None]
    return all(
        np.array_equal(plain(first[rows]).astype(str), plain(other[rows]).astype(str))
        for other in others
        for rows in slices(count, 2**16)
    )


def check_comparable(a: Contents, b: Contents) -> None:
    """Warn if two sketches are plainly of different coordinates."""
    mine, theirs = a.manifest.ranges, b.manifest.ranges
    if mine != theirs and "observed" in a.arrays and "observed" in b.arrays:
        warn(
            f"the sketches cover different coordinates, {list(mine)} and {list(theirs)}. Each "
            "vector counts as zero where it was not sketched"
        )


def added(parts: Sequence[Contents], signs: Sequence[int]) -> Draft:
    """The sketch of a signed sum. Pieces of the same vectors keep their statistics."""
    counts = [part.manifest.vectors for part in parts]
    pieces = min(signs) > 0 and disjoint(part.manifest.ranges for part in parts)
    manifest = _joint(parts, counts[0], combined=not pieces)
    if len(set(counts)) > 1:
        raise InputError(f"the sketches differ in their numbers of vectors: {counts}")
    same_labels = agree((part.labels for part in parts), counts[0])
    if not same_labels:
        if pieces:
            raise InputError(
                "the sketches differ in their labels, so they are of different vectors"
            )
        warn("the sketches differ in their labels; their vectors are paired by position")
    names = _shared_names(parts)
    if not pieces:
        for part in parts[1:]:
            check_comparable(parts[0], part)
        # The noise of a sum is known as long as each term has as many entries with noise.
        even = "observed" in names and len({part.manifest.ranges for part in parts}) == 1
        even = even and agree((part.arrays["observed"] for part in parts), counts[0])
        names = ["sketch", "observed"] if even else ["sketch"]

    def block(rows: slice) -> Rows:
        out: Rows = {}
        for name in names:
            arrays = (part.arrays[name][rows] for part in parts)
            if name == "sketch":
                terms = (np.float64(sign) * a for sign, a in zip(signs, arrays, strict=True))
                out[name] = functools.reduce(np.add, terms).astype(manifest.dtype)
            else:
                join = np.add if pieces and name != "largest" else np.maximum
                out[name] = functools.reduce(join, arrays)
        return out

    labels = next((part.labels for part in parts if part.labels is not None), None)
    return Draft(manifest, map(block, parts[0].parts()), labels if same_labels else None)


class _JoinedLabels:
    def __init__(self, parts: Sequence[Contents]) -> None:
        self._parts = [(part.labels, part.manifest.vectors) for part in parts]
        dtypes = [labels[0:1].dtype for labels, _ in self._parts]  # type: ignore[index]
        kinds = {"f" if dtype.kind in "iu" else dtype.kind for dtype in dtypes}
        self._dtype = np.result_type(*dtypes) if kinds in ({"f"}, {"M"}) else np.dtype(str)

    def __getitem__(self, rows: slice) -> Array:
        start, stop, found = rows.start or 0, rows.stop, [np.empty(0, self._dtype)]
        for labels, count in self._parts:
            if start < count and stop > 0:
                found.append(labels[max(start, 0) : min(stop, count)].astype(self._dtype))  # type: ignore[index]
            start, stop = start - count, stop - count
        return np.concatenate(found)


def stacked(parts: Sequence[Contents]) -> Draft:
    """The vectors of each sketch, one after another."""
    manifest = _joint(parts, sum(part.manifest.vectors for part in parts), combined=False)
    names = _shared_names(parts)
    blocks = (
        block | {"sketch": block["sketch"].astype(manifest.dtype, copy=False)}
        for part in parts
        for block in part.blocks(names)
    )
    labelled = all(part.labels is not None for part in parts)
    return Draft(manifest, blocks, _JoinedLabels(parts) if labelled else None)
