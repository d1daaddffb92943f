"""What a REML fit leaves in a model's summary."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.terms import Term
from hanova_spark.mixed.dispersion import Dispersion
from hanova_spark.mixed.terms import ByComponent, RandomTerms

OWN_ALLOWANCE = "own_allowance"  # a column of the cells, where they are one factor's levels


def allowance_column(term_id: int | str) -> str:
    return f"allowance_{term_id}"


@dataclass(frozen=True)
class SlopeRecord:
    """But for ``mean_errors`` and ``within``, each list goes by covariate, in the user's units."""

    centres: list[float]  # a covariate adds its slope times its distance from its centre
    slopes: list[float | None]  # None for one that was left out
    errors: list[list[float]]  # a matrix L, such that LL' is the covariance of the slopes' errors
    mean_errors: list[float]  # what each column of L does to the intercept
    within: list[list[float]]  # the sums of products within cells, of the response and covariates
    # By covariate, the unit in which a random slope takes it; 0 for one that has no such slope.
    deviations: list[float] = field(default_factory=list)

    @property
    def fitted(self) -> dict[int, float]:
        return {j: slope for j, slope in enumerate(self.slopes) if slope is not None}

    @property
    def error_columns(self) -> list[str]:
        """The columns of the table of effects that hold what each column of L does to them."""
        return [f"slope_error_{j}" for j in range(len(self.mean_errors))]


@dataclass(frozen=True)
class RemlRecord:
    term_variances: list[float]
    cell_variance: float
    noise_variance: float
    simulations: int  # 0 where the traces came from a factorisation
    moves: list[float]  # how far each round moved the variances
    mean_errors: list[float]  # the grand mean's error in each draw
    exact_errors: bool = False  # the draws are not random, and give the covariances exactly
    intercept: float | None = None  # μ on the link scale, for rates and counts
    slopes: SlopeRecord | None = None
    split_cells: bool = False  # the fit needed more than the cell table: see core/splitting.py
    # By term's id, what the error of its variance does to the intercept: see allowance.py.
    allowances: dict[str, float] = field(default_factory=dict)
    eliminated: bool = False  # the largest factor's levels were solved one by one
    overdispersion: float = 0.0  # α, where φ is the noise variance: see dispersion.py
    # Of the terms and then the cell, to average a rate over: see model.smearing.py.
    smeared_variances: list[float] | None = None
    null_intercept: float | None = None  # under an offset that stays in η: see null_model.py
    dated: list[str] = field(default_factory=list)  # the ordered factors whose levels are dates
    spans: dict[str, list[float]] = field(default_factory=dict)  # of each one's ``Order``
    # By chain's id, what the error of its variance adds to that variance: see allowance.py.
    chain_allowances: dict[str, float] = field(default_factory=dict)

    @property
    def dispersion(self) -> Dispersion:
        return Dispersion(self.noise_variance, self.overdispersion)

    @classmethod
    def from_json(cls, record: Mapping[str, Any]) -> RemlRecord:
        slopes = record.get("slopes")
        return cls(**{**record, "slopes": SlopeRecord(**slopes) if slopes else None})

    @property
    def variances(self) -> ByComponent:
        return ByComponent(np.array(self.term_variances), self.cell_variance, self.noise_variance)

    def by_term(self, spec: ModelSpec) -> dict[Term, float]:
        return dict(zip(RandomTerms.of(spec).Z.terms[1:], self.term_variances, strict=True))

    def unseen_variances(self, spec: ModelSpec) -> dict[Term, float]:
        """For each term, that of the effect of a margin that the fit never saw."""
        return self.by_term(spec)

    @property
    def error_columns(self) -> list[str]:
        """The columns of the table of effects that hold the draws."""
        return [f"error_{draw}" for draw in range(len(self.mean_errors))]

    @property
    def allowance_columns(self) -> list[str]:
        """Those that hold what the errors of the variances do to the effects."""
        return list(map(allowance_column, self.allowances))
