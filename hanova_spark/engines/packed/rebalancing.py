"""``Design.rebalanced`` as sparse products, for the margins that one block or the driver holds.

A *branch* is the margins of one term within one group. A group whose parent has the lead lies
within one block. Any other has *open* branches, whose margins are spread over the blocks. They
send their sums of residuals to the driver, which holds the rest of the group, and get their moves.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hanova_spark.core.expr import Design, Floats, ratio
from hanova_spark.core.terms import Chain, groups_by_parent
from hanova_spark.engines.matrices import Indicators
from hanova_spark.engines.packed.chains import Chains
from hanova_spark.frames.local.codes import Codes, group, narrow
from hanova_spark.frames.local.hashing import hash_integers


@dataclass(frozen=True)
class Branches:
    keys: Codes  # those of their groups, plus their terms
    terms: Codes  # their places in the design
    sizes: Floats  # 1'K⁻¹1, which for independent effects is the number of margins


@dataclass(frozen=True)
class Groups:
    """The open branches come first, in the order of their keys."""

    by_margin: Indicators  # each margin's branches
    open: Branches
    # Of the branches whose moves are found here: in a block, all but the open ones.
    by_branch: Indicators  # each branch's group
    terms: Codes
    sizes: Codes | Floats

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
        return np.multiply(prior, np.subtract(sums, moves, out=moves), out=moves)

    def of_margins(self, moves: Floats) -> Floats:
        return self.by_margin.matrix() @ moves


def in_block(design: Design, terms: Codes, hashes: Codes, chains: Chains, lead: int) -> Groups:
    """For a block's owned margins. ``hashes`` has their labels', in the order of their factors."""
    margins, keys, places, parents, sizes = _links(design, terms, hashes, chains)
    return _groups(len(terms), margins, keys, places, sizes, (parents >> lead) & 1 == 0, True)


def on_driver(
    design: Design, terms: Codes, hashes: Codes, chains: Chains, spread: Branches
) -> Groups:
    """For the driver's margins, and the open branches of all blocks."""
    margins, keys, places, _, sizes = _links(design, terms, hashes, chains)
    keys, places = np.append(keys, spread.keys - spread.terms), np.append(places, spread.terms)
    is_open = np.arange(len(keys)) >= len(margins)
    return _groups(
        len(terms), margins, keys, places, np.append(sizes, spread.sizes), is_open, False
    )


def _links(design: Design, terms: Codes, hashes: Codes, chains: Chains) -> list[Any]:
    """Each margin, once for each of its groups: with its key, term, parent and part of the size."""
    alone, with_chain = chains.sizes()
    rows = {term: np.flatnonzero(terms == term.id) for term in design.terms}
    links = []
    for parent, members in groups_by_parent(design.terms).items():
        for term in members:
            margins = rows[term]
            ids = np.full(len(rows[term]), parent.id)
            keys = hash_integers(ids, *(hashes[margins, term.index(factor)] for factor in parent))
            places = np.full(len(margins), design.terms.index(term))
            moves_whole = isinstance(term, Chain) and term.along not in parent
            sizes = (with_chain if moves_whole else alone)[margins]
            links.append((margins, keys, places, ids, sizes))
    return [*map(np.concatenate, zip(*links, strict=True))]


def _groups(
    count: int,
    margins: Codes,
    keys: Codes,
    places: Codes,
    parts: Floats,
    is_open: Codes,
    is_block: bool,
) -> Groups:
    """The links beyond ``margins`` stand for margins elsewhere."""
    distinct, parent = np.unique(keys, return_inverse=True)
    branch, links = group([parent, places])
    opens = np.bincount(branch, is_open, len(links)) > 0
    order = np.lexsort([places[links], parent[links], ~opens])
    branch = np.argsort(order)[branch]
    links = links[order]
    open_count = int(opens.sum())
    sizes = np.bincount(branch, parts).astype(float)
    first, here = slice(open_count), slice(open_count * is_block, None)
    counts = narrow(sizes[here].astype(np.int64))
    return Groups(
        Indicators.at(margins, branch[: len(margins)], (count, len(links))),
        Branches((keys + places)[links[first]], places[links[first]], sizes[first]),
        Indicators.of_tables([parent[links[here], None]], len(distinct)),
        narrow(places[links[here]]),
        counts if (counts == sizes[here]).all() else sizes[here],
    )
