"""Arithmetic by the column on arrays of many rows and few columns.

NumPy's inner loop runs along a row, and starting it costs more than a few columns' work. So many
rows are laid side by side first, which makes these two to four times quicker.
"""

from __future__ import annotations

import numpy as np

from hanova_spark.core.expr import Floats

SIDE_BY_SIDE = 64  # rows
LEAST_ROWS = 1_000


def multiply(left: Floats, right: Floats) -> Floats:
    constants, values = (left, right) if len(left) == 1 else (right, left)
    if constants.shape != (1, values.shape[1]) or not _gains(values):
        return left * right
    product = np.empty_like(values)
    (most, rest), (most_out, rest_out) = _laid_out(values), _laid_out(product)
    np.multiply(most, np.tile(constants, SIDE_BY_SIDE), out=most_out)
    np.multiply(rest, constants, out=rest_out)
    return product


def sums_of_products(left: Floats, right: Floats) -> Floats:
    if not (_gains(left) and _gains(right)):
        return np.einsum("ij,ij->j", left, right, dtype=float)
    pairs = zip(_laid_out(left), _laid_out(right), strict=True)
    most, rest = (np.einsum("ij,ij->j", *pair) for pair in pairs)
    return most.reshape(SIDE_BY_SIDE, -1).sum(axis=0) + rest


def _gains(values: Floats) -> bool:
    rows, columns = values.shape
    return (
        rows >= LEAST_ROWS and columns > 1 and values.flags.c_contiguous and values.dtype == float
    )


def _laid_out(values: Floats) -> tuple[Floats, Floats]:
    """Views of the rows that fill whole lines, and of those that are left over."""
    whole = len(values) - len(values) % SIDE_BY_SIDE
    return values[:whole].reshape(-1, SIDE_BY_SIDE * values.shape[1]), values[whole:]
