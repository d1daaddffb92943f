"""``Design.rebalanced`` as sparse products, for the margins that one block or the driver holds.

A *branch* is the margins of one term within one group. A group whose parent has the lead lies
within one block. Any other has *open* branches, whose margins are spread over the blocks. They
send their sums of residuals to the driver, which holds the rest of the group, and get their moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hanova_spark.core.expr import Design, Floats, ratio
from hanova_spark.core.terms import Chain, groups_by_parent
from hanova_spark.engines.matrices import Indicators
from hanova_spark.engines.packed.branches import Branches, ChainBranches, group_keys
from hanova_spark.engines.packed.chains import Chains
from hanova_spark.frames.local.codes import Codes, group, narrow


@dataclass(frozen=True)
class Groups:
    """The open branches come first, in the order of their keys."""

    by_margin: Indicators  # each margin's branches
    open: Branches
    # Of the branches whose moves are found here: in a block, all but the open ones.
    by_branch: Indicators  # each branch's group
    terms: Codes
    sizes: Codes | Floats
    of_chains: ChainBranches | None = None

    def branch_sums(self, residual: Floats) -> Floats:
        return self.by_margin.transposed() @ residual

    def settled(self, sums: Floats) -> Floats:
        """Those of the branch sums that ``moves`` takes."""
        return sums[len(sums) - len(self.sizes) :]

    def moves(self, sums: Floats, variances: Sequence[float]) -> Floats:
        prior = (np.take(variances, self.terms) / self.sizes)[:, None]  # variance of a mean effect
        by_group = self.by_branch.transposed()
        common = ratio(by_group @ (prior * sums), by_group @ prior)
        moves = common.take(self.by_branch.entries, axis=0)  # several times quicker than indexing
        np.multiply(prior, np.subtract(sums, moves, out=moves), out=moves)
        if self.of_chains:
            moves[self.of_chains.chains.rows] += self.of_chains.moves(sums, variances)
        return moves

    def of_margins(self, moves: Floats) -> Floats:
        return self.by_margin.matrix() @ moves


def in_block(design: Design, terms: Codes, hashes: Codes, chains: Chains, lead: int) -> Groups:
    """For a block's owned margins. ``hashes`` has their labels', in the order of their factors."""
    margins, keys, places, parents, sizes = _links(design, terms, hashes, chains)
    is_open = (parents >> lead) & 1 == 0
    groups, settled = _groups(len(terms), margins, Branches(keys, places, sizes), is_open, True)
    return replace(groups, of_chains=ChainBranches.of(design, terms, hashes, chains, settled))


def on_driver(
    design: Design, terms: Codes, hashes: Codes, chains: Chains, spread: Branches
) -> Groups:
    """For the driver's margins, and the open branches of all blocks."""
    margins, keys, places, _, sizes = _links(design, terms, hashes, chains)
    links = Branches(*map(np.concatenate, zip((keys, places, sizes), spread, strict=True)))
    is_open = np.arange(len(links.keys)) >= len(margins)
    groups, settled = _groups(len(terms), margins, links, is_open, False)
    return replace(groups, of_chains=ChainBranches.of(design, terms, hashes, chains, settled))


def _links(design: Design, terms: Codes, hashes: Codes, chains: Chains) -> list[Any]:
    """Each margin, once for each of its groups: with a key, a term, a parent and sizes."""
    parts = np.column_stack(chains.sizes())
    rows = {term: np.flatnonzero(terms == term.id) for term in design.terms}
    links = []
    for parent, members in groups_by_parent(design.terms).items():
        for term in members:
            margins, place = rows[term], design.terms.index(term)
            keys = group_keys(parent, term, hashes[margins]) + place
            sizes = parts[margins]
            if isinstance(term, Chain) and term.along not in parent:  # whole chains move
                sizes[:, 0] = sizes[:, 1]
            places, ids = (np.full(len(margins), each) for each in (place, parent.id))
            links.append((margins, keys, places, ids, sizes))
    return [*map(np.concatenate, zip(*links, strict=True))]


def _groups(
    count: int, margins: Codes, found: Branches, is_open: Codes, is_block: bool
) -> tuple[Groups, Branches]:
    """Also gives the branches whose moves are found here.

    Each link is ``found`` as a branch of its own. Those beyond ``margins`` lie elsewhere.
    """
    keys, places, parts = found
    distinct, parent = np.unique(keys - places, return_inverse=True)
    branch, links = group([parent, places])
    opens = np.bincount(branch, is_open, len(links)) > 0
    order = np.lexsort([places[links], parent[links], ~opens])
    branch = np.argsort(order)[branch]
    links = links[order]
    sizes = np.column_stack([np.bincount(branch, part) for part in parts.T]).astype(float)
    first, here = slice(opens.sum()), slice(opens.sum() * is_block, None)
    spread, settled = (Branches(keys[links[x]], places[links[x]], sizes[x]) for x in (first, here))
    counts = narrow(sizes[here, 0].astype(np.int64))
    groups = Groups(
        Indicators.at(margins, branch[: len(margins)], (count, len(links))),
        spread,
        Indicators.of_tables([parent[links[here], None]], len(distinct)),
        narrow(settled.terms),
        counts if (counts == sizes[here, 0]).all() else sizes[here, 0].copy(),
    )
    return groups, settled
