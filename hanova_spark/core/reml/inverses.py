"""Two ways to shorten a solve of the joint equations. Neither changes its answer."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import linalg, sparse

from hanova_spark.core.expr import Design, Expr, Floats, mapped, stack
from hanova_spark.core.protocol import Engine
from hanova_spark.core.terms import Term, term_id

DENSE_COLUMNS = 1_500
DENSE_TERMS = 40  # forming Z'WZ costs the square of this for each cell


class DenseInverse:
    """A small system is factorised whole, which takes two passes where CG takes dozens."""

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


class Nesting:
    """A preconditioner for the directions that the data do not see.

    Raising Paris, and lowering each (Paris, cuisine) as much, changes no cell. Only the ridge
    decides that split, so dividing by the diagonal barely moves it. A *family* is a margin and its
    children in each term of the next order; this finds the best such move within every family.
    """

    def __init__(self, Z: Design, labels: NDArray[np.int64]) -> None:
        rows = {term: np.flatnonzero(labels[:, 0] == term_id(term)) for term in Z.terms}
        members: dict[Term, list[Term]] = defaultdict(list)
        for term in Z.terms:
            for parent in [term, *combinations(term, len(term) - 1)] if term else [term]:
                members[parent].append(term)

        # A branch is the margins of one term in one family.
        margins, branches, terms, families = [], [], [], []
        branch_count = family_count = 0
        for parent, own in members.items():
            keys = [_keys(labels[rows[term], 1:], term, parent) for term in own]
            distinct, family = np.unique(np.concatenate(keys), return_inverse=True)
            size = len(distinct)
            for term, of_term in zip(
                own, np.split(family, np.cumsum([*map(len, keys)])), strict=False
            ):
                if len(own) > 1:
                    margins.append(rows[term])
                    branches.append(branch_count + of_term)
                    terms.append(np.full(size, Z.terms.index(term)))
                    families.append(family_count + np.arange(size))
                    branch_count += size
            family_count += size * (len(own) > 1)

        empty = [np.empty(0, np.intp)]
        branch, margin, self._terms, self._families = (
            np.concatenate(each + empty) for each in (branches, margins, terms, families)
        )
        self._by_branch = _indicators(branch, margin, (branch_count, len(labels)))
        self._by_margin = self._by_branch.T.tocsr()
        self._by_family = _indicators(
            self._families, np.arange(branch_count), (family_count, branch_count)
        )
        self._sizes = np.bincount(branch, minlength=branch_count)

    def at(self, variances: Floats) -> Callable[[Expr], Expr]:
        """From a residual to the moves, given the variance of each term."""
        # μ has no ridge, so it gives way far more readily than any term.
        variances = np.append(1e4 * variances.sum(), variances)
        give = (variances[self._terms] / self._sizes)[:, None]
        total = self._by_family @ give
        total[total == 0] = 1

        def moves(residual: Floats) -> Floats:
            pull = self._by_branch @ residual
            common = self._by_family @ (give * pull) / total
            return self._by_margin @ (give * (pull - common[self._families]))

        return lambda residual: mapped(residual, moves, residual.width)


def _keys(hashes: NDArray[np.int64], term: Term, parent: Term) -> NDArray[np.int64]:
    """One number for each margin's labels in the parent's factors."""
    keys = np.zeros(len(hashes), np.int64)
    for factor in parent:
        keys = keys * 1_000_003 + hashes[:, term.index(factor)]
    return keys


def _indicators(rows: Any, columns: Any, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
