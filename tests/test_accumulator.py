"""Building, merging and combining sketches."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from families import assert_close, assert_sketches, every_family, noise

import streamjl as sj


@every_family
def test_pieces_in_any_order_across_a_checkpoint_and_a_merge(family):
    x, S = noise(6, 3000), family(24, n=3000)
    corners = [(i, j) for i in (0, 2, 4) for j in (0, 1000, 2000)]
    halves = sj.Accumulator(S, rows=6), sj.Accumulator(S, rows=6)
    for k, (i, j) in enumerate(np.random.default_rng(0).permutation(corners)):
        block = x[i : i + 2, j : j + 1000]
        halves[k % 2].update(sp.csr_array(block) if k % 3 else block, offset=j, row=i)
    found = (pickle.loads(pickle.dumps(halves[0])) + halves[1]).result()
    assert_sketches(found, x)
    whole = sj.sketch(x, S).squared_norms(relative_noise=0.1)
    assert_close(found.squared_norms(relative_noise=0.1).high, whole.high)


@every_family
def test_scatter(family):
    total, x = sj.Accumulator(family(24, n=3000), rows=2), np.zeros((2, 3000))
    indices = np.r_[5, 5, 2999, 7, getattr(total.embedding, "indices", list)()].astype(int)
    total.scatter(indices, noise(len(indices)), row=1)
    total.scatter([7], -3, row=1)
    np.add.at(x[1], np.r_[indices, 7], np.r_[noise(len(indices)), -3])
    assert_sketches(total.result(), x)
    with pytest.raises(sj.InputError, match="exact=True needs"):
        total.result().squared_norms(exact=True)


def test_scatter_far_out_without_n():
    total = sj.Accumulator(sj.Hashing(8))
    total.scatter([2**40], [3.0])
    assert total.result().squared_norms(confidence=0.5).value == [9]
    with pytest.raises(sj.InputError, match="needs the length"):
        total.result().squared_norms(noise_std=1)


def test_only_a_true_overlap_drops_the_statistics():
    total = sj.Accumulator(sj.SRHT(4), rows=3)
    total.update(np.ones((2, 10)))
    total.update(np.ones(10), row=2)
    total.update(np.ones((2, 5)), offset=10, row=1)
    assert total.result().squared_norms(exact=True).value.tolist() == [10, 15, 15]
    total.update(np.ones(1), offset=14, row=2)
    with pytest.raises(sj.InputError, match="relative_noise does not describe"):
        total.result().squared_norms(relative_noise=1)
    with pytest.raises(sj.InputError, match="exact=True needs"):
        total.result().squared_norms(exact=True)


def test_a_refused_update_changes_nothing():
    total = sj.Accumulator(sj.SRHT(4, n=10))
    for block, options in [
        (np.r_[1, np.nan], {}),
        (np.ones(5), {"offset": 6}),
        (np.ones((2, 2)), {}),
    ]:
        with pytest.raises(sj.InputError):
            total.update(block, **options)
    with pytest.raises(sj.InputError, match="an index"):
        total.scatter([10], [1])
    total.update(np.ones(10))
    assert_sketches(total.result(), np.ones((1, 10)))
    assert total.result().squared_norms(exact=True).value == [10]


def test_the_noise_of_a_difference_counts_only_observed_entries():
    x = noise(3, 2000)
    x[:2, 1000:] = np.nan
    a, b, c = (sj.sketch(v, sj.SRHT(256), nan="zero") for v in x)
    assert_close(
        (a - b).squared_norms(noise_std=2**0.5).value, a.squared_distances(b, noise_std=1).value[0]
    )
    with pytest.raises(sj.InputError, match="skipped different numbers"):
        (a - c).squared_norms(noise_std=1)


def test_doubtful_meetings_warn():
    frame = pd.DataFrame(noise(2, 500), index=["a", "b"])
    whole, half = sj.sketch(frame, sj.SRHT(64)), sj.sketch(noise(2, 250), sj.SRHT(64))
    with pytest.warns(sj.StreamJLWarning, match="paired by position"):
        whole - sj.sketch(frame[::-1], sj.SRHT(64))
    for meet in whole.squared_distances, whole.__sub__:
        with pytest.warns(sj.StreamJLWarning, match="different coordinates"):
            meet(half)


def test_sums_and_differences_of_whole_vectors():
    x, y = noise(2, 3, 500)
    a, b = sj.sketch(x, sj.SRHT(64)), sj.sketch(y, sj.SRHT(64))
    for found, expected in (a + b, x + y), (a - b, x - y):
        assert_sketches(found, expected)
        plain = found.squared_norms().value
        assert_close(found.squared_norms(noise_std=0.5).value, plain - 125)
        with pytest.raises(sj.InputError, match="relative_noise does not describe"):
            found.squared_norms(relative_noise=0.1)
        with pytest.raises(sj.InputError, match="exact=True needs"):
            found.squared_norms(exact=True)


@pytest.mark.parametrize(
    ("other", "field"),
    [
        (sj.Hashing(8, seed=1), "seed"),
        (sj.Hashing(9), "m"),
        (sj.SRHT(8), "family"),
        (sj.Hashing(8, s=2), "s"),
    ],
)
def test_different_embeddings_never_meet(other, field):
    a, b = sj.sketch(noise(2, 50), sj.Hashing(8)), sj.sketch(noise(2, 50), other)
    for meet in (
        lambda: a + b,
        lambda: a - b,
        lambda: a.squared_distances(b),
        lambda: a.neighbors(1, b),
        lambda: sj.merge(None, [a, b]),
        lambda: sj.Accumulator(a.embedding) + sj.Accumulator(other),
    ):
        with pytest.raises(sj.InputError, match=f"differ in {field}\\b"):
            meet()


def test_n_matters_only_where_the_columns_depend_on_it():
    x = noise(2, 50)
    assert_sketches(
        sj.sketch(x[:, :20], sj.SRHT(8)) + sj.sketch(x[:, 20:], sj.SRHT(8), offset=20), x
    )
    with pytest.raises(sj.InputError, match="differ in n"):
        sj.sketch(x, sj.FJLT(8)) - sj.sketch(x[:, :20], sj.FJLT(8))


@pytest.mark.filterwarnings("ignore:.*different coordinates")
def test_merge_sums_pieces_and_stacks_vectors(tmp_path):
    x, S = noise(700, 6000), sj.SRHT(2048)
    left = sj.sketch(x[:300, :2500], S, tmp_path / "left", offset=0)
    sj.sketch(x[:300, 2500:], S, tmp_path / "right", offset=2500)
    top = sj.merge(tmp_path / "top", [left, tmp_path / "right"])
    whole = sj.merge(tmp_path / "whole", [top, sj.sketch(x[300:], S)])
    assert_sketches(whole, x)
    assert_close(whole.squared_norms(exact=True).value, (x**2).sum(1))
    with pytest.raises(sj.InputError, match="overlap"):
        sj.merge(None, [left, top])
    with pytest.raises(sj.InputError, match="twice"):
        sj.merge(None, [top, tmp_path / "top"])
    assert_sketches(
        sj.merge(None, [left, top], how="sum"), x[:300] * np.where(np.arange(6000) < 2500, 2, 1)
    )
