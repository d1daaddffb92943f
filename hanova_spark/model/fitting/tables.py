"""A model's tables, taken from the engine that fitted it. docs/model-format.md lists them."""

from __future__ import annotations

from collections.abc import Mapping

import pyarrow as pa

from hanova_spark.core.cells import extra_columns, n
from hanova_spark.core.covariate_sums import to_values
from hanova_spark.core.expr import Expr, add_up, column
from hanova_spark.core.method import Fit
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.protocol import Frame, Order
from hanova_spark.core.terms import GRAND_MEAN, Term, covariate_column, label_column
from hanova_spark.core.units import Units
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.mixed.fitting import MixedFit
from hanova_spark.model.summary.common import Summary


def fitted_tables(fit: Fit, level_weights: Expr, roles: Roles, spec: ModelSpec) -> dict[str, Frame]:
    engine = fit.cells.engine
    factors = spec.factors
    tables = {
        "cells": to_values(_cells(fit, spec), roles),
        "levels": engine.margin_table(factors.design, n=level_weights),
    }
    if parts := [engine.margin_table(Z, **columns) for Z, columns in fit.effects]:
        effects = parts[0].union(*parts[1:])
        terms = [J for Z, _ in fit.effects for J in Z.terms]
        if len(set(terms)) < len(terms):  # under nesting, several stages fit one term
            margin = ["term", *factors.labels]
            effects = effects.sum_by(margin, effect=column("effect")).materialised()
        if fit.splits_cells:  # the cell's own effect is in the table of cells
            kept = [name for name in effects.columns if name != label_column(len(factors))]
            effects = effects.where(1 - column("term").equals(factors.cell_term.id)).select(*kept)
        # The grand mean, where it was solved as a term, is in the summary.
        tables["effects"] = effects.where(column("term") > GRAND_MEAN.id)
    return tables


def _cells(fit: Fit, spec: ModelSpec) -> Frame:
    columns = {"effect": fit.cell_effect, "estimate": fit.estimate}
    if isinstance(fit, MixedFit):
        columns |= fit.cell_columns
    elif not spec.is_sum_of_effects:
        columns["predictor"] = fit.estimate
    cells = fit.cells.engine.cell_table(**columns)
    if not fit.splits_cells:
        return cells
    averaged = [name for name in columns if name != "precision"]
    # A slope's error acts on a cell through this mean of its covariate, and not the plain one.
    covariates = list(map(covariate_column, range(len(spec.covariates))))
    precision = column("precision") if "precision" in columns else n
    parts = cells.assign(
        **{name: n * column(name) for name in averaged},
        **{name: precision * column(name) / n for name in covariates},
    )
    cells = parts.pool(spec.factors.labels, [*extra_columns(spec), *columns])
    return cells.assign(
        **{name: column(name) / n for name in averaged},
        **{name: n * column(name) / precision for name in covariates},
    ).materialised()


def with_positions(levels: Frame, orders: Mapping[int, Order]) -> Frame:
    """Add the ``value`` and ``position`` of each level of an ordered factor."""
    is_ordered = {factor: column("term").equals(Term([factor]).id) for factor in orders}
    found = []
    for factor, order in orders.items():
        label = label_column(factor)
        table = pa.table({label: order.labels, "value": order.values, "position": order.positions})
        placed = levels.fetch(LocalFrame.from_arrow(table))
        found.append(levels.where(is_ordered[factor]).join(placed, [label], len(table)))
    others = levels.where(1 - add_up([*is_ordered.values()]))
    return others.union(*found).materialised()


def unit_table(units: Units, cells: Frame, summary: Summary) -> Frame:
    labels = summary.options.factors.labels
    estimates = units.table.fetch(cells.select(*labels, "estimate"))
    effect = units.effect(column("estimate"))
    joined = units.table.join(estimates, labels, summary.cells)
    estimated = joined.assign(effect=effect, estimate=column("estimate") + effect)
    return estimated.select(*units.table.columns, "effect", "estimate").materialised()
