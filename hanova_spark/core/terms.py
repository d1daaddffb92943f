"""Terms: the sets of factors whose margins get coefficients."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations
from math import comb
from typing import Any, Self

from hanova_spark.core.errors import HanovaError, suggest

MAX_FACTORS = 32
COPY_SHIFT = MAX_FACTORS + 1  # above the bits of the factors and of a split cell's part
MAX_COVARIATES = 20  # each is one more right-hand side in every solve
FIRST_CHAIN, FIRST_SLOPE = 2, 40  # the numbers of those copies, for factor 0 and covariate 0
MAX_TERMS = 1_000
MAX_GRID_ROWS = 10_000_000  # in a complete table, unless the user raises it


class Term(tuple[int, ...]):
    """The numbers of some factors, in ascending order. The grand mean is the term with none."""

    def __new__(cls, factors: Iterable[int] = ()) -> Self:
        return super().__new__(cls, sorted(set(factors)))

    @property
    def order(self) -> int:
        return len(self)

    @property
    def mask(self) -> int:
        """The sum of 2ⁱ over its factors i."""
        return sum(1 << factor for factor in self)

    @property
    def id(self) -> int:
        """Saved models and hashes hold this number."""
        return self.mask

    @staticmethod
    def ids_include(ids: Any, factor: int) -> Any:
        """Whether each term of an array of ids has this factor."""
        return (ids >> factor) & 1 == 1

    @property
    def labels(self) -> list[str]:
        """The internal columns that hold a margin's labels."""
        return [label_column(factor) for factor in self]

    def lies_within(self, other: Term) -> bool:
        return self.order < other.order and set(self) < set(other)

    def without(self, factor: int) -> Term:
        return Term(other for other in self if other != factor)


class TermCopy(Term):
    """A further term on the same factors, with an id, margins and coefficients of its own."""

    number: int  # from 1

    def __new__(cls, factors: Iterable[int], number: int = 1) -> Self:
        copy = super().__new__(cls, factors)
        copy.number = number
        return copy

    @property
    def id(self) -> int:
        return self.mask + (self.number << COPY_SHIFT)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Term) and self.id == other.id

    def __ne__(self, other: object) -> bool:
        return not self == other

    def __hash__(self) -> int:
        return self.id

    def __repr__(self) -> str:
        return f"{type(self).__name__}({tuple(self)}, {self.number})"


class Chain(TermCopy):
    """Effects that are alike for neighbouring levels of one of the factors: see ordering.py."""

    @classmethod
    def of(cls, term: Iterable[int], along: int) -> Chain:
        return cls(term, FIRST_CHAIN + along)

    @property
    def along(self) -> int:
        return self.number - FIRST_CHAIN


class Slope(TermCopy):
    """Effects that multiply a covariate, once that is centred and divided by its deviation."""

    @classmethod
    def of(cls, term: Iterable[int], covariate: int) -> Slope:
        return cls(term, FIRST_SLOPE + covariate)

    @property
    def covariate(self) -> int:
        return self.number - FIRST_SLOPE


GRAND_MEAN = Term()


def label_column(factor: int) -> str:
    """The internal name of a factor's column, which no user's name can clash with."""
    return f"factor_{factor}"


def covariate_column(covariate: int) -> str:
    return f"covariate_{covariate}"


def source_column(label: str) -> str:
    """The name under which a frame may also carry the values that its labels were made from."""
    return f"{label}_source"


def by_order(terms: Iterable[Term]) -> list[Term]:
    return sorted(terms, key=lambda term: (term.order, term))


def all_terms(factors: int, max_order: int) -> list[Term]:
    orders = range(1, max_order + 1)
    _refuse_too_many(sum(comb(factors, order) for order in orders))
    return [Term(chosen) for order in orders for chosen in combinations(range(factors), order)]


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
        term = Term(map(factors.index, parts))
        if term.order < len(parts):
            raise HanovaError(f"The term {name!r} names a factor twice. Name each once.")
        if term in terms:
            raise HanovaError(f"The term {name!r} is given twice. Give each term once.")
        terms.append(term)
    return by_order(terms)


def split_slope(name: str, factors: Sequence[str]) -> tuple[str, str]:
    """The covariate and the term of a name such as ``age:school``."""
    cuts = [(name[:i], name[i + 1 :]) for i, letter in enumerate(name) if letter == ":"]
    if not cuts or not all(cuts[0]):
        raise HanovaError(
            f"The slope {name!r} must name a covariate and then a term, as age:school does."
        )
    covariate, term = next((cut for cut in cuts if _split(cut[1], factors)), cuts[0])
    if covariate in factors:
        raise HanovaError(
            f"The slope {name!r} starts with {covariate!r}, which is a factor. Name the covariate "
            "first, as age:school does, and leave it out of --factors."
        )
    return covariate, term


def maximal(terms: Sequence[Term]) -> tuple[Term, ...]:
    """The terms that lie within no other. Their margins span the same space as all of them."""
    return tuple(term for term in terms if not any(map(term.lies_within, terms)))


def groups_by_parent(terms: Sequence[Term]) -> dict[Term, list[Term]]:
    """For each set of factors, the terms that equal it or add one factor to it.

    A covariate's slopes form groups of their own. A group of one term is left out, with or without
    its chain, unless that term is in no other. Any other copy is in no other.
    """
    members: dict[Term, list[Term]] = {}
    for term in terms:
        for parent in [Term(term), *map(term.without, reversed(term))]:
            if isinstance(term, Slope):
                members.setdefault(Slope(parent, term.number), []).append(term)
            elif isinstance(term, Chain) or not isinstance(term, TermCopy):
                members.setdefault(parent, []).append(term)
    shared = {
        parent: group
        for parent, group in members.items()
        if len(group) > 1 + (Term(group[-1]) == group[0])
    }
    placed = {term for group in shared.values() for term in group}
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
