"""The small matrices that engines hand to the driver."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from hanova_spark.core.expr import Floats
from hanova_spark.core.protocol import Sparse
from hanova_spark.frames.local.codes import Codes


def symmetric(i: Codes, j: Codes, values: Floats, size: int) -> Sparse:
    """The matrix with these entries, of which each pair (i, j) and (j, i) is given once."""
    half = sparse.csr_array((np.where(i == j, values / 2, values), (i, j)), (size, size))
    return half + half.T
