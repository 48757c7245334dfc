"""Two threads, from a store in the page cache to a store."""

import itertools
import os
import shutil

import dask
import dask.array as da
import numpy as np
import scipy.linalg
import tensorstore
import zarr
from sklearn.random_projection import SparseRandomProjection
from threadpoolctl import threadpool_limits

import streamjl as sj
from benchmarks.kernels import M, noise
from benchmarks.report import check, check_by_adjoint, in_turn, versus

LZ4 = {"id": "blosc", "cname": "lz4", "clevel": 5, "shuffle": 1}
LAYOUTS = {
    "uncompressed": {"chunks": (16, 2**17), "compressors": None},
    "zstd": {"chunks": (16, 2**17)},
    "blosc": {"chunks": (16, 2**17), "compressors": LZ4, "zarr_format": 2},
    "64 KiB chunks": {"chunks": (4, 2**12)},
    "sharded": {"chunks": (16, 2**12), "shards": (16, 2**19)},
}
PEER_BLOCK = 16, 2**19
"""dask and TensorStore are fastest here when they take 32 MiB at a time."""
_numbers = itertools.count()


def write(path, x, **layout):
    zarr.create_array(path, shape=x.shape, dtype=x.dtype, **layout)[...] = x
    os.sync()  # or the write-back would take a core from whoever is timed first
    return path


def fresh(source):
    return source.with_name(f"out-{next(_numbers)}")


def sketcher(source, embedding, **options):
    return lambda: sj.sketch(source, embedding, fresh(source), workers=2, **options)


def lazily(source):
    stored = zarr.open_array(source, mode="r")
    return da.from_zarr(stored, chunks=stored.chunks if stored.chunks[1] == 2**17 else PEER_BLOCK)


def dask_and_scipy(source):
    def piece(block, block_id=None):
        return scipy.linalg.clarkson_woodruff_transform(block.T, M, rng=block_id[1]).T[:, None]

    x = lazily(source)
    chunks = x.chunks[0], (1,) * x.numblocks[1], (M,)
    pieces = x.map_blocks(piece, new_axis=2, chunks=chunks, meta=np.empty((0, 0, 0)))
    pieces.sum(axis=1).to_zarr(fresh(source))


def dask_and_sklearn(source):
    x = lazily(source).rechunk({1: -1})
    fitted = SparseRandomProjection(M, random_state=0).fit(np.zeros((1, x.shape[1]), "float32"))
    meta = np.empty((0, 0), "float32")
    x.map_blocks(fitted.transform, chunks=(x.chunks[0], (M,)), meta=meta).to_zarr(fresh(source))


def tensorstore_reads(source):
    driver = "zarr3" if (source / "zarr.json").exists() else "zarr"
    limits = {"data_copy_concurrency": {"limit": 2}, "file_io_concurrency": {"limit": 2}}
    stored = tensorstore.open(
        {"driver": driver, "kvstore": source.as_uri() + "/", "context": limits}
    ).result()
    (height, width), reading = PEER_BLOCK, []
    for i, j in itertools.product(
        range(0, stored.shape[0], height), range(0, stored.shape[1], width)
    ):
        reading.append(stored[i : i + height, j : j + width].read())
        if len(reading) > 2:
            reading.pop(0).result()
    for future in reading:
        future.result()


def one_layout(source, layout, nbytes):
    peers = {"dask's exact norms": (lambda: (lazily(source) ** 2).sum(axis=1).compute(), 1.3, 2)}
    bars = (None, None) if layout == "uncompressed" else (0.7, 1.0)
    peers["TensorStore reading"] = lambda: tensorstore_reads(source), *bars
    if layout in ("uncompressed", "zstd"):
        bars = (6, 12) if layout == "uncompressed" else (2.5, 3.5)
        peers["dask + SciPy"] = lambda: dask_and_scipy(source), *bars
        peers["dask + scikit-learn"] = lambda: dask_and_sklearn(source), 7, 15
    ours = {family.method: sketcher(source, family(M)) for family in (sj.SRHT, sj.Hashing)}
    times = in_turn(ours | {name: peer[0] for name, peer in peers.items()}, patience=12)
    for (peer, (_, bar, aim)), method in itertools.product(peers.items(), ours):
        yield versus(f"{method}, {layout}", times[method], peer, times[peer], bar, aim, nbytes)


def run(folder):
    x = noise(256, 2**20)
    expected = {family: family(M).apply(x) for family in (sj.SRHT, sj.Hashing)}
    for family, values in expected.items():
        check_by_adjoint(family(M), x[:16], values[:16])
    for layout, options in LAYOUTS.items():
        source = write(folder / "x", x, **options)
        for family, values in expected.items():
            check(sketcher(source, family(M))().values[:], values)
        with dask.config.set(num_workers=2), threadpool_limits(1):
            yield from one_layout(source, layout, x.nbytes)
        shutil.rmtree(source)


def sampling(folder):
    """From one vector of 4 GiB, in chunks of 4 MiB."""
    x = noise(2**30)
    for layout, compressors, run in ("uncompressed", None, 1), ("zstd", "auto", 256):
        source = write(folder / layout, x, chunks=(2**20,), compressors=compressors)
        embedding = sj.Sampling(4096, n=x.size, run=run)
        check(sketcher(source, embedding)().values[0], embedding.apply(x))
        sj.sketch(source, embedding, out := fresh(source))
        share = zarr.open_group(out, mode="r").attrs["streamjl"]["tally"]["bytes_read"] / x.nbytes
        times = in_turn(
            {"ours": sketcher(source, embedding), "full": sketcher(source, sj.SRHT(4096))}
        )
        case = f"{layout}, run = {run}: reads {100 * share:.2g}%"
        yield versus(case, times["ours"], "a full pass by srht", times["full"], 10)
        shutil.rmtree(source)
