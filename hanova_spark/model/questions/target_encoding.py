"""Target encoding out of fold: each training row is predicted by a model that never saw it."""

from __future__ import annotations

from dataclasses import replace

from hanova_spark.core import parsers
from hanova_spark.core.errors import HanovaError, counted
from hanova_spark.core.expr import column
from hanova_spark.core.folds import fold_of, identified
from hanova_spark.core.options import Options
from hanova_spark.core.options.option import Option
from hanova_spark.core.protocol import Frame
from hanova_spark.core.table import Table
from hanova_spark.model.fitting.cautions import warn_if_unconverged
from hanova_spark.model.fitting.training import fit
from hanova_spark.model.questions.prediction import predict

NUM_FOLDS = Option("num_folds", 5, parsers.whole(2, 100), "N", "the folds of the training rows")

fold = column("fold")


def encoder_options(options: Options) -> Options:
    """An encoding has no use for intervals."""
    return options.changed(draws=0) if options.spec.method == "reml" else options


def encode_out_of_fold(
    table: Table, options: Options, folds: int, group: str | None, name: str, remedy: str
) -> Table:
    """The table with one more column. Each fold's model estimates its own penalties too."""
    rows = _dealt(table, options, folds, group)
    sizes = {row["fold"]: row["rows"] for row in rows.sum_by(["fold"], rows=1.0).records()}
    if len(sizes) < 2:
        raise HanovaError(
            f"Encoding out of fold needs two folds, but {counted(sum(sizes.values()), 'sample')} "
            f"fell in one. Give more {'groups' if group else 'rows'}, or another seed."
        )
    parts = []
    for k in sorted(sizes):
        model = fit(replace(table, frame=rows.where(1 - fold.equals(k))), options, warns=False)
        warn_if_unconverged(model.summary)
        held_out = replace(table, frame=rows.where(fold.equals(k)))
        encoded = predict(model, held_out, {"prediction": name}, remedy, check_labels=False)
        parts.append(encoded.frame.materialised())  # so that the fold's model can be freed
    return replace(encoded, frame=parts[0].union(*parts[1:]))


def _dealt(table: Table, options: Options, folds: int, group: str | None) -> Frame:
    """A fold follows from the row's group, or its place in its cell: never from its response."""
    labels = {"group_id": group} if group else options.roles.label_sources(with_unit=False)
    rows, identity = identified(
        table.read(labels, {}), "group_id" if group else None, options.factors.labels, table.order
    )
    rows = rows.assign(fold=fold_of(identity, folds, options.solving.seed, -3))
    # Spark may hand over the rows in another order each time, so the deal is made once.
    return rows.select(*table.frame.columns, "fold").materialised()
