"""The nearest neighbours among sketches, a block at a time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamjl.embeddings.operator import slices
from streamjl.kernels.compile import Array
from streamjl.stats.estimate import Estimate
from streamjl.stats.pairs import sketched_distances

_LAST = np.finfo(np.float64).max
"""The score of a vector that holds a NaN: after every other, but before the query itself."""


@dataclass(frozen=True, eq=False)
class Neighbors:
    """Row i holds the neighbours of query i, the nearest first."""

    indices: Array
    """`(queries, k)`, rows of the sketch that was searched."""
    squared_distances: Estimate
    """`(queries, k)`. A neighbour is chosen for looking near, so its value leans low; the
    interval is widened for that choice."""


def nearest(queries: Any, values: Any, noise: Array, k: int, within: bool) -> tuple[Array, Array]:
    """For each query, the k rows with the least ‖Sq − Sx‖² − `noise`, and their ‖Sq − Sx‖².

    `queries` and `values` need only be sliceable. If `within`, they are the same vectors.
    """
    count, m = queries.shape
    step = min(max(2**22 // m, 16), 2048)
    indices, apart = np.empty((count, k), np.int64), np.empty((count, k))
    for rows in slices(count, min(step, max(2**22 // k, 1))):
        block = np.asarray(queries[rows])
        own = np.arange(rows.start, rows.stop)
        best: Array = np.empty((len(block), 0))
        found: Array = np.empty((len(block), 0), np.int64)
        for part in slices(values.shape[0], step):
            scores = sketched_distances(block, np.asarray(values[part])) - noise[part]
            np.fmin(scores, _LAST, out=scores)
            if within:
                mine = own[(own >= part.start) & (own < part.stop)]
                scores[mine - rows.start, mine - part.start] = np.inf
            candidates = np.broadcast_to(np.arange(part.start, part.stop), scores.shape)
            scores, candidates = _least(scores, candidates, k)
            best, found = _least(np.hstack([best, scores]), np.hstack([found, candidates]), k)
        order = np.lexsort((found, best))
        best, indices[rows] = (np.take_along_axis(x, order, 1) for x in (best, found))
        apart[rows] = np.maximum(np.where(best < _LAST, best + noise[indices[rows]], np.nan), 0)
    return indices, apart


def _least(scores: Array, indices: Array, k: int) -> tuple[Array, Array]:
    if scores.shape[1] <= k:
        return scores, indices
    keep = np.argpartition(scores, k - 1, axis=1)[:, :k]
    return np.take_along_axis(scores, keep, 1), np.take_along_axis(indices, keep, 1)
