"""The designs that follow from a model's factors and terms alone."""

from __future__ import annotations

from hanova_spark.core.expr import Design
from hanova_spark.core.factors import Factors
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.terms import Term


def factor_design(factors: Factors) -> Design:
    """One term for each factor, whose margins are the known levels."""
    return Design(tuple(Term([factor]) for factor in factors.cell_term))


def order_designs(spec: ModelSpec) -> list[Design]:
    return list(map(Design, spec.terms_by_order))
