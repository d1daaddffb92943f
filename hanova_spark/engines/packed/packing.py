"""Cutting cells into blocks by their largest factor, and indexing each block's margins.

A block holds all the cells of some levels of the largest factor, the lead. So it *owns* the margins
of every term that contains the lead: no other block adds to them. The other margins are *shared*.
A level too large for one block is dealt over all of them, and its margins are shared too.
So are all the margins of a lead that is ordered, which it is only if every factor is.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hanova_spark.core.expr import Design, Expr
from hanova_spark.core.hashing import labels_key
from hanova_spark.core.protocol import Plan
from hanova_spark.core.terms import Term
from hanova_spark.engines.packed import rebalancing
from hanova_spark.engines.packed.chains import Chains, Positions
from hanova_spark.engines.packed.index import Coded, index_design
from hanova_spark.frames.local.codes import Codes, codes_of, compact, narrow
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.local.hashing import hash_integers, hash_text

# A block's parts, by name. A pass fetches only those that it reads.
Block: TypeAlias = dict[str, Any]

BLOCK_CELLS = 250_000
BLOCK_ENTRIES = 5_000_000  # cells × terms, or cells × right-hand sides


@dataclass(frozen=True)
class Packing:
    factors: int
    designs: tuple[Design, ...]
    sums: tuple[str, ...]  # the cell table's extra columns
    lead: int
    blocks: int
    split_levels: tuple[int, ...] = ()  # hashes of the lead's oversized levels
    rebalanced: Design | None = None  # the design whose margins need their groups and chains
    orders: Mapping[int, Positions] = field(default_factory=dict)
    multipliers: Mapping[int, Expr] = field(default_factory=dict)

    @classmethod
    def of(cls, plan: Plan, lead: int, blocks: int, split_levels: Sequence[int]) -> Packing:
        orders = {factor: Positions.of(order) for factor, order in plan.orders.items()}
        layout = len(plan.labels), plan.designs, plan.sums, lead, blocks, tuple(split_levels)
        return cls(*layout, plan.rebalanced, orders, plan.multipliers)

    @property
    def labels(self) -> list[str]:
        return Term(range(self.factors)).labels

    @property
    def numbers(self) -> list[str]:
        return ["n", "y", "rows", "ss", *self.sums]

    @property
    def parts(self) -> list[str]:
        indexes = [f"{kind}_{i}" for i in range(len(self.designs)) for kind in ("index", "margins")]
        return ["size", "labels", "key", *self.numbers, *indexes, "parent_groups", "chains"]

    def homes(self, cells: LocalFrame) -> dict[int, Codes]:
        """The rows of each block that gets any."""
        lead = cells.data[self.labels[self.lead]]
        hashes, codes = hash_text(lead.dictionary), codes_of(lead)
        numbers = (hashes % self.blocks).astype(np.min_scalar_type(self.blocks))[codes]
        if self.split_levels:
            split = np.flatnonzero(np.isin(hashes, self.split_levels)[codes])
            keys = cells.select(*self.labels).take(split).values(labels_key(self.labels))
            numbers[split] = keys % self.blocks
        ends = np.cumsum(np.bincount(numbers, minlength=self.blocks))
        parts = np.split(np.argsort(numbers, kind="stable"), ends[:-1])
        return {number: rows for number, rows in enumerate(parts) if len(rows)}

    def piece(self, cells: LocalFrame, rows: Codes) -> LocalFrame:
        """Some rows, pooled, with dictionaries of their own labels alone."""
        piece = cells.select(*self.labels, *self.numbers).take(rows)
        piece = piece.with_columns({name: compact(piece.data[name]) for name in self.labels})
        return piece.pool(self.labels, self.sums)

    def pack(self, cells: LocalFrame) -> Block:
        """Pack one block's distinct cells, sorted by the lead's level.

        The order depends on the labels alone. Spark may rebuild a block from rows that arrive in
        another order, and its parts must still line up with copies and values kept from before.
        """
        labels = [cells.data[name] for name in self.labels]
        codes = [*map(codes_of, labels)]
        hashes = [hash_text(label.dictionary) for label in labels]
        keys = hash_integers(
            *(of_level[of_cells] for of_level, of_cells in zip(hashes, codes, strict=True))
        )
        ranks = narrow(np.argsort(np.argsort(hashes[self.lead])))[codes[self.lead]]
        order = np.argsort(keys)
        order = order[np.argsort(ranks[order], kind="stable")]
        multipliers = {j: cells.values(x)[order] for j, x in self.multipliers.items()}
        in_order = [narrow(of_cells)[order] for of_cells in codes]
        coded = Coded(in_order, hashes, self.lead, self.split_levels, self.orders, multipliers)
        block: Block = {
            "size": cells.length,
            "labels": {
                name: (of_cells, cells.data[name].dictionary)
                for name, of_cells in zip(self.labels, coded.codes, strict=True)
            },
            "key": keys[order],
            "parent_groups": None,
            "chains": None,
            **{name: _shrink(cells.data[name], order) for name in self.numbers},
        }
        for i, design in enumerate(self.designs):
            block[f"index_{i}"], block[f"margins_{i}"] = _, margins = index_design(design, coded)
            if design == self.rebalanced:
                owned = slice(margins["owned"])
                terms, found = label_hashes(design, block["labels"], margins, owned)
                block["chains"] = chains = Chains.of(design, terms, found, self.orders)
                groups = rebalancing.in_block(design, terms, found, chains, self.lead)
                block["parent_groups"] = groups
        return block


def label_hashes(
    design: Design, labels: Mapping[str, Any], margins: Mapping[str, Any], chosen: Codes | slice
) -> tuple[Codes, Codes]:
    """The terms of some of a block's margins, and their labels' hashes in the order of factors."""
    terms, cells = margins["term"][chosen], margins["cell"][chosen]
    hashes = [(codes, hash_text(dictionary)) for codes, dictionary in labels.values()]
    found = np.zeros((len(terms), max(map(len, design.terms))), np.int64)
    for term in design.terms:
        in_term = np.flatnonzero(terms == term.id)
        for place, factor in enumerate(term):
            codes, of_level = hashes[factor]
            found[in_term, place] = of_level[codes[cells[in_term]]]
    return terms, found


def block_count(cells: float, designs: Sequence[Design], width: int) -> int:
    breadth = max(width, sum(len(design.terms) for design in designs))
    return max(1, math.ceil(cells / min(BLOCK_CELLS, BLOCK_ENTRIES / breadth)))


def split_above(cells: float, blocks: int) -> float:
    """The most cells that a level may have and stay in one block."""
    return math.inf if blocks == 1 else cells / blocks / 2


def _shrink(values: NDArray[np.float64], order: Codes) -> NDArray[Any]:
    """A constant as one value, and counts in four bytes, without changing any of them."""
    if (values == values[0]).all():
        return values[:1].copy()
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return (single if (single == values).all() else values)[order]
