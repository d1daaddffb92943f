"""Adding a batch of rows to a saved model, from its cell table and without the old rows."""

from __future__ import annotations

import logging
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

import numpy as np

from hanova_spark.core.cells import STATISTICS, extra_columns, n
from hanova_spark.core.covariate_sums import Spread, cell_values, to_sums
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.fading import FORGOTTEN, fade, fading_columns, share_left, with_fading
from hanova_spark.core.folds import deal
from hanova_spark.core.options import CHANGEABLE, Options
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.protocol import Frame
from hanova_spark.core.row_checks import RowCounts
from hanova_spark.core.rows import Rows, digest_sums
from hanova_spark.core.splitting import part_column
from hanova_spark.core.survey_sums import squares, survey_columns
from hanova_spark.core.table import Table
from hanova_spark.frames.scope import scope
from hanova_spark.model.fitted import Model
from hanova_spark.model.fitting.batches import is_retry, read_batch
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.fitting.training import fit, fit_rows
from hanova_spark.model.questions.far_values import FarValues
from hanova_spark.model.summary.common import Fingerprint, Summary

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Batch:
    id: str | None = None
    date: date | None = None

    @property
    def salt(self) -> int:
        return zlib.crc32(str(self.id).encode())


def fit_batch(
    table: Table, batch: Batch, options: Options, checkpoints: Checkpoints | None = None
) -> Model:
    """A first model, which records that it holds this batch."""
    if batch.id is None:  # which spares a large fit the fingerprint
        return with_batch(fit(table, options, checkpoints), batch)
    with scope():
        found, fingerprint = read_batch(table, options, checkpoints)
        model = fit_rows(found, options, checkpoints)
    return with_batch(model, batch, fingerprint)


def update(
    model: Model,
    table: Table,
    batch: Batch,
    options: Options,
    checkpoints: Checkpoints | None = None,
) -> Model:
    """The model of the old rows and the new ones together.

    If the model holds this batch already, it is itself returned.
    """
    summary = model.summary
    spec = options.spec
    if is_retry(summary, batch.id, lambda: table):
        return model
    if not is_updatable(summary):
        raise HanovaError(why_not_updatable("This model", options.roles))
    with scope():
        far_values = FarValues.of(model)
        found, fingerprint = read_batch(table, options, checkpoints, far_values.sums())
        new, counts = found.frame, found.counts
        if spec.lambdas == "cv" and not spec.has_units:
            # Without a seed of its own, each batch would put a cell's first row in the same fold.
            new = deal(new, spec, options.solving.seed ^ batch.salt)
        part = part_column(options.roles.splitting_sources)
        if summary.has_parts:
            old = new.fetch(model.tables["parts"])
        else:
            old = new.fetch(model.tables["units" if spec.has_units else "cells"])
            old = to_sums(old.assign(**part) if part else old, options.roles)
        columns = [*spec.factors.labels, *STATISTICS, *_further_columns(options), *part]

        # A late batch, as in a backfill, fades instead of the model, so the order does not matter.
        gap = 1.0
        if batch.date is not None and summary.as_of is not None:
            gap = (batch.date - date.fromisoformat(summary.as_of)).days
        aged = _aged(old, gap, columns, options)
        rows = aged.union(_aged(new, -gap, columns, options))
        spread = found.spread and _joint_spread(found.spread, aged, gap, summary, spec)
        totals = RowCounts(
            counts.used + summary.rows,
            counts.missing_response + summary.rows_missing_response,
            counts.zero_weight + summary.rows_zero_weight,
        )
        digest = found.digest
        if checkpoints is not None:
            of_old = with_fading(old, spec).totals(**digest_sums(columns))
            digest = (*digest, *of_old.values(), gap, batch.salt)
        both = Rows(rows, found.length + (summary.units or summary.cells), totals, digest, spread)
        both = both.with_findings(found, far_values.doubts(found.totals), summary.moments)
        refitted = fit_rows(both, options, checkpoints, summary.warm_start, is_update=True)
    if twins := [name for name, held in summary.fingerprints.items() if held == fingerprint]:
        log.warning("These are the very rows of batch %s, so the model has them twice.", twins[-1])
    history = replace(
        refitted.summary,
        batches=summary.batches,
        fingerprints=summary.fingerprints,
        as_of=summary.as_of,
    )
    return with_batch(replace(refitted, summary=history), batch, fingerprint)


def with_batch(model: Model, batch: Batch, fingerprint: Fingerprint | None = None) -> Model:
    """Record that the model holds this batch."""
    summary = model.summary
    dates = [summary.as_of, batch.date.isoformat() if batch.date else None]
    summary = replace(summary, as_of=max(filter(None, dates), default=None))
    if batch.id is not None:
        added = {} if fingerprint is None else {batch.id: fingerprint}
        summary = replace(
            summary, batches=[*summary.batches, batch.id], fingerprints=summary.fingerprints | added
        )
    return replace(model, summary=summary)


def is_updatable(summary: Summary) -> bool:
    return summary.has_parts or not (summary.warm_start and summary.warm_start.split_cells)


def why_not_updatable(subject: str, roles: Roles) -> str:
    names = " or ".join(map(repr, roles.splitting_sources.values()))
    return (
        f"{subject} cannot be updated: {names} varies within its cells. With a --family, the "
        "fit then needs the rows themselves, and a model holds none. Fit all the rows each time, "
        "or use values that are the same throughout a cell, or cut them into bins as a factor."
    )


def _joint_spread(
    new: Spread, aged: Frame, gap: float, summary: Summary, spec: ModelSpec
) -> Spread:
    """The old rows' spread is that of their cells, and what the model holds of that within them."""
    record = summary.warm_start
    assert record is not None and record.slopes is not None
    origin = [summary.grand_mean, *record.slopes.centres]
    old = Spread.of(aged.totals(**Spread.sums(n, cell_values(spec), origin)), origin)
    within = share_left(gap, spec) * np.array(record.slopes.within)
    if spec.has_survey_weights and old.weight:  # undo the overall scale of core/surveys.py
        within *= aged.totals(squares=squares)["squares"] / old.weight
    share = share_left(-gap, spec)
    return replace(old, products=old.products + within) + new * (share * (share > FORGOTTEN))


def _further_columns(options: Options) -> list[str]:
    if not options.spec.has_units:
        return [*extra_columns(options.spec), *survey_columns(options.spec)]
    # A unit's folds follow from its id, so they are not stored.
    noise = [] if options.roles.rating_variance_column is None else ["known_noise"]
    return ["unit", *noise, *fading_columns(options.spec)]


def _aged(rows: Frame, age: float, columns: list[str], options: Options) -> Frame:
    return fade(with_fading(rows, options.spec).select(*columns), age, options.spec)


def changed_options(options: Options, given: Mapping[str, Any]) -> Options:
    return options.changed(**{name: given[name] for name in CHANGEABLE if given[name] is not None})
