"""The pass that factorises."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from hanova_spark.core.expr import Design, Expr, Floats, ratio
from hanova_spark.core.protocol import Sparse
from hanova_spark.engines.packed.chains import Chains, Positions
from hanova_spark.engines.packed.elimination.levels import Slots, factorise
from hanova_spark.engines.packed.elimination.rough import RoughSystem
from hanova_spark.engines.packed.elimination.shared import DenseSystem, SharedSystem, Sums
from hanova_spark.engines.packed.elimination.suitability import counterparts_of, mirrors_of
from hanova_spark.engines.packed.index import Index
from hanova_spark.engines.packed.packing import Block
from hanova_spark.engines.packed.passes import BlockPass, Output
from hanova_spark.engines.packed.tasks import Step
from hanova_spark.frames.local.codes import Codes, group

# An entry of one of the ``Sums`` is reduced at the position (1 + its field, row, column).
BITS = 28


@dataclass(frozen=True)
class Factorise:
    """A step, and in the same pass a factor. The block keeps the levels' inverses."""

    step: Step
    factor: Expr
    lead: int
    most_cells: float  # that a level could have
    orders: Mapping[int, Positions]

    @property
    def has_notes(self) -> bool:
        return self.step.has_notes

    def __call__(self, block: Block) -> Output:
        this = BlockPass(self.step.context, block)
        Z = self.factor.design
        assert Z is not None
        variances, is_rough = self.factor.detail
        codes = [of_cells for of_cells, _ in block["labels"].values()]
        margins, index = this.margins(Z), this.index(Z)
        W, noisiness = (this.cells().full(arg)[:, 0] for arg in self.factor.args)
        level = codes[self.lead]
        is_owned = np.zeros(int(level.max()) + 1, bool)
        is_owned[level[margins["cell"][: index.owned]]] = True
        is_whole = is_owned[level]

        slots = Slots.of(Z, self.lead, block, self.step.context.layouts[Z].number, self.orders)
        found = factorise(slots, level, W * is_whole, np.take(variances, slots.terms))
        kept = W * np.clip(1 - found.leverages, 0, 1)
        by_part = np.array([kept, kept * noisiness])
        cells = np.vstack([by_part.sum(axis=1), by_part @ by_part.T, [is_owned.sum(), 0]])

        by_margin = index.squared().sums(np.column_stack([kept, *(kept * by_part)]))[index.owned :]
        if is_rough:  # then no level is split
            grams = [
                _with_parents(Z, self.lead, slots, margins, by_margin[:, 0]),
                np.zeros((1, 1)),
            ]
        else:
            # Of a level that has every cell, T alone takes all that its own effects do.
            filled = np.minimum(np.bincount(level) / self.most_cells, 1)[level]
            weights = ratio(kept, 1 - filled * found.leverages)
            grams = _grams(Z, self.lead, index, codes, weights, is_whole)
        rows = this.shared_rows(Z)
        is_mirror = slots.mirrors >= 0
        entries = [
            *((gram, rows) for gram in grams),
            (found.pooled[is_mirror][:, is_mirror], rows[slots.mirrors[is_mirror] - index.owned]),
            (np.diag(found.traces), np.array(slots.terms)),
            (found.squares, np.array(slots.terms)),
            (by_margin, rows),
            (cells, np.arange(len(cells))),
        ]
        output = self.step(block)
        positions, sums = [output.positions], [output.sums]
        for field, (matrix, places) in enumerate(entries, 1):
            each = sparse.coo_array(matrix)
            each.eliminate_zeros()
            columns = each.col if matrix is by_margin else places[each.col]
            positions.append((field << 2 * BITS) + (places[each.row] << BITS) + columns)
            sums.append(np.pad(each.data[:, None], [(0, 0), (output.sums.shape[1] - 1, 0)]))
        all_kept = [*output.kept, found.inverses.as_column()]
        return Output(np.concatenate(positions), np.vstack(sums), output.note, all_kept)

    def results(
        self, positions: Codes, sums: Floats, ids: Codes, chains: Chains
    ) -> tuple[int, SharedSystem]:
        """On the driver: how many of the positions are the step's, and what the others hold.

        ``ids`` has the term of each shared margin.
        """
        Z = self.factor.design
        assert Z is not None
        sizes = [*[len(ids)] * 3, *[len(Z.terms)] * 2, max(3, len(ids)), 4]
        ends = np.searchsorted(positions, np.arange(1, len(sizes) + 2) << 2 * BITS)
        matrices = []
        for size, start, end in zip(sizes, ends, ends[1:], strict=False):
            places = np.divmod(positions[start:end] % 2 ** (2 * BITS), 2**BITS)
            matrices.append(sparse.csr_array((sums[start:end, -1], places), (size, size)))
        alike = mirrors_of(Z, self.lead), counterparts_of(Z, self.lead)
        terms = (ids[:, None] == Z.ids).argmax(axis=1)
        variances, is_rough = self.factor.detail
        kind = RoughSystem if is_rough else DenseSystem
        return int(ends[0]), kind(Sums(*matrices), np.array(variances), terms, *alike, chains)


def _grams(
    Z: Design, lead: int, index: Index, codes: Sequence[Codes], weights: Floats, is_whole: Codes
) -> list[Sparse]:
    """G, of the whole levels and of the split ones. Cells with the same margins are added first."""
    factors = {factor for term in Z.terms for factor in term} - {lead}
    split_level = ~is_whole * (1 + codes[lead].astype(int))
    alike, members = group([*(codes[f] for f in factors), split_level])
    parts = [(ones[:, index.owned :], x) for ones, x in index.by_multiplier(members)]
    pairs = list(product([(ones, x) for ones, x in parts if ones.nnz], repeat=2))
    return [
        sum(
            left.T @ right.multiply(np.bincount(alike, weights * is_in * x * z)[:, None])
            for (left, x), (right, z) in pairs
        )
        for is_in in (is_whole, ~is_whole)
    ]


def _with_parents(
    Z: Design, lead: int, slots: Slots, margins: Mapping[str, Any], D: Floats
) -> Sparse:
    """G where a shared margin meets a mirrored one that it lies in. That is the margin's weight."""
    owned = margins["owned"]
    ids, cells = margins["term"][owned:], margins["cell"][owned:]
    parents, children = [], []
    starts = np.cumsum([0, *slots.counts])
    for term, of_cells, start in zip(slots.terms, slots.of_cells, starts, strict=False):
        if slots.mirrors[start] < 0:
            continue
        mirror = Z.terms[term].without(lead)
        children.append(
            np.flatnonzero(np.isin(ids, [J.id for J in Z.terms if mirror.lies_within(J)]))
        )
        parents.append(slots.mirrors[start + of_cells[cells[children[-1]]]] - owned)
    parent, child = np.concatenate(parents), np.concatenate(children)
    return sparse.coo_array((D[child], (parent, child)), (len(ids), len(ids)))
