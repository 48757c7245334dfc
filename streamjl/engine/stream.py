"""Sketching an iterable of chunks, which is read once, in the caller's thread."""

import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamjl.accumulator import Accumulator
from streamjl.embeddings.arrays import as_numbers, is_sparse, result_dtype
from streamjl.embeddings.base import Embedding, fit, require_n
from streamjl.embeddings.operator import slices
from streamjl.errors import InputError, one_of
from streamjl.partial import Partial
from streamjl.progress import Report
from streamjl.result import contents_of
from streamjl.sources.opening import Reading, decode_chunk
from streamjl.store.contents import Draft
from streamjl.store.layout import Manifest, Rows, default_chunk_rows


def _as_blocks(chunks: Iterable[Any], how: Reading, report: Report) -> Iterator[tuple[bool, Any]]:
    """Each chunk with two axes, and whether it came with one."""
    done = 0
    for k, chunk in enumerate(chunks):
        block = decode_chunk(chunk, f"chunk {k}", how)
        flat = block.ndim == 1
        shape = (1, block.shape[0]) if flat else (block.shape[0], math.prod(block.shape[1:]))
        yield flat, as_numbers(block.reshape(shape))
        done += block.data.nbytes if is_sparse(block) else block.nbytes
        report(done, None)


def sketch_stream(
    chunks: Iterable[Any],
    embedding: Embedding,
    how: Reading,
    along: str | None,
    offset: int | None,
    nan: str,
    report: Report,
) -> Draft:
    """Along rows, the chunks are consumed as the draft's blocks are, and it cannot know how many
    vectors there will be."""
    tagged = _as_blocks(chunks, how, report)
    flat, first = next(tagged, (False, None))
    if first is None:
        raise InputError("the iterable has no chunks; has it been read already?")
    if along is None and flat:
        raise InputError(
            "the chunks are 1-D, so say what they are: along='rows' if each is a vector, or "
            "along='columns' if they are the pieces of one"
        )
    blocks = itertools.chain([first], (block for _, block in tagged))
    if one_of("along", along or "rows", ("rows", "columns")) == "columns":
        return _along_columns(blocks, first.shape[0], embedding, offset, nan)
    n, start = first.shape[1], int(offset or 0)
    dtype = result_dtype(first.dtype).name
    manifest = Manifest(fit(embedding, n, offset), 0, dtype, ((start, start + n),), complete=True)
    return Draft(manifest, _along_rows(blocks, manifest, nan), None)


def _along_rows(blocks: Iterable[Any], manifest: Manifest, nan: str) -> Iterator[Rows]:
    embedding, [(start, stop)], row = manifest.embedding, manifest.ranges, 0
    for k, block in enumerate(blocks):
        if block.shape[1] != stop - start:
            raise InputError(
                f"chunk {k} has vectors of length {block.shape[1]}, but the first had "
                f"{stop - start}. If chunks bring further coordinates, say along='columns'"
            )
        if not np.can_cast(result_dtype(block.dtype), manifest.dtype):
            raise InputError(
                f"chunk {k} has dtype {block.dtype}, but the first made this a {manifest.dtype} "
                "sketch. Give the chunks one dtype"
            )
        for rows in slices(max(block.shape[0], 1), default_chunk_rows(embedding.m)):
            part = block[rows] if block.shape[0] else block
            partial = Partial.zeros(embedding, nan, row, part.shape[0])
            partial.add(part, start, row)
            partial.cover(start, stop)
            row += part.shape[0]
            manifest.tally["entries_skipped"] = (
                manifest.tally.get("entries_skipped", 0) + partial.skipped
            )
            yield partial.finish(manifest.dtype)


def _along_columns(
    blocks: Iterable[Any], rows: int, embedding: Embedding, offset: int | None, nan: str
) -> Draft:
    require_n(embedding)
    total, n = Accumulator(embedding, rows, nan=nan), 0
    for k, block in enumerate(blocks):
        if block.shape[0] != rows:
            raise InputError(
                f"chunk {k} has {block.shape[0]} rows, but the first had {rows}. If chunks bring "
                "further vectors, say along='rows'"
            )
        total.update(block, (offset or 0) + n)
        n += block.shape[1]
    held = contents_of(total.result())
    return Draft(replace(held.manifest, embedding=fit(embedding, n, offset)), held.blocks(), None)
