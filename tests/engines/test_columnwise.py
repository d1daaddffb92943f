"""Rows laid side by side give what plain NumPy gives, whatever is left over."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from hanova_spark.frames.local.columnwise import multiply, sums_of_products


@given(st.sampled_from([0, 1, 999, 1024, 1087]), st.integers(1, 9), st.sampled_from("CF"))
def test_products_and_their_sums(rows, columns, order):
    rng = np.random.default_rng(0)
    left, right = (rng.normal(size=(rows, columns)).copy(order) for _ in range(2))
    for other in (rng.normal(size=(1, columns)), np.full((1, 1), 2.0), right, right[:, :1]):
        assert_array_equal(multiply(left, other), left * other)
        assert_array_equal(multiply(other, left), left * other)
    assert_allclose(sums_of_products(left, right), (left * right).sum(axis=0), atol=1e-11)
