"""Which factors lie below which, found from the cells."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import permutations
from typing import NamedTuple

import numpy as np

from hanova_spark.core.cells import n, rows
from hanova_spark.core.expr import Design, Floats, add_up, ratio, stack, where
from hanova_spark.core.hashing import hashed, signs
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.protocol import Engine
from hanova_spark.core.terms import Term

FINER = 1.1  # a child has this many times its parent's levels; closer factors are aliases
MOST_PARENTS = 4  # for each child on average; beyond this, straddling is not worth measuring
MOST_STRADDLING = 0.25
DRAWS = 12
PARENTS_IN_PASS = 3
LEAST_EVIDENCE = 5  # rows that would have shown a second parent, were the factors crossed
BLANK_HASH = -7444071767201028348  # XXH64 of the empty label, as every engine computes it

# A factor of many levels with few cells each is fitted after the much coarser ones, crossed or
# not. Under one penalty, their strong effects would leave its noise unshrunk.
SPARSE_LEVELS = 50
SPARSE_CELLS_PER_LEVEL = 4
SPARSE_FINER = 4

Pair = tuple[int, int]  # a parent and its child


@dataclass(frozen=True)
class Nesting:
    """Each of the first three sets holds those before it."""

    exact: frozenset[Pair] = frozenset()  # every child has one parent
    nested: frozenset[Pair] = frozenset()  # a few may straddle parents
    below: frozenset[Pair] = frozenset()  # or the child is crossed with the parent, but sparse
    margins: Mapping[Term, int] = field(default_factory=dict)
    # Pairs in which a child tells its parent, blank labels aside. The finest come first.
    telling: tuple[Pair, ...] = ()
    has_blank_parents: bool = False  # in rows of a child whose other rows name one


class _Overlap(NamedTuple):
    """How a factor's levels lie across those of a parent.

    The first three are shares of the parent's variation that lie within the factor's levels: 0 if
    the factor is nested in the parent, and near 1 if the two are crossed.
    """

    straddling: float
    of_named: float  # without the factor's blank level, which may lie in every parent
    disagreement: float  # without the blanks of either, and for each repeat of a level
    evidence: float  # how many rows would disagree, were the two crossed
    partly_blank: float  # the levels that name a parent in only some of their rows


def with_ancestors(term: Term, pairs: frozenset[Pair]) -> set[int]:
    factors = set(term)
    while parents := {parent for parent, child in pairs if child in factors} - factors:
        factors |= parents
    return factors


def find_nesting(engine: Engine, spec: ModelSpec) -> Nesting:
    """Given penalties or terms refer to the levels by order, so nothing is sought for them."""
    if not spec.adapts_to_table or spec.terms is not None:
        return Nesting()
    return measure_nesting(engine, spec.factors.design, spec.order_designs)


def measure_nesting(engine: Engine, factors: Design, designs: Sequence[Design]) -> Nesting:
    """The sizes of the designs' terms rule out most crossed pairs, with no pass over the cells."""
    margins = {
        term: count
        for Z in dict.fromkeys([factors, *designs])
        if Z.terms
        for term, count in zip(Z.terms, engine.margin_counts(Z), strict=True)
    }
    levels = [margins[term] for term in factors.terms]

    def may_nest(parent: int, child: int) -> bool:
        pairs = margins.get(Term([parent, child]), 0)  # unknown at order 1
        is_filled = pairs == levels[parent] * levels[child]
        is_finer = levels[parent] > 1 and levels[child] >= FINER * levels[parent]
        is_near = pairs < MOST_PARENTS * levels[child]
        return is_finer and is_near and not is_filled

    candidates = [pair for pair in permutations(range(len(levels)), 2) if may_nest(*pair)]
    if not candidates:
        return Nesting()
    parents = sorted({parent for parent, _ in candidates})
    found: dict[Pair, _Overlap] = {}
    for start in range(0, len(parents), PARENTS_IN_PASS):
        some, cells = _overlaps(engine, factors, parents[start : start + PARENTS_IN_PASS])
        found |= {pair: some[pair] for pair in candidates if pair in some}

    def is_sparse(parent: int, child: int) -> bool:
        has_many = levels[child] >= max(SPARSE_LEVELS, SPARSE_FINER * levels[parent])
        return (
            has_many and cells < min(SPARSE_CELLS_PER_LEVEL, 0.75 * levels[parent]) * levels[child]
        )

    exact = frozenset(pair for pair, each in found.items() if each.straddling < 1e-12)
    nested = frozenset(
        pair
        for pair, each in found.items()
        if min(each.straddling, each.of_named) <= MOST_STRADDLING
    )
    below = nested | {pair for pair in candidates if is_sparse(*pair)}
    telling = [
        pair
        for pair, each in found.items()
        if each.disagreement <= MOST_STRADDLING and each.evidence >= LEAST_EVIDENCE
    ]
    telling.sort(key=lambda pair: (-levels[pair[0]], pair[0], -levels[pair[1]]))
    has_blanks = any(found[pair].partly_blank for pair in telling)
    return Nesting(exact, nested, below, margins, tuple(telling), has_blanks)


