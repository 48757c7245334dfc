"""The distortion that a sketch really has, on the data that it was made from."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamjl.embeddings import Hashing
from streamjl.embeddings.arrays import is_sparse
from streamjl.engine.tiling import tile
from streamjl.errors import InputError, StreamJLWarning, real_number
from streamjl.files.locate import locate_input
from streamjl.kernels.compile import Array
from streamjl.progress import Report
from streamjl.result import Sketch, contents_of
from streamjl.sources.base import Piece, Source, Visit
from streamjl.stats.estimate import NO_GUARANTEE, Estimate
from streamjl.stats.ratios import chi2_quantiles
from streamjl.store.contents import Contents, length

_PICKED = 64
"""Vectors whose pairs are all checked."""


@dataclass(frozen=True)
class Check:
    name: str
    ratios: Array
    """Sketched over true, of the squares that are not zero."""
    low: float
    high: float
    """What was promised for the typical ratio."""
    basis: str
    outside: float
    """The share that broke its promise."""
    allowed: float

    @property
    def passed(self) -> bool:
        return self.outside <= self.allowed


def _finite(values: Any) -> Any:
    """In float64, with what is not finite skipped, as in the sketch."""
    values = values.astype(np.float64)
    np.nan_to_num(values.data if is_sparse(values) else values, copy=False, posinf=0, neginf=0)
    return values


def _gram(pieces: list[Piece], count: int) -> Array:
    """Of some vectors, up to a common shift; a piece's `row` counts among them."""
    if pieces and is_sparse(pieces[0].values):
        from scipy.sparse import coo_array

        parts = [(piece, piece.values.tocoo()) for piece in pieces]
        rows = np.concatenate([piece.row + part.row for piece, part in parts])
        columns = np.concatenate([piece.start + part.col.astype(np.int64) for piece, part in parts])
        values = np.concatenate([part.data for _, part in parts])
        where = rows, np.unique(columns, return_inverse=True)[1]
        x = coo_array((values, where), shape=(count, max(columns.size, 1))).tocsr()
        return np.asarray((x @ x.T).toarray())
    runs: dict[int, list[Array]] = {}
    for piece in pieces:
        runs.setdefault(piece.start, []).append(piece.values)
    centred = ((x := np.vstack(run)) - x[0] for run in runs.values())
    return sum((x @ x.T for x in centred), np.zeros((count, count)))


def _measure(source: Source, memory: int, seed: int, report: Report) -> tuple[Array, Array, Array]:
    """Every squared norm, a sample of vectors, and their squared distances, in one pass."""
    tiling = tile(source, Hashing(1), 0, memory // 2)
    width = math.prod(tiling.block[1:]) * min(source.entry_bytes, 1)
    count = min(source.rows, max(min(_PICKED, int(memory / 32 / width)), 2))
    picked = np.sort(np.random.default_rng(seed).choice(source.rows, count, replace=False))
    squares, gram, visit = np.zeros(source.rows), np.zeros((count, count)), Visit("fill")
    for unit in range(tiling.units):
        kept = []
        for rows in tiling.row_blocks(slice(0, source.rows)):
            for row, start, values in source.pieces((rows, *tiling.column_box(unit)), visit):
                values, bottom = _finite(values), row + values.shape[0]
                squares[row:bottom] += (values * values).sum(axis=1)
                first, last = np.searchsorted(picked, (row, bottom))
                if first < last:
                    kept.append(Piece(int(first), start, values[picked[first:last] - row]))
            report(min(visit.tally.bytes_read, source.nbytes), source.nbytes)
        gram += _gram(kept, count)
    return squares, picked, np.diag(gram)[:, None] + np.diag(gram) - 2 * gram


def _judge(
    name: str, found: Estimate, truth: Array, m: int, eps: float | None, vectors: int
) -> Check | None:
    keep = (truth > 1e-12 * truth.max(initial=0)) & ~np.isnan(found.value)
    if not keep.any():
        return None
    found, delta, basis = found[keep], 1 - found.confidence, found.basis
    ratios = found.value / truth[keep]
    if eps is not None:
        low, high, basis = np.asarray(1 - eps), np.asarray(1 + eps), "as asked"
    else:
        # Where the interval promises nothing, the Gaussian's is what the user hoped for.
        guide, bounded = chi2_quantiles(m, delta / 2), np.isfinite(found.high) & (found.low > 0)
        with np.errstate(all="ignore"):
            low = np.where(bounded, found.value / found.high, guide[0])
            high = np.where(bounded, found.value / found.low, guide[1])
        basis = NO_GUARANTEE if np.isinf(found.high).any() else basis
    outside = float(np.mean((ratios < low) | (ratios > high)))
    # The vectors share one S, so their misses come in clumps: twice delta, and then chance.
    chance = 3 * math.sqrt(delta * (1 - delta) / min(vectors, ratios.size))
    allowed = min(2 * delta + chance, 0.99)
    return Check(
        name, ratios, float(np.median(low)), float(np.median(high)), basis, outside, allowed
    )


def recorded_choices(sketch: Sketch, place: str) -> tuple[str | None, int | None]:
    """The array inside `place`, and the axis, that the sketch says it was made from."""
    source, folder = contents_of(sketch).manifest.source or {}, locate_input(place).address + "/"
    address = source.get("address", "")
    return address.removeprefix(folder) if address.startswith(folder) else None, source.get(
        "axis", 0
    )


def verify(
    sketch: Sketch, source: Source, *, eps: float | None, delta: float, memory: int, report: Report
) -> list[Check]:
    """Hold every norm, and a sample of distances, to the sketch's own intervals or to `eps`."""
    held, m = contents_of(sketch), sketch.embedding.m
    confidence = 1 - real_number("delta", delta, 0, 1)
    eps = None if eps is None else real_number("eps", eps, 0, 1)
    shape = len(sketch), length(held.manifest.ranges)
    if shape != (source.rows, source.n):
        raise InputError(
            f"the sketch is of {shape[0]} vectors of length {shape[1]}, but {source.name} has "
            f"{source.rows} of length {source.n}. Check --array and --vector-axis"
        )
    squares, picked, distances = _measure(source, memory, sketch.embedding.seed, report)
    stored = (
        held.arrays["squared_norm"][0 : len(sketch)] if "squared_norm" in held.arrays else squares
    )
    for row in np.flatnonzero(np.abs(stored - squares) > 1e-6 * squares)[:1]:
        raise InputError(
            f"{source.name} is not the data that was sketched: vector {row} has squared norm "
            f"{squares[row]:.8g}, and had {stored[row]:.8g}. Check --array, --raw and "
            "--missing-value"
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", StreamJLWarning)
        norms = sketch.squared_norms(confidence=confidence)
        pairs = _subset(held, picked).squared_distances(confidence=confidence)
    upper = np.triu_indices(picked.size, 1)
    checks = (
        _judge("norms", norms, squares, m, eps, len(sketch)),
        _judge("distances", pairs[upper], distances[upper], m, eps, 4 * picked.size),
    )
    if not any(checks):
        raise InputError(f"{source.name} has no vector of finite, non-zero norm to check")
    return [check for check in checks if check]


def _subset(held: Contents, rows: Array) -> Sketch:
    arrays = {
        name: np.concatenate([array[0:0], *(array[i : i + 1] for i in rows.tolist())])
        for name, array in held.arrays.items()
    }
    return Sketch(Contents(replace(held.manifest, vectors=rows.size), arrays))
