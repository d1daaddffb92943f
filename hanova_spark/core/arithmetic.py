"""Arithmetic on the few numbers that reach the driver."""

from __future__ import annotations

import numpy as np

from hanova_spark.core.expr import Floats


def ratio(top: Floats, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """top / bottom, or ``otherwise`` where the bottom is not positive."""
    if np.all(bottom > 0):  # a masked division is much slower
        return top / bottom
    return np.divide(top, bottom, out=np.full_like(top, otherwise), where=bottom > 0)