def _overlaps(
    engine: Engine, Z: Design, parents: Sequence[int]
) -> tuple[dict[Pair, _Overlap], int]:
    """Of every factor with each of these parents, in one pass. Also returns the number of cells.

    Each level of a parent draws signs u, so a share is a ratio of two variances of u. A level
    counts by its cells, and within it a cell counts by the root of its rows: stray rows matter
    little, yet skewed counts alone do not pass for nesting.
    """
    is_blank = add_up([Z.key.equals(hashed(term.id, BLANK_HASH)) for term in Z.terms])
    is_named = 1 - is_blank
    in_parents = [Z.in_term(Term([parent])) for parent in parents]
    drawn = where(is_blank, 1.0, signs(Z.key, range(DRAWS), -4))
    u = Z @ stack(drawn * each for each in in_parents)
    weight = rows**0.5
    cells, size, signed = Z.margin_sums(1.0), Z.margin_sums(weight), Z.margin_sums(weight * u)
    blank = Z.margin_sums(weight * (Z @ stack(is_blank * each for each in in_parents)))
    # A blank parent drew 1, so taking its weight away leaves the sums over the named ones.
    known = is_named * (size - blank) * (size - blank > 1e-9 * size)
    known_sum = is_named * (signed - blank.take(np.repeat(range(len(parents)), DRAWS)))
    mean = signed / size
    over_draws = np.repeat(np.eye(len(parents)), DRAWS, axis=0) / DRAWS
    spread = cells * (1 - mean**2) @ over_draws
    sums = {
        "cells": cells,
        "named_cells": is_named * cells,
        "means": cells * mean,
        "spread": spread,
        "named_spread": is_named * spread,
        "known": known,
        "known_sum": known_sum,
        "within": known - (known_sum**2 @ over_draws) / known,
        "repeats": (known > 1) * (known - 1),
        "blank": blank,
        "partly_blank": (known > 0) * (blank > 0),
    }
    *totals, (weighted,) = engine.run(totals=[*map(Z.term_sums, sums.values()), abs(n - rows)])[1]
    total = {name: each.reshape(len(Z.terms), -1) for name, each in zip(sums, totals, strict=True)}

    def variance(signs_sum: Floats, count: Floats) -> Floats:
        left = 1 - ratio(signs_sum**2 @ over_draws, count**2, otherwise=1.0)
        return left * (left > 1e-12)

    overall = variance(total["means"], total["cells"])
    of_known = variance(total["known_sum"], total["known"])
    # In a table of means a child has one row that names its parent, so its blank row is the repeat.
    is_mostly_known = total["known"] >= total["blank"]
    evidence = of_known * (total["repeats"] + is_mostly_known * total["partly_blank"])
    # Such a table with no blank has no repeats at all, and no row that a mistake could harm.
    evidence[(total["blank"] == 0) & (weighted > 0)] = LEAST_EVIDENCE
    measures = np.stack(
        [
            ratio(total["spread"], overall * total["cells"], otherwise=1.0),
            ratio(total["named_spread"], overall * total["named_cells"], otherwise=1.0),
            ratio(total["within"], of_known * np.maximum(total["repeats"], 1), otherwise=1.0),
            evidence,
            total["partly_blank"],
        ],
        axis=2,
    )
    return {
        (parent, child): _Overlap(*measures[child, j])
        for j, parent in enumerate(parents)
        for child in range(len(Z.terms))
    }, round(total["cells"][0, 0])
