"""The branches of ``rebalancing.py``, and the second move that those of chains need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hanova_spark.core.expr import Design, Floats, ratio
from hanova_spark.core.terms import Chain, Term, groups_by_parent
from hanova_spark.engines.matrices import Indicators
from hanova_spark.engines.packed.chains import Chains
from hanova_spark.frames.local.codes import Codes
from hanova_spark.frames.local.hashing import hash_integers


class Branches(NamedTuple):
    keys: Codes  # those of their groups, plus their terms
    terms: Codes  # their places in the design
    # Two columns: 1'K⁻¹1, and the branch's part of that for whole chains. For independent effects,
    # both are the number of margins.
    sizes: Floats


def group_keys(parent: Term, term: Term, hashes: Codes) -> Codes:
    """For margins of the term, from the hashes of their labels."""
    ids = np.full(len(hashes), parent.id)
    return hash_integers(ids, *(hashes[:, term.index(factor)] for factor in parent))


@dataclass(frozen=True)
class ChainBranches:
    """The branches of chains, in the groups whose parent has a chain along the same factor.

    One day's group can hardly raise that day and lower it in every store, since the days beside it
    hold it back. So a second move is smoothed along the parent's chain. It too adds to 0.
    """

    chains: Chains  # of the branches
    by_branch: Indicators  # each one's group
    terms: Codes
    counts: Floats  # how many times stiffer than the parent's its chains are, for an even move

    @classmethod
    def of(
        cls, Z: Design, terms: Codes, hashes: Codes, chains: Chains, branches: Branches
    ) -> ChainBranches | None:
        """``terms``, ``hashes`` and ``chains`` are those of the margins."""
        groups = groups_by_parent(Z.terms)
        found, count = [], 0
        for parent in Z.chains:
            members = groups.get(Term(parent), [])
            members = [J for J in members if isinstance(J, Chain) and J.along == parent.along]
            is_own = terms[chains.rows] == parent.id
            if len(members) < 2 or not is_own.any():
                continue
            margins, phi = chains.rows[is_own], chains.phi[is_own]
            keys, order = group_keys(Term(parent), parent, hashes[margins]), branches.keys.argsort()
            chain = np.cumsum(phi == 0) - 1
            of_parent = np.bincount(chain, chains.sizes()[1][margins])
            for place in map(Z.terms.index, members):
                own = order[np.searchsorted(branches.keys, keys + place, sorter=order)]
                counts = np.bincount(chain, branches.sizes[own, 1]) / of_parent
                found.append((own, phi, count + np.arange(len(keys)), counts[chain]))
            count += len(keys)
        if not found:
            return None
        rows, phi, numbers, counts = map(np.concatenate, zip(*found, strict=True))
        along = Chains(len(branches.keys), rows, phi, rows[:0])
        by_branch = Indicators.of_tables([numbers[:, None]], count)
        return cls(along, by_branch, branches.terms[rows], counts)

    def moves(self, sums: Floats, variances: Sequence[float]) -> Floats:
        """Those of ``chains.rows``, from the sums of all the branches."""
        root = np.sqrt(np.take(variances, self.terms) / self.counts)[:, None]
        by_group = self.by_branch.transposed()
        whole = by_group @ root**2

        def balanced(x: Floats) -> Floats:
            return x - root * ratio(by_group @ (root * x), whole).take(self.by_branch.entries, 0)

        own = balanced(root * sums.take(self.chains.rows, axis=0))
        return root * balanced(self.chains.solved(own, np.zeros_like(root)))
