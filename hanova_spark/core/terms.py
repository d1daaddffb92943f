"""Terms: the sets of factors whose margins get coefficients.

Factors are numbered in the order of their names, so the order in which they were given
changes nothing.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations
from math import comb
from typing import TypeAlias

from hanova_spark.core.errors import HanovaError, suggest

Term: TypeAlias = tuple[int, ...]

MAX_FACTORS = 32
MAX_TERMS = 1_000
MAX_GRID_ROWS = 10_000_000  # in a complete table, unless the user raises it


def term_id(term: Term) -> int:
    """The term as a bit mask of its factors."""
    return sum(1 << factor for factor in term)


def label_columns(factors: Iterable[int]) -> list[str]:
    """The internal names of factors' columns, which no user's name can clash with."""
    return [f"factor_{factor}" for factor in factors]


def all_terms(factors: int, max_order: int) -> list[Term]:
    orders = range(1, max_order + 1)
    _refuse_too_many(sum(comb(factors, order) for order in orders))
    return [term for order in orders for term in combinations(range(factors), order)]


def named_terms(names: Sequence[str], factors: Sequence[str]) -> list[Term]:
    """Parse terms such as ``cuisine:price``, given the sorted factor names."""
    _refuse_too_many(len(names))
    terms: list[Term] = []
    for name in names:
        parts = _split(name, factors)
        if parts is None:
            unknown = next(part for part in name.split(":") if part not in factors)
            raise HanovaError(
                f"The term {name!r} names {unknown!r}, which is not a factor. "
                + suggest(unknown, factors)
            )
        term = tuple(sorted(set(map(factors.index, parts))))
        if len(term) < len(parts):
            raise HanovaError(f"The term {name!r} names a factor twice. Name each once.")
        if term in terms:
            raise HanovaError(f"The term {name!r} is given twice. Give each term once.")
        terms.append(term)
    return sorted(terms, key=lambda term: (len(term), term))


def maximal(terms: Sequence[Term]) -> tuple[Term, ...]:
    """The terms that lie within no other. Their margins span the same space as all of them."""
    ids = [term_id(term) for term in terms]
    return tuple(
        term
        for term, own in zip(terms, ids, strict=True)
        if not any(own != other and own & other == own for other in ids)
    )


def families(terms: Sequence[Term]) -> dict[Term, list[Term]]:
    """For each set of factors, the terms that equal it or add one factor to it.

    A family of one is left out, unless that term is in no other.
    """
    members: dict[Term, list[Term]] = {}
    for term in terms:
        for parent in [term, *combinations(term, len(term) - 1)] if term else [term]:
            members.setdefault(parent, []).append(term)
    shared = {parent: own for parent, own in members.items() if len(own) > 1}
    placed = {term for own in shared.values() for term in own}
    return shared | {term: [term] for term in terms if term not in placed}


def _split(name: str, factors: Sequence[str]) -> list[str] | None:
    # A factor's own name may contain a colon.
    if name in factors:
        return [name]
    for factor in factors:
        if name.startswith(factor + ":") and (rest := _split(name[len(factor) + 1 :], factors)):
            return [factor, *rest]
    return None


def _refuse_too_many(count: int) -> None:
    if count > MAX_TERMS:
        raise HanovaError(
            f"The model would have {count:,} terms, and the limit is {MAX_TERMS:,}. "
            "Lower --max-order, use fewer factors, or pick terms with --terms."
        )
