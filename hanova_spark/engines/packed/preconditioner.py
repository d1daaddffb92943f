"""``Engine.rebalance`` as sparse products, for margins that are all in this process."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from hanova_spark.core.arithmetic import ratio
from hanova_spark.core.expr import Design, Floats
from hanova_spark.core.terms import Term, families
from hanova_spark.frames.local.codes import Codes


class Preconditioner:
    """A *branch* is the margins of one term within one family."""

    def __init__(self, design: Design, terms: Codes, hashes: Codes) -> None:
        """``hashes`` has, for each margin, those of its labels in the order of its factors."""
        rows = {term: np.flatnonzero(terms == term.id) for term in design.terms}
        margins, branches, branch_terms, branch_families = [], [], [], []
        branch_count = family_count = 0
        for parent, members in families(design.terms).items():
            keys = [_keys(hashes[rows[term]], term, parent) for term in members]
            distinct = np.unique(min(keys, key=len))  # every member has all of the parent's margins
            for term, own in zip(members, keys, strict=True):
                margins.append(rows[term])
                branches.append(branch_count + np.searchsorted(distinct, own))
                branch_terms.append(np.full(len(distinct), design.terms.index(term)))
                branch_families.append(family_count + np.arange(len(distinct)))
                branch_count += len(distinct)
            family_count += len(distinct)

        branch, margin, self._terms, self._families = map(
            np.concatenate, (branches, margins, branch_terms, branch_families)
        )
        self._by_branch = _indicators(branch, margin, (branch_count, len(terms)))
        self._by_margin = self._by_branch.T.tocsr()
        self._by_family = _indicators(
            self._families, np.arange(branch_count), (family_count, branch_count)
        )
        self._sizes = np.bincount(branch)

    def rebalance(self, residual: Floats, variances: Sequence[float]) -> Floats:
        give = (np.array(variances)[self._terms] / self._sizes)[:, None]
        pull, total = self._by_branch @ residual, self._by_family @ give
        common = ratio(self._by_family @ (give * pull), total)
        return self._by_margin @ (give * (pull - common[self._families]))


def _keys(hashes: Codes, term: Term, parent: Term) -> Codes:
    """One number for each margin's labels in the parent's factors."""
    keys = np.zeros(len(hashes), np.int64)
    for factor in parent:
        keys = keys * 1_000_003 + hashes[:, term.index(factor)]
    return keys


def _indicators(rows: Codes, columns: Codes, shape: tuple[int, int]) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape)
