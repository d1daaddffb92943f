"""The random terms, and the variance components: one for each term, the cell and the noise."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal, TypeAlias

import numpy as np

from hanova_spark.core.expr import Design, Expr, Floats, Operand, add_up
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.terms import GRAND_MEAN, Chain, Slope, Term, TermCopy

Component: TypeAlias = "Term | Literal['cell', 'noise']"
CELL: Component = "cell"
NOISE: Component = "noise"


@dataclass(frozen=True)
class ByComponent:
    """A number for each component, such as its variance."""

    terms: Floats
    cell: float
    noise: float

    @classmethod
    def of(cls, flat: Floats) -> ByComponent:
        *terms, cell, noise = flat
        return cls(np.array(terms, float), cell, noise)

    @property
    def flat(self) -> Floats:
        """As one vector, in the order of ``RandomTerms.names``."""
        return np.array([*self.terms, self.cell, self.noise], float)


@dataclass(frozen=True)
class RandomTerm:
    name: str
    factors: Term  # a ``TermCopy``, if another term has the same ones
    is_fixed: bool = False  # see fixed.py


def random_terms(spec: ModelSpec) -> list[RandomTerm]:
    """The model's terms. One of all the factors is the cell term, which needs no columns.

    A lone factor that is fixed does need them, so it gets a copy of that term.
    """
    cell = spec.factors.cell_term
    terms = []
    for J in spec.model_terms:
        name = spec.factors.term_name(J)
        if J.order == 1 and name in (spec.fixed or ()):
            terms.append(RandomTerm(name, TermCopy(J) if cell == J else J, is_fixed=True))
        elif cell != J:
            terms.append(RandomTerm(name, J))
    for chain in spec.chains:
        along = spec.factors.sorted[chain.along]
        names = [f"chain({x})" if x == along else x for x in spec.factors.names_in(chain)]
        terms.append(RandomTerm(":".join(names), chain))
    return terms + [
        RandomTerm(f"{spec.covariates[J.covariate]}:{spec.factors.term_name(J)}", J)
        for J in spec.slopes
    ]


@dataclass(frozen=True)
class RandomTerms:
    """All of them side by side."""

    terms: tuple[RandomTerm, ...]
    cell_name: str
    splits_cells: bool  # the cell is then the last of the terms: see core/splitting.py
    multipliers: Mapping[int, Expr] = field(default_factory=dict)  # in a fit: see slopes.py

    @classmethod
    def of(cls, spec: ModelSpec, splits_cells: bool = False) -> RandomTerms:
        terms = random_terms(spec)
        cell = spec.factors.cell_term
        cell_name = spec.factors.term_name(cell)
        if spec.has_cell_step or (cell.order == 1 and spec.fixed):
            cell_name = "cell"
        if splits_cells:
            terms.append(RandomTerm(cell_name, cell))
        return cls(tuple(terms), cell_name, splits_cells)

    @cached_property
    def Z(self) -> Design:
        """μ, and then the terms."""
        return Design((GRAND_MEAN, *(term.factors for term in self.terms)))

    @cached_property
    def names(self) -> dict[Component, str]:
        names: dict[Component, str] = {term.factors: term.name for term in self.terms}
        return names | {CELL: self.cell_name, NOISE: "noise"}

    @cached_property
    def fixed(self) -> list[Term]:
        return [term.factors for term in self.terms if term.is_fixed]

    @cached_property
    def is_random(self) -> Floats:
        """0 for each fixed term, whose variance is no measure of the data, and 1 for the others."""
        return np.array([not term.is_fixed for term in self.terms], float)

    @cached_property
    def is_plain(self) -> Floats:
        """0 for each chain and each slope, and 1 for the others."""
        return np.array([not isinstance(J, Chain | Slope) for J in self.Z.terms[1:]], float)

    def covariance(self, x: Expr) -> Expr:
        """Kx, where K holds the correlations of each term's effects."""
        return self.Z.chained("solve", x)

    def without_slopes(self, effects: Expr) -> Expr:
        """Each cell's sum of the effects that no covariate multiplies."""
        Z = self.Z
        return Z @ (effects * self._multiplied_by(None) if self.multipliers else effects)

    def squared_sums(self, values: Expr) -> Expr:
        """diag(Z'VZ), for the values V of the cells."""
        if not self.multipliers:
            return self.Z.margin_sums(values)
        return add_up([is_in * self.Z.margin_sums(x * values) for is_in, x in self._by_multiplier])

    def squared_times(self, variances: Expr) -> Expr:
        """diag(ZVZ'), for the variances V of the margins."""
        if not self.multipliers:
            return self.Z @ variances
        return add_up([x * (self.Z @ (is_in * variances)) for is_in, x in self._by_multiplier])

    @property
    def _by_multiplier(self) -> list[tuple[Expr, Operand]]:
        sloped = [(self._multiplied_by(j), x) for j, x in self.multipliers.items()]
        return [(self._multiplied_by(None), 1.0), *sloped]

    def _multiplied_by(self, covariate: int | None) -> Expr:
        """1 on the margins of this covariate's slopes or, for None, on those of no slope."""
        return self.Z.per_term(getattr(J, "covariate", None) == covariate for J in self.Z.terms)
