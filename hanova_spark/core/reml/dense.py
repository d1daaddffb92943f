"""Small joint equations, factorised whole: two passes, where CG would take dozens."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import linalg

from hanova_spark.core.expr import Design, Expr, Floats, mapped, stack
from hanova_spark.core.protocol import Engine

DENSE_COLUMNS = 1_500
DENSE_TERMS = 40  # forming Z'WZ costs the square of this for each cell


class DenseInverse:
    def __init__(self, engine: Engine, Z: Design, W: Expr) -> None:
        self.engine, self.Z, self.W = engine, Z, W
        self._factor: Any = None

    @staticmethod
    def suits(margins: Sequence[int]) -> bool:
        return sum(margins) <= DENSE_COLUMNS and len(margins) <= DENSE_TERMS

    def solve(self, residual: Expr, start: Expr, diagonal: Expr) -> Expr:
        everything = stack([diagonal, residual, 0 * residual + start])
        return self.engine.run(keep=[mapped(everything, self._solve, residual.width)])[0][0]

    def _solve(self, columns: Floats) -> Floats:
        diagonal, (residual, start) = columns[:, 0], np.hsplit(columns[:, 1:], 2)
        fitted = np.flatnonzero(diagonal)
        if self._factor is None:
            matrix = self.engine.gram(self.Z, self.W, self.W)[0][np.ix_(fitted, fitted)]
            # Rounding would swallow a ridge that is smaller than this.
            np.fill_diagonal(matrix, diagonal[fitted] * (1 + 1e-13))
            self._factor = linalg.cho_factor(matrix, overwrite_a=True)
        solution = start.copy()
        if len(fitted):
            solution[fitted] += linalg.cho_solve(self._factor, residual[fitted])
        return solution
