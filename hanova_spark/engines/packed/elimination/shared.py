"""The equations of the shared margins, once the lead's levels are eliminated.

Their matrix S, the Schur complement, would take too long to form. The driver factorises

    Ŝ = 1/v + T'HT + G − GₓT,    T = Gₓₓ⁺ Gₓ'

x stands for the shared margins that the levels mirror, and T regresses every shared margin on
those. That part of a margin meets the levels' own effects head on, which H allows for exactly. If
the lead is crossed with the other factors, what is left loses only each cell's leverage h. So G is
the shared margins' Z'WZ with the weights W(1 − h) / (1 − fh), where f is the share of its possible
cells that the level has.

A chain's effects are L times independent steps, and a dense Ŝ is factorised for those steps.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hanova_spark.core.expr import Floats, ratio
from hanova_spark.core.protocol import Sparse
from hanova_spark.engines.packed.chains import Chains
from hanova_spark.engines.packed.elimination.levels import scores_covariance
from hanova_spark.frames.local.codes import Codes


class Sums(NamedTuple):
    """Over all blocks. P is as in ``levels.py``, and A is each of 1 and 1/n."""

    gram: Sparse  # G, of the cells whose level lies in one block; if rough, only at parents
    split_gram: Sparse  # of the other cells, which have only shared margins
    pooled: Sparse  # H, at the mirrored margins
    traces: Sparse  # on its diagonal, tr(KⱼZⱼ'PZⱼ) for each of the design's terms
    squares: Sparse  # tr(Zⱼ'PZₖ Zₖ'PZⱼ), for each pair of the design's terms
    margins: Sparse  # Σ Pᵢᵢ and Σ A Pᵢᵢ², for each shared margin
    cells: Sparse  # Σ A Pᵢᵢ, and Σ A A Pᵢᵢ², and then the number of levels that H covers


class SharedSystem(ABC):
    def __init__(
        self,
        sums: Sums,
        variances: Floats,
        terms: Codes,
        mirrors: Mapping[int, int],
        counterparts: Mapping[int, int],
        chains: Chains,
    ) -> None:
        """Terms go by their places in the design.

        ``variances`` has μ's, which is infinite, and then each term's, the cell's and the noise's.
        ``terms`` has each shared margin's. The two mappings are those of ``suitability.py``.
        """
        self.sums = sums
        self.variances = variances
        self.terms = terms
        self.mirrors = mirrors
        self.counterparts = counterparts
        self.chains = chains
        self.fitted = np.flatnonzero(variances[terms])
        self.mirrored = x = np.flatnonzero(np.isin(terms, list(mirrors.values())))
        self.H = sums.pooled[x][:, x].toarray()
        try:
            self.factorise()
            self.is_factorised = True
        except ValueError:  # not positive, or not finite
            self.is_factorised = False

    @abstractmethod
    def factorise(self) -> None: ...

    @abstractmethod
    def solve(self, residual: Floats) -> Floats: ...

    def ridged_factor(self, matrix: Floats, margins: Codes) -> Floats:
        ridge = 1 / self.variances[self.terms[margins]]
        # Rounding would swallow a ridge that is smaller than this.
        np.fill_diagonal(matrix, (matrix.diagonal() + ridge) * (1 + 1e-13))
        return linalg.cholesky(matrix, lower=True, overwrite_a=True)


class DenseSystem(SharedSystem):
    def factorise(self) -> None:
        G = self.sums.gram[self.mirrored].toarray()
        chains = self.chains
        self.T, overlap = regression(G[:, self.mirrored], chains.root_transposed(G.T).T)
        whole = (self.sums.gram + self.sums.split_gram).toarray()
        self._gram = chains.root_transposed(chains.root_transposed(whole).T)  # Ŝ, less the ridge
        self._gram += np.vstack([self.T, overlap]).T @ np.vstack([self.H @ self.T, -overlap])
        self._factor = self.ridged_factor(self._gram[self.fitted][:, self.fitted], self.fitted)

    def solve(self, residual: Floats) -> Floats:
        return self.chains.root(self._steps(residual))

    def fit(self, residual: Floats) -> Floats:
        return self._from_steps(self._gram @ self._steps(residual))

    def root(self, draws: Floats) -> Floats:
        """Lz, where LL' = Ŝ."""
        product = np.zeros(draws.shape)
        product[self.fitted] = self._factor @ draws[self.fitted]
        return self._from_steps(product)

    def _steps(self, residual: Floats) -> Floats:
        steps = np.zeros(residual.shape)
        of_steps = self.chains.root_transposed(residual)[self.fitted]
        steps[self.fitted] = linalg.cho_solve((self._factor, True), of_steps, check_finite=False)
        return steps

    def _from_steps(self, sums: Floats) -> Floats:
        """The inverse of L' is K⁻¹L."""
        return self.chains.precision(self.chains.root(sums))

    def moments(self) -> Floats:
        """For each variance, with Gₖ the covariance that it multiplies: tr(PGₖ), and tr(PGₖPGⱼ).

        The shared margins take a few degrees of freedom from the rest, which are allowed for on
        average. The cell and the noise get their rows from Σⱼ vⱼ tr(PGₖPGⱼ) = tr(PGₖ).
        """
        v = np.append(0, self.variances[1:])
        count = len(v) - 2
        of_cells, *cell_squares, (levels, _) = self.sums.cells.toarray()[:, :2]
        traces, slopes = np.append(self.sums.traces.diagonal(), of_cells), np.zeros([len(v)] * 2)
        slopes[:count, :count] = self.sums.squares.toarray()
        lower = linalg.lapack.dpotri(self._factor, lower=1)[0]
        inverse = np.zeros_like(self._gram)
        inverse[np.ix_(self.fitted, self.fitted)] = lower + np.tril(lower, -1).T

        HT = self.H @ self.T
        taken = np.einsum("ij,ij->j", HT, self.T @ inverse @ self.T.T @ HT) / max(levels, 1)
        mirrored = np.zeros(len(v))
        for term, counterpart in self.counterparts.items():
            mirrored[term] = taken @ (self.terms == counterpart)

        residual = v * (np.arange(len(v)) >= count)
        slopes[count:, count:] = cell_squares
        shares = slopes[count:] @ residual / (residual @ slopes @ residual)
        with_residual = np.maximum(traces - slopes @ v, 0)[:count]
        slopes[:count, count:] = np.outer(with_residual, shares)
        slopes[count:, :count] = slopes[:count, count:].T
        left = residual @ traces - v[:count] @ with_residual
        slopes[count:, count:] *= left / (residual[count:] @ slopes[count:] @ residual)

        # A shared margin varies within a level as a cell term does, but among its own cells alone.
        df = np.einsum("ij,ij->i", inverse, self._gram)
        weight, *squares = self.sums.margins[: len(df), :3].toarray().T
        local = ratio(np.array(squares), weight) @ df / cell_squares[0]
        spread = slopes[count] * np.append(np.full(count, local[0]), local)
        traces -= mirrored + (df.sum() - v @ mirrored) * spread / (v @ spread)

        shared = scores_covariance(self._gram, self.variances[self.terms], inverse)
        in_term = np.eye(len(v))[self.terms]
        traces += shared.diagonal() @ in_term
        slopes += in_term.T @ (shared * shared) @ in_term
        return np.vstack([traces, slopes[1:]])[:, 1:]


def regression(among: Floats, across: Floats) -> tuple[Floats, Floats]:
    """From Gₓₓ and Gₓ': T, and a matrix whose square is GₓT."""
    scale = ratio(np.ones(len(among)), np.sqrt(among.diagonal()))[:, None]
    sizes, axes = linalg.eigh(scale * among * scale.T)
    root = scale * axes[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10])
    overlap = root.T @ across
    return root @ overlap, overlap
