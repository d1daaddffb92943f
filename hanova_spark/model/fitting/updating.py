"""Adding a batch of rows to a saved model, from its cell table and without the old rows."""

from __future__ import annotations

import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date
from typing import Any

from hanova_spark.core.cells import STATISTICS, extra_columns
from hanova_spark.core.digest import digest_sums
from hanova_spark.core.fading import fade, fading_columns, with_fading
from hanova_spark.core.folds import deal
from hanova_spark.core.options import CHANGEABLE, Options
from hanova_spark.core.protocol import Frame
from hanova_spark.core.row_checks import RowCounts
from hanova_spark.core.rows import Rows
from hanova_spark.core.table import Table
from hanova_spark.frames.scope import scope
from hanova_spark.model.fitted import Model
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.fitting.training import fit_rows, read


@dataclass(frozen=True)
class Batch:
    id: str | None = None
    date: date | None = None

    @property
    def salt(self) -> int:
        return zlib.crc32(str(self.id).encode())


def update(
    model: Model,
    table: Table,
    batch: Batch,
    options: Options,
    checkpoints: Checkpoints | None = None,
) -> Model:
    """The model of the old rows and the new ones together."""
    summary, spec = model.summary, options.spec
    with scope():
        found = read(table, options, checkpoints)
        new, counts = found.frame, found.counts
        if spec.lambdas == "cv" and not spec.has_units:
            # Without a seed of its own, each batch would put a cell's first row in the same fold.
            new = deal(new, spec, options.solving.seed ^ batch.salt)
        old = new.fetch(model.tables["units" if spec.has_units else "cells"])
        columns = [*spec.factors.labels, *STATISTICS, *_further_columns(options)]

        # A late batch, as in a backfill, fades instead of the model, so the order does not matter.
        gap = 1.0
        if batch.date is not None and summary.as_of is not None:
            gap = (batch.date - date.fromisoformat(summary.as_of)).days
        rows = _aged(old, gap, columns, options).union(_aged(new, -gap, columns, options))
        totals = RowCounts(
            counts.used + summary.rows,
            counts.missing_response + summary.rows_missing_response,
            counts.zero_weight + summary.rows_zero_weight,
        )
        digest = found.digest
        if checkpoints is not None:
            of_old = with_fading(old, spec).totals(**digest_sums(columns))
            digest = (*digest, *of_old.values(), gap, batch.salt)
        both = Rows(rows, found.length + (summary.units or summary.cells), totals, digest)
        refitted = fit_rows(both, options, checkpoints, summary.warm_start)
    history = replace(refitted.summary, batches=summary.batches, as_of=summary.as_of)
    return with_batch(replace(refitted, summary=history), batch)


def with_batch(model: Model, batch: Batch) -> Model:
    """Record that the model holds this batch."""
    summary = model.summary
    dates = [summary.as_of, batch.date.isoformat() if batch.date else None]
    batches = [*summary.batches, *([] if batch.id is None else [batch.id])]
    as_of = max(filter(None, dates), default=None)
    return replace(model, summary=replace(summary, batches=batches, as_of=as_of))


def _further_columns(options: Options) -> list[str]:
    if not options.spec.has_units:
        return extra_columns(options.spec)
    # A unit's folds follow from its id, so they are not stored.
    has_noise = options.roles.rating_variance_column is not None
    return ["unit", *["known_noise"] * has_noise, *fading_columns(options.spec)]


def _aged(rows: Frame, age: float, columns: list[str], options: Options) -> Frame:
    return fade(with_fading(rows, options.spec).select(*columns), age, options.spec)


def changed_options(options: Options, given: Mapping[str, Any]) -> Options:
    return options.changed(**{name: given[name] for name in CHANGEABLE if given[name] is not None})
