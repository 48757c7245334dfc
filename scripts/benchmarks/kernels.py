"""One thread, in memory, through the public functions."""

import fht_cpu
import numpy as np
import scipy.linalg
import scipy.sparse as sp
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from threadpoolctl import threadpool_limits

import streamjl as sj
from benchmarks.report import check, check_by_adjoint, in_turn, plain_product, versus

M = 1024
SUPERSCRIPTS = str.maketrans("0123456789", "⁰¹²³⁴⁵⁶⁷⁸⁹")


def power(n):
    return "2" + str(n.bit_length() - 1).translate(SUPERSCRIPTS)


def noise(*shape, dtype="float32"):
    return np.random.default_rng(0).standard_normal(shape, dtype)


def fwht(dtype, n):
    """Both work in place and unnormalised, on a batch of at least 2¹⁸ entries to hide Python."""
    x = noise(max(2**18 // n, 1), n, dtype=dtype)
    check(sj.fwht(x, normalize=False), fht_cpu.fht(x, inplace=False, num_threads=1))
    x[:] = 0  # anything else would overflow when transformed again and again
    repeats = range(max(2**23 // x.size, 1))
    times = in_turn(
        {
            "ours": lambda: [sj.fwht(x, normalize=False, out=x) for _ in repeats],
            "theirs": lambda: [fht_cpu.fht(x, num_threads=1) for _ in repeats],
        },
        rounds=21,
    )
    bar, nbytes = 1.2 if dtype == "float32" and n <= 2**20 else 1.0, x.nbytes * len(repeats)
    return versus(
        f"FWHT, {dtype}, {power(n)}", times["ours"], "fht-cpu", times["theirs"], bar, 1.5, nbytes
    )


def fast_families(rows):
    x = noise(rows, 2**26 // rows)
    n, flat, one = x.shape[1], x.ravel(), rows == 1
    srht, hashing = sj.SRHT(M), sj.Hashing(M)
    for embedding in srht, hashing:
        check_by_adjoint(embedding, x, embedding.apply(x))
    rng = np.random.default_rng(0)
    parts = (
        rng.choice(np.float32([-1, 1]), n),
        rng.integers(0, M, n, np.int32),
        np.arange(n + 1, dtype=np.int32),
    )
    matrix = sp.csc_array(parts, shape=(M, n))
    times = in_turn(
        {
            "srht": lambda: srht.apply(x),
            "`x @ x`": lambda: flat @ flat,
            "hashing": lambda: hashing.apply(x),
            "SciPy CSC, prebuilt": lambda: matrix @ (flat if one else x.T),
            "SciPy's CountSketch": lambda: scipy.linalg.clarkson_woodruff_transform(x.T, M, rng=0),
        },
        rounds=11,
    )
    for ours, peer, bar, aim in [
        ("srht", "`x @ x`", 0.22, 0.4),
        ("srht", "SciPy's CountSketch", 5, None),
        ("hashing", "`x @ x`", 0.11 if one else 0.15, 0.33),
        ("hashing", "SciPy's CountSketch", 5, None),
        ("hashing", "SciPy CSC, prebuilt", *((1.3, 2) if one else (4, 10))),
    ]:
        yield versus(
            f"{ours}, {rows} × {power(n)}", times[ours], peer, times[peer], bar, aim, x.nbytes
        )


def dense_families():
    x, matrix = noise(1024, 2**16), noise(2**16, M)
    gaussian, rademacher = sj.Gaussian(M), sj.Rademacher(M)
    for embedding in gaussian, rademacher:
        check(embedding.apply(x)[:4], plain_product(embedding, x[:4]))
    times = in_turn(
        {
            "gaussian": lambda: gaussian.apply(x),
            "BLAS, matrix in memory": lambda: x @ matrix,
            "rademacher": lambda: rademacher.apply(x),
            "scikit-learn": lambda: GaussianRandomProjection(M, random_state=0).fit_transform(x),
        },
        rounds=5,
        patience=10,
    )
    for ours, peer, bar, aim in [
        ("rademacher", "BLAS, matrix in memory", 0.7, 1.0),
        ("gaussian", "BLAS, matrix in memory", 0.7, 1.0),
        ("gaussian", "scikit-learn", 1.0, None),
    ]:
        yield versus(f"{ours}, 1024 × 2¹⁶", times[ours], peer, times[peer], bar, aim)


def sparse_input():
    columns = np.sort(np.random.default_rng(0).integers(0, 10**6, (2000, 20), np.int32))
    x = sp.csr_array((noise(40000), columns.ravel(), np.arange(0, 40001, 20)), shape=(2000, 10**6))
    hashing = sj.Hashing(M)
    check_by_adjoint(hashing, x, sj.sketch(x, hashing).values)
    times = in_turn(
        {
            "ours": lambda: sj.sketch(x, hashing, workers=1),
            "theirs": lambda: SparseRandomProjection(M, random_state=0).fit_transform(x),
        }
    )
    return versus("hashing, 2000 × 10⁶ CSR", times["ours"], "scikit-learn", times["theirs"], 1.0)


def run(folder):
    with threadpool_limits(1):
        for dtype in "float32", "float64":
            yield from (fwht(dtype, 2**k) for k in (10, 11, 12, 13, 14, 16, 18, 20, 24))
        for rows in 1, 64, 4096:
            yield from fast_families(rows)
        yield from dense_families()
        yield sparse_input()
