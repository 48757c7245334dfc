"""A sketch in each format version must open in every later release. Never rewrite the fixtures."""

from pathlib import Path

import numpy as np
import reference
from families import assert_close

import streamjl as sj


def test_version_1():
    found, x = (
        sj.open(Path(__file__).parent / "data" / "format-1.zarr"),
        np.arange(60).reshape(3, 20),
    )
    assert found.embedding == sj.SRHT(4, n=20, seed=7)
    assert found.labels.tolist() == ["a", "b", "né"]
    assert_close(found.values[:], x @ [reference.srht(j, 4, 20, 7) for j in range(20)])
    assert_close(found.squared_norms(noise_std=1, exact=True).value, (x**2).sum(1) - 20)
