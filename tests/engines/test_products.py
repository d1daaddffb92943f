"""The short cuts of packed cells change no product and no answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from hanova_spark.core.expr import Design
from hanova_spark.core.terms import GRAND_MEAN, all_terms
from hanova_spark.engines import memory as in_memory
from hanova_spark.engines.packed import index, packing
from hanova_spark.mixed import information
from tests.helpers import grid, predict_here, random_rows, use_solver


@given(seed=st.integers(0, 10**6), levels=st.lists(st.integers(1, 6), min_size=3, max_size=5))
def test_bundled_terms_multiply_as_the_dense_matrix_does(seed, levels):
    rng = np.random.default_rng(seed)
    codes = np.array([rng.integers(0, count, 400) for count in levels])
    hashes = [rng.integers(-(2**62), 2**62, count) for count in levels]
    terms = (GRAND_MEAN, *(term for term in all_terms(len(levels), 2) if rng.random() < 0.8))
    found, _ = index.index_design(Design(terms), index.Coded(codes, hashes, 0, (), (), {}))
    shared = sum((codes[[*term], :, None] == codes[[*term], None]).all(axis=0) for term in terms)
    values = rng.normal(size=(400, 2))
    assert_allclose(found.times(found.sums(values)), shared @ values, atol=1e-9)


def test_terms_of_small_factors_share_a_step():
    terms = all_terms(4, 2)
    found = dict(index.bundles(terms, [10_000, 5, 4, 3], 100_000))
    assert sorted(term for own in found.values() for term in own) == sorted(terms)
    assert len(found[1, 2, 3]) == 6


def test_any_number_of_threads_gives_the_same_bits(memory, monkeypatch):
    monkeypatch.setattr(packing, "BLOCK_CELLS", 20)
    rows, found = random_rows(0, (30, 4, 3), rows=900), []
    for threads in (1, 4):
        monkeypatch.setattr(in_memory, "thread_count", lambda count=threads: count)
        found.append(predict_here(memory.fit(rows), grid((31, 4, 3))).tolist())
    assert found[0] == found[1]


def test_threads_keep_to_the_usual_limit(monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    assert in_memory.thread_count() == 1


@pytest.mark.parametrize("entangled", [False, True])
def test_probing_the_information_does_not_move_the_variances(memory, monkeypatch, entangled):
    use_solver(monkeypatch, "general")
    rows, found = random_rows(1, (12, 8, 6, 5), filled=0.4, rows=3000), []
    if entangled:  # d nearly repeats a
        rows["d"] = rows.d.where(rows.index % 40 == 0, rows.a)
    for probes in (information.PROBES, 100):
        monkeypatch.setattr(information, "PROBES", probes)
        summary = memory.fit(rows, method="reml", draws=0, tol=1e-8).summary
        assert not summary.unconverged
        found.append([each.variance for each in summary.components])
    assert_allclose(*found, rtol=0.01, atol=2e-4)
