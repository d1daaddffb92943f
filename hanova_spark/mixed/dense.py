"""Small joint equations, factorised whole: two passes, where CG would take dozens.

With G = Z'WZ, R the ridge and C = G + R, the factor also gives what larger tables must simulate:
REML's traces, and C⁻¹, which is the covariance of the effects' errors.

A chain's effects are L times independent steps. So Z stands for ZL here, and R stays diagonal.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse

from hanova_spark.core.expr import Design, Expr, Floats, stack
from hanova_spark.core.protocol import Engine, Sparse

DENSE_COLUMNS = 1_500
DENSE_TERMS = 40  # forming Z'WZ costs the square of this for each cell


class DenseInverse:
    def __init__(
        self, engine: Engine, Z: Design, weights: Expr, is_fitted: Expr, ridge: Expr
    ) -> None:
        """The first column of the weights is W."""
        self.engine = engine
        self.Z = Z
        self.weights = weights
        self.is_fitted = is_fitted
        self.ridge = ridge
        self._L: Sparse = None
        self._grams: list[Sparse] = []
        self._fitted: Any = None
        self._factor: Any = None  # lower

    @staticmethod
    def suits(margins: Sequence[int]) -> bool:
        return sum(margins) <= DENSE_COLUMNS and len(margins) <= DENSE_TERMS

    def solve(self, residual: Expr, start: Expr) -> Expr:
        return self._map(self._solve, [residual, 0 * residual + start], residual.width)

    def traces(self) -> Expr:
        """The diagonals of Z'PZ and, for each further column A of the weights, of C⁻¹Z'AZ."""
        return self._map(self._traces, [self.ridge], self.weights.width)

    def root(self, width: int) -> Expr:
        """A matrix S with SS' = C⁻¹. ``width`` is the number of effects that are fitted."""
        return self._map(partial(self._root, width), [], width)

    def _map(self, function: Any, columns: Sequence[Expr], width: int) -> Expr:
        vector = stack([self.is_fitted, self.ridge, *columns])
        return self.engine.apply(partial(self._call, function), vector, width)

    def _call(self, function: Any, columns: Floats) -> Floats:
        if self._factor is None:
            self._grams = self.engine.gram(self.Z, self.weights.take([0]), self.weights)[0]
            if self.Z.chains:
                self._L = L = self.engine.correlation_root(self.Z)
                self._grams = [sparse.csr_array(L.T @ (L.T @ G.toarray()).T) for G in self._grams]
            diagonal = columns[:, 0] * (self._grams[0].diagonal() + columns[:, 1])
            self._fitted = fitted = np.flatnonzero(diagonal)  # none, if nothing varies
            matrix = self._grams[0][fitted][:, fitted].toarray()
            # Rounding would swallow a ridge that is smaller than this.
            np.fill_diagonal(matrix, diagonal[fitted] * (1 + 1e-13))
            self._factor = linalg.cholesky(matrix, lower=True, overwrite_a=True)
        return function(columns[:, 2:])

    def _solve(self, columns: Floats) -> Floats:
        residual, start = np.hsplit(columns, 2)
        steps = np.zeros(start.shape)
        fitted = self._fitted
        if len(fitted):
            of_steps = residual if self._L is None else self._L.T @ residual
            steps[fitted] = linalg.cho_solve((self._factor, True), of_steps[fitted])
        return start + self._as_effects(steps)

    def _as_effects(self, steps: Floats) -> Floats:
        return steps if self._L is None else self._L @ steps

    def _traces(self, columns: Floats) -> Floats:
        (G, *others) = self._grams
        ridge = columns[:, 0]
        fitted = self._fitted
        lower = np.tril(linalg.lapack.dpotri(self._factor, lower=1)[0])
        inverse = np.zeros(G.shape)
        inverse[np.ix_(fitted, fitted)] = lower + np.tril(lower, -1).T
        # Z'PZ = R − RC⁻¹R = G − GC⁻¹G. Each form cancels where its first matrix is the larger,
        # and only the second holds at a variance of 0.
        diagonal = ridge - ridge**2 * inverse.diagonal()
        weak = np.flatnonzero((ridge == 0) | (ridge > 1e4 * G.diagonal()))
        half = linalg.solve_triangular(self._factor, G[fitted][:, weak].toarray(), lower=True)
        diagonal[weak] = np.maximum(G.diagonal()[weak] - (half**2).sum(axis=0), 0)
        return np.column_stack([diagonal, *(each.multiply(inverse).sum(axis=1) for each in others)])

    def _root(self, width: int, columns: Floats) -> Floats:
        root = np.zeros((len(columns), width))
        fitted = self._fitted
        if len(fitted):
            root[fitted, : len(fitted)] = linalg.lapack.dtrtri(self._factor, lower=1)[0].T
        return self._as_effects(root)
