"""Every family, with each of its options, and the vectors that try them."""

import functools
import tracemalloc

import numpy as np
import pytest

import streamjl as sj

VARIANTS = {
    "srht": sj.SRHT,
    "hashing": sj.Hashing,
    "hashing-4": functools.partial(sj.Hashing, s=4),
    "sampling": sj.Sampling,
    "sampling-runs": functools.partial(sj.Sampling, run=4),
    "gaussian": sj.Gaussian,
    "gaussian-sparse": functools.partial(sj.Gaussian, density=0.24),
    "rademacher": sj.Rademacher,
    "rademacher-third": functools.partial(sj.Rademacher, density=1 / 3),
    "fjlt": sj.FJLT,
    "fjlt-given": functools.partial(sj.FJLT, density=0.04),
    "ailon-liberty": sj.AilonLiberty,
}

every_family = pytest.mark.parametrize("family", VARIANTS.values(), ids=VARIANTS)


def noise(*shape, dtype="float64", seed=0):
    return np.random.default_rng(seed).standard_normal(shape).astype(dtype)


def assert_close(found, expected):
    """Equal to rounding, in the precision of `found`."""
    found, expected = np.asarray(found), np.asarray(expected)
    assert found.shape == expected.shape
    tolerance = (1e-5 if found.dtype == np.float32 else 1e-12) * np.abs(expected).max(initial=0)
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)


def assert_sketches(sketch, x):
    """The sketch is the dense product with the rows of x."""
    x = np.asarray(x, np.float64)
    assert_close(sketch.values[:], x @ sketch.embedding.columns(0, x.shape[1]).T)


def with_peak(action):
    """The result, and the most bytes that were allocated at once on the way to it."""
    tracemalloc.start()
    try:
        return action(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
