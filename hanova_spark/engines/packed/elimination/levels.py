"""The small dense system of each of a block's lead levels:  A = Zₒ'WZₒ + 1/v.

Zₒ holds the margins that the level owns. Each *mirrors* a shared margin, as (Paris, Thai) does
Thai. So every level gets the same row of *slots*, one for each mirrored margin. The term with the
most slots is diagonal in A, and is eliminated first. That leaves a small matrix to invert.
A chain or a slope has slots too, like those of its term.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy import linalg

from hanova_spark.core.expr import Design, Floats, ratio
from hanova_spark.core.terms import Chain, Slope
from hanova_spark.engines.packed.chains import Chains, Positions
from hanova_spark.engines.packed.elimination.suitability import mirrors_of
from hanova_spark.engines.packed.packing import Block, label_hashes
from hanova_spark.frames.local.codes import Codes, group

WEAK = 1e-4  # a variance times its margins' weight


class Inverses(NamedTuple):
    """A⁻¹ for each level."""

    diagonal: Floats  # the inverse of the first term's part of A
    coupling: Floats  # that, times its part with the other terms
    rest: Floats  # the other terms' part of A⁻¹
    places: Codes  # of the owned margins, in the grid of levels and slots

    def as_column(self) -> Floats:
        """One kept value. A block that is packed again may order its grid otherwise, so the parts
        of two attempts must never meet.
        """
        return np.concatenate([self.coupling.shape, *map(np.ravel, self)])[:, None]

    @classmethod
    def of_column(cls, column: Floats) -> Inverses:
        levels, first, others = map(int, column[:3, 0])
        shapes = [(levels, first), (levels, first, others), (levels, others, others)]
        *parts, places = np.split(column[3:, 0], np.cumsum([*map(math.prod, shapes)]))
        diagonal, coupling, rest = map(np.reshape, parts, shapes)
        return cls(diagonal, coupling, rest, places.astype(np.intp))

    def times(self, sums: Floats) -> Floats:
        levels, first, others = self.coupling.shape
        grid = np.zeros((levels * (first + others), sums.shape[1]))
        grid[self.places] = sums
        top, bottom = np.split(grid.reshape(levels, first + others, -1), [first], axis=1)
        top_only = self.diagonal[..., None] * top
        if others:
            bottom[:] = self.rest @ (bottom - _transposed(self.coupling) @ top)
            top_only -= self.coupling @ bottom
        top[:] = top_only
        return grid.take(self.places, axis=0)


class Slots(NamedTuple):
    """The terms that have the lead, the independent one with the most slots first."""

    terms: list[int]  # their places in the design
    counts: list[int]
    of_cells: list[Codes]  # for each term, counted from its first slot
    multipliers: list[Floats | None]  # for each term that is a slope, its cells'
    mirrors: Codes  # each slot's margin among the block's, or −1 if it mirrors none
    places: Codes
    root: Floats | None  # if there are chains: L, for the slots after the first term's

    @classmethod
    def of(
        cls, Z: Design, lead: int, block: Block, number: int, orders: Mapping[int, Positions]
    ) -> Slots:
        """``number`` is the design's."""
        codes = [of_cells for of_cells, _ in block["labels"].values()]
        margins, index = block[f"margins_{number}"], block[f"index_{number}"]
        found = {
            place: group([codes[f] for f in term.without(lead)] or [0 * codes[0]])
            for place, term in enumerate(Z.terms)
            if lead in term
        }
        terms = sorted(found, key=lambda j: (isinstance(Z.terms[j], Chain), -len(found[j][1])))
        counts = [len(found[place][1]) for place in terms]
        ids, cells, owned = margins["term"], margins["cell"], margins["owned"]
        mirrors, mirrored = np.full(sum(counts), -1), mirrors_of(Z, lead)
        places = codes[lead][cells[:owned]].astype(np.intp) * sum(counts)
        for place, start in zip(terms, np.cumsum([0, *counts]), strict=False):
            slots = found[place][0]
            mine = np.flatnonzero(ids[:owned] == Z.terms[place].id)
            places[mine] += start + slots[cells[mine]]
            if place in mirrored:
                theirs = np.flatnonzero(ids == Z.terms[mirrored[place]].id)
                mirrors[start + slots[cells[theirs]]] = theirs

        slopes = [place for place, term in enumerate(Z.terms) if isinstance(term, Slope)]
        multipliers = [
            index.slopes.values[slopes.index(j) :: len(slopes)] if j in slopes else None
            for j in terms
        ]
        root = None
        if chains := [place for place in terms if isinstance(Z.terms[place], Chain)]:
            # Every level has the same chains: those of its terms without the lead.
            root = np.eye(sum(counts[1 : -len(chains)]))
            for place in chains:
                term, members = Z.terms[place], found[place][1]
                assert isinstance(term, Chain)
                alone = Design((Chain(term.without(lead), term.number),))
                each = {"term": np.full(len(members), alone.ids[0]), "cell": members}
                hashes = label_hashes(alone, block["labels"], each, slice(None))
                own = Chains.of(alone, *hashes, orders).root(np.eye(len(members)))
                root = linalg.block_diag(root, own) if len(root) else own
        of_cells = [found[place][0] for place in terms]
        return cls(terms, counts, of_cells, multipliers, mirrors, places, root)


