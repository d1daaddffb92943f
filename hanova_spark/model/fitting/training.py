"""From a user's table to a fitted model."""

from __future__ import annotations

import logging
import warnings
from dataclasses import replace

from hanova_spark.core.cells import n
from hanova_spark.core.errors import HanovaWarning, counted, spelled
from hanova_spark.core.expr import Expr, column
from hanova_spark.core.fading import with_fading
from hanova_spark.core.fitting import Fit, fit_cells
from hanova_spark.core.folds import deal, fold_columns
from hanova_spark.core.hanova.levels import factor_design
from hanova_spark.core.hanova.nesting import find_nesting
from hanova_spark.core.hanova.stages import Schedule, schedule_stages
from hanova_spark.core.mixed.record import RemlRecord
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Frame
from hanova_spark.core.row_checks import RowCounts
from hanova_spark.core.rows import read_rows
from hanova_spark.core.solvers import Convergence
from hanova_spark.core.table import Table
from hanova_spark.core.units import Units, gather_units
from hanova_spark.engines.choice import index_stages, open_engine
from hanova_spark.frames.scope import scope
from hanova_spark.model.fitted import Model
from hanova_spark.model.fitting import cautions
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.fitting.lookalikes import warn_of_lookalikes
from hanova_spark.model.fitting.recovery import surviving_losses
from hanova_spark.model.summary import OrderRecord, Summary

log = logging.getLogger(__name__)


def fit(
    table: Table, options: Options, checkpoints: Checkpoints | None = None, warns: bool = True
) -> Model:
    with scope():
        reused = options.unit is not None or options.lambdas == "cv"
        rows, counts = read_rows(table, options, reused)
        return fit_rows(with_fading(rows, options), counts, options, checkpoints, warns=warns)


def fit_rows(
    rows: Frame,
    counts: RowCounts,
    options: Options,
    checkpoints: Checkpoints | None,
    earlier: RemlRecord | None = None,
    warns: bool = True,
) -> Model:
    """Fit checked rows, or cells or units that earlier rows were pooled into."""
    if checkpoints is not None:
        checkpoints.claim(rows, options)
    units = None
    if options.unit is not None:
        units = gather_units(rows, options)
        rows = units.as_rows(options)
    if options.lambdas == "cv" and fold_columns(options)[0] not in rows.columns:
        rows = deal(rows, options).cached()

    count = units.count if units else counts.used
    engine_name, opened = open_engine(rows, count, options)
    schedule = schedule_stages(options, find_nesting(opened, options))

    def solve() -> tuple[Summary, dict[str, Frame], list[str]]:
        engine = index_stages(opened, count, schedule, options)
        engine = checkpoints.attach(engine) if checkpoints else engine
        fitted = fit_cells(engine, schedule, options, earlier)
        (level_weights,), outside = engine.run(
            keep=[factor_design(options).margin_sums(n)], totals=cautions.outside_bounds(fitted)
        )
        summary = _summarise(fitted, counts, engine_name, options)
        doubts = cautions.of_ids(fitted, summary) + cautions.of_bounds(fitted, outside, options)
        return summary, _tables(fitted, level_weights, schedule, options), doubts

    summary, tables, doubts = surviving_losses(solve, checkpoints is not None)
    summary = replace(summary, notes=[*summary.notes, *doubts])
    for doubt in doubts if warns else ():
        warnings.warn(spelled(doubt), HanovaWarning, stacklevel=2)
    if units is not None:
        tables["units"] = _unit_table(units, tables["cells"], summary)
        variances = {"unit_variance": units.unit_variance, "rating_variance": units.rating_variance}
        summary = replace(summary, units=units.count, **variances)  # type: ignore[arg-type]
    warn_of_lookalikes(tables["levels"], options)
    log.info("Fitted %s from %s", counted(summary.cells, "cell"), counted(counts.used, "row"))
    return Model(summary, tables)


def _tables(
    fitted: Fit, level_weights: Expr, schedule: Schedule, options: Options
) -> dict[str, Frame]:
    engine = fitted.cells.engine
    tables = {
        "cells": engine.cell_table(effect=fitted.cell_effect, estimate=fitted.estimate),
        "levels": engine.margin_table(factor_design(options), n=level_weights),
    }
    if parts := [engine.margin_table(Z, **columns) for Z, columns in fitted.effects]:
        effects = parts[0].union(*parts[1:])
        if schedule.is_nested:  # several stages may have fitted one term
            margin = ["term", *options.cell_columns]
            effects = effects.sum_by(margin, effect=column("effect")).materialised()
        # The grand mean, where it was solved as a term, is in the summary.
        tables["effects"] = effects.where(column("term") > 0)
    return tables


def _unit_table(units: Units, cells: Frame, summary: Summary) -> Frame:
    labels = summary.options.cell_columns
    estimates = units.table.fetch(cells.select(*labels, "estimate"))
    effect = units.effect(column("estimate"))
    joined = units.table.join(estimates, labels, summary.cells)
    estimated = joined.assign(effect=effect, estimate=column("estimate") + effect)
    return estimated.select(*units.table.columns, "effect", "estimate").materialised()


def _summarise(fitted: Fit, counts: RowCounts, engine_name: str, options: Options) -> Summary:
    cells, penalties, search = fitted.cells, fitted.penalties, fitted.search
    sizes = cells.engine.margin_counts(factor_design(options))
    factor_levels = dict(zip(options.sorted_factors, sizes, strict=True))
    solves = [*penalties.solves, *filter(None, fitted.levels)]
    lone = [
        f"The factor {name!r} has one level, so its effect cannot be estimated."
        for name, size in factor_levels.items()
        if size == 1 and fitted.reml is None  # REML names every such term
    ]
    for note in lone:
        log.warning(note)
    return Summary(
        options=options,
        engine=engine_name,
        rows=counts.used,
        rows_missing_response=counts.missing_response,
        rows_zero_weight=counts.zero_weight,
        cells=cells.count,
        factor_levels=factor_levels,
        grand_mean=fitted.grand_mean,
        noise_variance=fitted.noise_variance,
        harmonic_weight=cells.harmonic_weight,
        lambdas=[float(penalty) for penalty in penalties.lambdas],
        cell_lambda=float(penalties.cell_lambda),
        variances=None if penalties.variances is None else list(penalties.variances),
        ranks=None if penalties.ranks is None else list(penalties.ranks),
        levels=[_record(k, level, fitted, options) for k, level in enumerate(fitted.levels, 1)],
        unconverged=list(dict.fromkeys(solve.name for solve in solves if not solve.converged)),
        notes=[*penalties.notes, *lone],
        cross_validation=search.to_json() if search else None,
        reml=fitted.reml,
    )


def _record(order: int, outcome: Convergence | None, fitted: Fit, options: Options) -> OrderRecord:
    margins = [fitted.margins[term] for term in options.model_terms if len(term) == order]
    if outcome is None:
        return OrderRecord(order, True, 0, True, [], margins)
    residuals = [float(f"{residual:.3g}") for residual in outcome.residuals]
    return OrderRecord(order, False, len(residuals), outcome.converged, residuals, margins)
