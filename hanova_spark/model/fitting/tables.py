"""A model's tables, taken from the engine that fitted it. docs/model-format.md lists them."""

from __future__ import annotations

from hanova_spark.core.designs import factor_design
from hanova_spark.core.expr import Expr, column
from hanova_spark.core.factors import Factors
from hanova_spark.core.protocol import Frame
from hanova_spark.core.result import Fit
from hanova_spark.core.terms import GRAND_MEAN
from hanova_spark.core.units import Units
from hanova_spark.model.summary.common import Summary


def fitted_tables(fit: Fit, level_weights: Expr, factors: Factors) -> dict[str, Frame]:
    engine = fit.cells.engine
    tables = {
        "cells": engine.cell_table(effect=fit.cell_effect, estimate=fit.estimate),
        "levels": engine.margin_table(factor_design(factors), n=level_weights),
    }
    if parts := [engine.margin_table(Z, **columns) for Z, columns in fit.effects]:
        effects, terms = parts[0].union(*parts[1:]), [J for Z, _ in fit.effects for J in Z.terms]
        if len(set(terms)) < len(terms):  # under nesting, several stages fit one term
            margin = ["term", *factors.labels]
            effects = effects.sum_by(margin, effect=column("effect")).materialised()
        # The grand mean, where it was solved as a term, is in the summary.
        tables["effects"] = effects.where(column("term") > GRAND_MEAN.id)
    return tables


def unit_table(units: Units, cells: Frame, summary: Summary) -> Frame:
    labels = summary.options.factors.labels
    estimates = units.table.fetch(cells.select(*labels, "estimate"))
    effect = units.effect(column("estimate"))
    joined = units.table.join(estimates, labels, summary.cells)
    estimated = joined.assign(effect=effect, estimate=column("estimate") + effect)
    return estimated.select(*units.table.columns, "effect", "estimate").materialised()
