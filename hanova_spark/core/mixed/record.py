"""What a REML fit leaves in a model's summary."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from hanova_spark.core.mixed.variances import ByComponent, random_terms
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.terms import Term


@dataclass(frozen=True)
class RemlRecord:
    term_variances: list[float]
    cell_variance: float
    noise_variance: float
    simulations: int  # 0 where the traces were exact
    moves: list[float]  # how far each round moved the variances
    mean_errors: list[float]  # the grand mean's error in each draw
    exact_errors: bool = False  # the draws are not random, and give the covariances exactly

    @property
    def variances(self) -> ByComponent:
        return ByComponent(np.array(self.term_variances), self.cell_variance, self.noise_variance)

    def by_term(self, spec: ModelSpec) -> dict[Term, float]:
        return dict(zip(random_terms(spec), self.term_variances, strict=True))

    @property
    def error_columns(self) -> list[str]:
        """The columns of the table of effects that hold the draws."""
        return [f"error_{draw}" for draw in range(len(self.mean_errors))]