class Factorised(NamedTuple):
    """With P the matrix that takes a response to its scores, if no margin were shared."""

    inverses: Inverses
    pooled: Floats  # H, the sum of the levels' Zₒ'PZₒ
    traces: Floats  # of those matrices, times the effects' correlations, for each term
    squares: Floats  # of those matrices' entries, summed for each pair of terms
    leverages: Floats  # of the cells


def factorise(slots: Slots, level: Codes, W: Floats, variances: Floats) -> Factorised:
    """``variances`` are those of the slots' terms.

    A chain's effects are L times independent steps. The algebra is done on those steps.
    """
    first, *counts = slots.counts
    levels, others = int(level.max()) + 1, sum(counts)
    v, V, L = variances[0], np.repeat(variances[1:], counts), slots.root
    starts = np.cumsum([0, *counts])
    other_slots = [each + start for each, start in zip(slots.of_cells[1:], starts, strict=False)]

    def times(values: Floats, *terms: int) -> Floats:
        for multiplier in (slots.multipliers[term] for term in terms):
            values = values if multiplier is None else values * multiplier
        return values

    def sums(places: Mapping[tuple[int, int], Codes], *shape: int) -> Floats:
        total = np.zeros(levels * math.prod(shape))
        for terms, each in places.items():
            total += np.bincount(each, times(W, *terms), len(total))
        return total.reshape(levels, *shape)

    # Each cell's place in a part of A, for each pair of terms.
    level = level.astype(np.intp)
    in_first = level * first + slots.of_cells[0]
    across = {(0, 1 + j): in_first * others + slot for j, slot in enumerate(other_slots)}
    rows = [(level * others + slot) * others for slot in other_slots]
    pairs = combinations_with_replacement(range(len(counts)), 2)
    among = {(1 + i, 1 + j): rows[i] + other_slots[j] for i, j in pairs}
    D, B = sums({(0, 0): in_first}, first), sums(across, first, others)
    gram = sums(among, others, others)
    gram += _transposed(np.triu(gram, 1))

    left = 1 / (1 + v * D)  # the share of a margin that the first term's effect leaves
    coupling = v * left[..., None] * B
    if L is not None:
        B, gram = B @ L, L.T @ gram @ L
    least = 1e-14 * np.eye(others) * gram  # rounding would swallow a smaller ridge
    B_left = B * left[..., None]
    gram -= v * _transposed(B) @ B_left
    root = np.sqrt(np.outer(V, V))
    K = np.linalg.inv(np.eye(others) + (gram + least) * root) * root
    BK = B_left @ K
    lost = np.einsum("lij,lij->li", BK, B_left)
    rest, with_first = (K, BK) if L is None else (L @ K @ L.T, BK @ L.T)

    leverages = times((v * left + v * v * lost).take(in_first), 0, 0)
    for terms, places in across.items():
        leverages -= 2 * v * times(with_first.take(places), *terms)
    for (i, j), places in among.items():
        leverages += (1 + (i != j)) * times(rest.take(places), i, j)

    # The three parts of Zₒ'PZₒ. The first term's is diag(D · left) − BK B_left'.
    of_others = scores_covariance(gram, V, K)
    mixed = B_left - B_left @ (V[:, None] * of_others)
    of_first = np.diag((D * left).sum(axis=0)) - np.tensordot(BK, B_left, ([0, 2], [0, 2]))
    pooled = _symmetric(of_first, mixed.sum(axis=0), of_others.sum(axis=0))
    traces = np.add.reduceat(pooled.diagonal(), [0, *(first + starts[:-1])])
    if L is not None:
        to_effects = linalg.block_diag(np.eye(first), np.linalg.inv(L))
        pooled = to_effects.T @ pooled @ to_effects
    low_rank = _transposed(B_left) @ BK
    first_squares = np.sum(D * left * (D * left - 2 * lost))
    first_squares += np.einsum("lij,lji->", low_rank, low_rank)
    in_term = np.repeat(np.eye(len(counts)), counts, axis=0)
    squares = _symmetric(
        np.array([[first_squares]]),
        np.einsum("lij,lij->j", mixed, mixed)[None] @ in_term,
        in_term.T @ np.einsum("lij,lij->ij", of_others, of_others) @ in_term,
    )
    inverses = Inverses(v * left, coupling, rest, slots.places)
    return Factorised(inverses, pooled, traces, squares, W * leverages)


def scores_covariance(gram: Floats, variances: Floats, inverse: Floats) -> Floats:
    """Z'PZ from G = Z'WZ and C⁻¹, or a stack of them.

    It is R − RC⁻¹R, where R = 1/v, and also G − GC⁻¹G. Each form cancels where its first matrix
    is the larger, and only the second holds at a variance of 0.
    """
    ridge = ratio(np.ones(len(variances)), variances)
    found = np.diag(ridge) - inverse * np.outer(ridge, ridge)
    weights = np.einsum("...ii->...i", gram).max(axis=tuple(range(gram.ndim - 2)))
    if len(weak := np.flatnonzero(weights < WEAK * ridge + np.where(variances == 0, np.inf, 0))):
        rows = gram[..., weak, :] - gram[..., weak, :] @ inverse @ gram
        found[..., weak, :], found[..., :, weak] = rows, _transposed(rows)
    return found


def _transposed(matrices: Floats) -> Floats:
    return np.swapaxes(matrices, -1, -2)


def _symmetric(first: Floats, mixed: Floats, second: Floats) -> Floats:
    return np.block([[first, mixed], [mixed.T, second]])
