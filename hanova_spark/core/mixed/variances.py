"""The variance components: one for each term, one for the cell and one for the noise."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from hanova_spark.core.expr import Design, Floats
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.terms import GRAND_MEAN, Term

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
        """As one vector, in the order of ``components_of``."""
        return np.array([*self.terms, self.cell, self.noise], float)


def joint_design(spec: ModelSpec) -> Design:
    """μ and the terms. A term of all the factors is the cell term, which needs no columns."""
    return Design((GRAND_MEAN, *random_terms(spec)))


def random_terms(spec: ModelSpec) -> list[Term]:
    cell = spec.factors.cell_term
    return [*(term for term in spec.model_terms if term != cell), *[cell] * spec.splits_cells]


def components_of(spec: ModelSpec) -> dict[Component, str]:
    """Each component, with its name."""
    names: dict[Component, str] = {J: spec.factors.term_name(J) for J in random_terms(spec)}
    cell = "cell" if spec.has_cell_step else spec.factors.term_name(spec.factors.cell_term)
    if spec.splits_cells:
        names[spec.factors.cell_term] = cell
    return names | {CELL: cell, NOISE: "noise"}
