"""The shapes of table for which elimination pays."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

from hanova_spark.core.expr import Design
from hanova_spark.core.protocol import Suitability
from hanova_spark.core.terms import Chain, Slope, Term

MOST_SLOTS = 500
# The levels' inverses may hold this many numbers for each cell, or more while they are few in all.
NUMBERS, NUMBERS_WHILE_FEW, FEW = 40, 200, 20_000_000
MOST_SENT = 1_000_000  # entries of G, unless they are no more than those of a wide pass
WIDE = 8
# To factorise Ŝ whole:
MOST_SHARED = 3_000  # margins, whose matrix takes 72 MB
MOST_SHARED_WITH_CHAINS = 4_500  # for which the general solver is slower still
MOST_TERMS = 40  # forming G costs the square of this for each cell
STEPS = 30_000  # of Cholesky's method, for each cell and term


def suitability(
    Z: Design, lead: int, counts: Mapping[Term, int], shared: int, cells: int
) -> Suitability:
    """``counts`` has the number of margins of each term and factor."""
    own = [term for term in Z.terms if lead in term]
    others = [term for term in Z.terms if lead not in term]
    if all(isinstance(term, Chain) for term in own):
        return Suitability("no term has the largest factor")
    if not {term.without(lead) for term in own} <= set(others):
        return Suitability("a term with the largest factor has no counterpart without it")
    slots = [counts[term.without(lead)] for term in own]
    first = max(counts[term.without(lead)] for term in own if not isinstance(term, Chain))
    numbers = counts[Term([lead])] * sum(slots) * (1 + sum(slots) - first)
    room = max(NUMBERS * cells, min(NUMBERS_WHILE_FEW * cells, FEW))
    if sum(slots) > MOST_SLOTS or numbers > room:
        return Suitability(f"a level of the largest factor would have {sum(slots):,} unknowns")

    sharing = f"the levels of the largest factor share {shared:,} margins"
    most_shared = MOST_SHARED_WITH_CHAINS if Z.chains else MOST_SHARED
    if (
        len(others) <= MOST_TERMS
        and shared <= min(most_shared, (STEPS * cells * len(Z.terms)) ** (1 / 3))
        and _entries(others, counts, cells) <= MOST_SENT
    ):
        return Suitability(f"{sharing}, which are few", eliminates=True, is_rough=False)
    # A rough Ŝ knows only how each term overlaps the mirrored ones.
    mirrors = {Z.terms[place] for place in mirrors_of(Z, lead).values()}
    is_plain = not any(isinstance(term, Chain | Slope) for term in others)
    parents = {parent for parent in others if any(map(parent.lies_within, others))}
    has_split_levels = shared > sum(counts[term] for term in others)
    is_small = sum(slots) <= WIDE or shared * sum(slots) <= MOST_SENT
    if is_plain and parents <= mirrors and is_small and not has_split_levels:
        return Suitability(f"{sharing}, whose terms overlap little", eliminates=True)
    return Suitability(f"{sharing}, which are too many")


def mirrors_of(Z: Design, lead: int) -> dict[int, int]:
    """By places in the design: the shared term that each of the lead's terms mirrors.

    A slope mirrors none. Nor does a chain whose own term does.
    """
    found: dict[int, int] = {}
    for place, term in enumerate(Z.terms):
        if lead in term and not isinstance(term, Slope):
            found.setdefault(Z.terms.index(term.without(lead)), place)
    return {place: mirror for mirror, place in found.items()}


def counterparts_of(Z: Design, lead: int) -> dict[int, int]:
    """Likewise, the shared term of the same kind. A chain's is a chain."""
    found = {}
    for place, term in enumerate(Z.terms):
        other = term.without(lead)
        other = type(term)(other, term.number) if isinstance(term, Chain | Slope) else other
        if lead in term and other in Z.terms:
            found[place] = Z.terms.index(other)
    return found


def _entries(terms: Sequence[Term], counts: Mapping[Term, int], cells: int) -> int:
    """At most how many of G's are not 0."""
    unions = ({*first, *second} for first in terms for second in terms)
    return sum(min(cells, math.prod(counts[Term([f])] for f in each)) for each in unions)
