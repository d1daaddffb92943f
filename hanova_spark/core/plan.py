"""What a fit will ask of an engine. It is all that an engine knows of the method."""

from __future__ import annotations

from dataclasses import dataclass

from hanova_spark.core.expr import Design
from hanova_spark.core.terms import Term

# Z'WZ is factorised whole up to this size, in a second or two and 140 MB. So any engine must be
# able to bring this many margins to the driver.
EXACT_COLUMNS = 4_200


@dataclass(frozen=True)
class Plan:
    cell_term: Term  # all the labels that tell cells apart
    sums: tuple[str, ...]  # the cell table's columns beyond its labels and statistics
    terms: tuple[Term, ...]  # those that get coefficients
    designs: tuple[Design, ...]  # every one that the fit may use, to be indexed in advance
    width: int  # how many right-hand sides a fit of a large table solves at once
    rebalanced: Design | None = None  # the one, if any, on which it uses Design.rebalanced

    @property
    def labels(self) -> list[str]:
        return self.cell_term.labels

    @property
    def factors(self) -> Term:
        """Those of the labels that have margins."""
        return Term(factor for Z in self.designs for term in Z.terms for factor in term)
