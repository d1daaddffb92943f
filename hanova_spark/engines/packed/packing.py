"""Cutting cells into blocks by their largest factor, and indexing each block's margins.

A block holds all the cells of some levels of the largest factor, the lead. So it *owns* the margins
of every term that contains the lead: no other block adds to them. The other margins are *shared*.
A level too large for one block is dealt over all of them, and its margins are shared too.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hanova_spark.core.expr import Design, column, hashed, labels_key
from hanova_spark.core.terms import Term
from hanova_spark.frames.local.codes import Codes, codes_of, compact, group
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.local.hashing import hash_integers, hash_text

# A block's parts, by name. A pass fetches only those that it reads.
Block: TypeAlias = dict[str, Any]

BLOCK_CELLS = 250_000
BLOCK_ENTRIES = 5_000_000  # cells × terms, or cells × right-hand sides


@dataclass(frozen=True)
class Index:
    """One design on one block. The block numbers its margins from 0, the owned ones first."""

    margins: Codes  # (cells, terms): each cell's margin in each term
    owned: int
    shared_keys: NDArray[np.int64]  # ascending


@dataclass(frozen=True)
class Packing:
    factors: int
    designs: tuple[Design, ...]
    sums: tuple[str, ...]  # the cell table's extra columns
    lead: int
    blocks: int
    split_levels: tuple[int, ...] = ()  # hashes of the lead's oversized levels

    @property
    def labels(self) -> list[str]:
        return Term(range(self.factors)).labels

    @property
    def numbers(self) -> list[str]:
        return ["n", "y", "rows", "ss", *self.sums]

    @property
    def parts(self) -> list[str]:
        indexes = [f"{kind}_{i}" for i in range(len(self.designs)) for kind in ("index", "margins")]
        return ["size", "labels", "key", *self.numbers, *indexes]

    def cut(self, cells: LocalFrame) -> Iterator[tuple[int, LocalFrame]]:
        """The cells of each block that gets any."""
        home = cells.values(hashed(column(self.labels[self.lead]))).copy()
        split = np.flatnonzero(np.isin(home, self.split_levels))
        home[split] = cells.select(*self.labels).take(split).values(labels_key(self.labels))
        numbers = _narrow(home % self.blocks)
        ends = np.cumsum(np.bincount(numbers, minlength=self.blocks))
        for number, rows in enumerate(np.split(np.argsort(numbers, kind="stable"), ends[:-1])):
            if len(rows):
                piece = cells.take(rows)
                yield number, piece.with_columns({f: compact(piece.data[f]) for f in self.labels})

    def pack(self, cells: LocalFrame) -> Block:
        """Pack one block's distinct cells, sorted by the lead's level.

        The order depends on the labels alone. Spark may rebuild a block from rows that arrive in
        another order, and its parts must still line up with copies and values kept from before.
        """
        hashes = [cells.values(hashed(column(name))) for name in self.labels]
        keys = hash_integers(*hashes)
        lead = cells.data[self.labels[self.lead]]
        ranks = _narrow(np.argsort(np.argsort(hash_text(lead.dictionary))))[codes_of(lead)]
        order = np.argsort(keys)
        order = order[np.argsort(ranks[order], kind="stable")]
        cells, hashes = cells.take(order), [each[order] for each in hashes]
        codes = [codes_of(cells.data[name]) for name in self.labels]
        block: Block = {
            "size": cells.length,
            "labels": {
                name: (_narrow(own), cells.data[name].dictionary)
                for name, own in zip(self.labels, codes, strict=True)
            },
            "key": keys[order],
            **{name: _shrink(cells.data[name]) for name in self.numbers},
        }
        for i, design in enumerate(self.designs):
            block[f"index_{i}"], block[f"margins_{i}"] = self._index(design, codes, hashes)
        return block

    def _index(
        self, design: Design, codes: Sequence[Codes], hashes: Sequence[Codes]
    ) -> tuple[Index, dict[str, Any]]:
        numbers, found = [], []
        for term in design.terms:
            groups, members = group([codes[factor] for factor in term] or [0 * codes[0]])
            ids = np.full(len(members), term.id)
            keys = hash_integers(ids, *(hashes[factor][members] for factor in term))
            is_split = np.isin(hashes[self.lead][members], self.split_levels)
            shared = (is_split | (self.lead not in term)) & (term.order < self.factors)
            numbers.append(groups)
            found.append((ids, keys, members, shared))
        ids, keys, members, shared = map(np.concatenate, zip(*found, strict=True))

        order = np.argsort(keys)
        order = order[np.argsort(shared[order], kind="stable")]
        places = _narrow(np.argsort(order))
        starts = np.cumsum([0, *(len(each[0]) for each in found)])
        margins = np.column_stack([places[starts[t] :][own] for t, own in enumerate(numbers)])
        owned = len(keys) - int(shared.sum())
        details = {
            "owned": owned,
            "term": _narrow(ids[order]),
            "key": keys[order],
            "cell": _narrow(members[order]),  # one of the margin's cells, for its labels
        }
        return Index(margins, owned, keys[order[owned:]]), details


def block_count(cells: float, designs: Sequence[Design], width: int) -> int:
    breadth = max(width, sum(len(design.terms) for design in designs))
    return max(1, math.ceil(cells / min(BLOCK_CELLS, BLOCK_ENTRIES / breadth)))


def split_above(cells: float, blocks: int) -> float:
    """The most cells that a level may have and stay in one block."""
    return math.inf if blocks == 1 else cells / blocks / 2


def _narrow(integers: Codes) -> Codes:
    return integers.astype(np.min_scalar_type(int(integers.max(initial=0))))


def _shrink(values: NDArray[np.float64]) -> NDArray[Any]:
    """A constant as one value, and counts in four bytes, without changing any of them."""
    if (values == values[0]).all():
        return values[:1].copy()
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return single if (single == values).all() else values
