"""What a REML fit leaves in a model's summary."""

from __future__ import annotations

from dataclasses import dataclass

from hanova_spark.core.mixed.equations import joint_design
from hanova_spark.core.options import Options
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

    def by_term(self, options: Options) -> dict[Term, float]:
        return dict(zip(joint_design(options).terms[1:], self.term_variances, strict=True))

    @property
    def error_columns(self) -> list[str]:
        """The columns of the table of effects that hold the draws."""
        return [f"error_{draw}" for draw in range(len(self.mean_errors))]
