"""One design's matrix Z on one block of cells.

A product with Z costs one step for each cell and term. But terms share factors: the coefficients
of b, c and b:c can be added up once for each (b, c), and a cell then needs one step for all three.
Such a set of terms is a *bundle*, and the combinations of its factors are its *joint margins*.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from hanova_spark.core.expr import Design, Floats
from hanova_spark.core.protocol import Sparse
from hanova_spark.core.terms import Chain, Slope, Term
from hanova_spark.engines.matrices import Indicators
from hanova_spark.frames.local.codes import Codes, group, narrow
from hanova_spark.frames.local.hashing import hash_integers

STEPS_FOR_A_JOINT_MARGIN = 4  # beyond one for each of its terms


@dataclass(frozen=True)
class Index:
    """The block numbers its margins from 0: the owned, the shared, and then the joint ones."""

    cells: Indicators  # each cell's margin in each lone term, and its joint margin in each bundle
    joint: Indicators  # each joint margin's margins
    owned: int
    shared_keys: Codes  # ascending
    slopes: Indicators | None  # each cell's margin in each slope, with its multiplier

    @property
    def size(self) -> int:
        return self.owned + len(self.shared_keys)

    def times(self, coefficients: Floats) -> Floats:
        """Zδ."""
        if self.joint.shape[0]:
            coefficients = np.concatenate([coefficients, self.joint.matrix() @ coefficients])
        product = self.cells.matrix() @ coefficients
        if self.slopes:
            product += self.slopes.matrix() @ coefficients[: self.size]
        return product

    def sums(self, values: Floats) -> Floats:
        """Z'v."""
        sums = self.cells.transposed() @ values
        if self.joint.shape[0]:
            sums = sums[: self.size] + self.joint.transposed() @ sums[self.size :]
        return sums + self.slopes.transposed() @ values if self.slopes else sums

    def squared(self) -> Index:
        """With the square of each entry."""
        slopes = self.slopes
        return replace(self, slopes=slopes and replace(slopes, values=slopes.matrix().data ** 2))

    def matrix(self, cells: Codes | slice = slice(None)) -> Sparse:
        spread = sparse.vstack([sparse.identity(self.size), self.joint.matrix()], format="csr")
        matrix = sparse.csr_array(self.cells.matrix()[cells] @ spread)
        return matrix + self.slopes.matrix()[cells] if self.slopes else matrix

    def by_multiplier(self, cells: Codes) -> Iterator[tuple[Sparse, Floats | float]]:
        """Z's parts, as matrices of ones for these cells, each with every cell's multiplier."""
        yield replace(self, slopes=None).matrix(cells), 1.0
        if self.slopes:
            whole, count = self.slopes.matrix(), self.slopes.shape[0]
            margins, values = (each.reshape(count, -1).T for each in (whole.indices, whole.data))
            for of_cells, x in zip(margins, values, strict=True):
                yield Indicators.of_tables([of_cells[cells, None]], self.size).matrix(), x

    def margins(self) -> Codes:
        """A row for each cell, which lists its margins."""
        return self.matrix().indices.reshape(self.cells.shape[0], -1)


@dataclass(frozen=True)
class Coded:
    """A block's cells."""

    codes: Sequence[Codes]  # of each factor's labels
    hashes: Sequence[Codes]  # of each factor's labels, by code
    lead: int
    split_levels: Sequence[int]
    ordered: Collection[int]
    multipliers: Mapping[int, Floats]  # by covariate

    def groups(self, factors: Term, cells: Codes | slice = slice(None)) -> tuple[Codes, Codes]:
        return group([self.codes[f][cells] for f in factors] or [0 * self.codes[0][cells]])

    def hashed(self, factor: int, cells: Codes) -> Codes:
        return self.hashes[factor][self.codes[factor][cells]]


def index_design(design: Design, cells: Coded) -> tuple[Index, dict[str, Any]]:
    """The index, and what else is known of each margin."""
    count = len(cells.codes[0])
    levels = [*map(len, cells.hashes)]
    found = []
    numbers = []
    margins = 0
    slopes = [term for term in design.terms if isinstance(term, Slope)]
    others = bundles([term for term in design.terms if term not in slopes], levels, count)
    lone: list[tuple[Term, list[Term]]] = [(term, [term]) for term in slopes]
    for factors, terms in [*others, *lone]:
        of_cells, members = cells.groups(factors)
        of_joint = []
        for term in terms:
            groups, representatives = cells.groups(term, members)
            of_joint.append(margins + groups)
            # Its last cell depends on the cells' order alone, and not on the codes of labels.
            last = np.zeros(len(representatives), np.intp)
            np.maximum.at(last, groups, members)
            found.append(_described(term, last, cells))
            margins += len(representatives)
        numbers.append((of_cells, np.column_stack(of_joint)))
    ids, keys, members, shared = map(np.concatenate, zip(*found, strict=True))

    # Owned margins lie in the order of their cells, so that a product reads them from the cache.
    order = np.lexsort([np.where(shared, keys, members), shared])
    places = np.empty(margins, np.int32)
    places[order] = np.arange(margins)
    columns = np.empty((count, len(numbers)), np.int32)
    joint = []
    size = margins
    for j, (of_cells, table) in enumerate(numbers):
        if table.shape[1] == 1:
            columns[:, j] = places[table[:, 0]][of_cells]
        else:
            columns[:, j] = size + of_cells
            joint.append(places[table])
            size += len(table)
    owned = margins - int(shared.sum())
    plain, sloped = np.hsplit(columns, [len(numbers) - len(slopes)])
    matrices = Indicators.of_tables([plain], size), Indicators.of_tables(joint, margins)
    of_slopes = None
    if slopes:
        values = np.column_stack([cells.multipliers[term.covariate] for term in slopes])
        of_slopes = replace(Indicators.of_tables([sloped], margins), values=values.ravel())
    details = {
        "owned": owned,
        "term": narrow(ids[order]),
        "key": keys[order],
        "cell": narrow(members[order]),  # one of the margin's cells, for its labels
    }
    return Index(*matrices, owned, keys[order[owned:]], of_slopes), details


def bundles(
    terms: Sequence[Term], levels: Sequence[int], cells: int
) -> Iterator[tuple[Term, list[Term]]]:
    """Each bundle's factors and terms. It grows by a factor while that spares steps."""
    left = sorted(terms, key=lambda term: (-term.order, math.prod(levels[f] for f in term)))
    ids = np.array([term.mask for term in left])

    def within(factors: Term) -> Any:
        return ids & ~factors.mask == 0

    def steps_for_a_term(factors: Term) -> float:
        count = within(factors).sum()
        possible = float(math.prod(levels[f] for f in factors))
        joint_margins = -possible * math.expm1(-cells / possible)  # if cells fell at random
        return (1 + joint_margins / cells * (count + STEPS_FOR_A_JOINT_MARGIN)) / count

    while left:
        factors = left[0]
        while True:
            grown = min(
                (factors, *(Term([*factors, f]) for f in range(len(levels)))), key=steps_for_a_term
            )
            if grown == factors:
                break
            factors = grown
        if steps_for_a_term(factors) < 1:
            taken = within(factors)
        else:
            factors = left[0]
            taken = ids == ids[0]
        yield factors, [term for term, is_in in zip(left, taken, strict=True) if is_in]
        left = [term for term, is_in in zip(left, taken, strict=True) if not is_in]
        ids = ids[~taken]


def _described(term: Term, members: Codes, cells: Coded) -> tuple[Codes, Codes, Codes, Codes]:
    """The term, key and cell of each of a term's margins, and whether blocks share it."""
    ids = np.full(len(members), term.id)
    keys = hash_integers(ids, *(cells.hashed(factor, members) for factor in term))
    is_split = np.isin(cells.hashed(cells.lead, members), cells.split_levels)
    # A chain needs all its margins in one place, and beside those of its term.
    is_spread = is_split | (cells.lead not in term) | (cells.lead in cells.ordered)
    can_be_shared = term.order < len(cells.codes) or isinstance(term, Chain)
    return ids, keys, members, is_spread & can_be_shared
