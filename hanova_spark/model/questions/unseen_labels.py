"""A warning for a factor most of whose labels the model has never seen.

A new value of an ordered factor counts only if it is too far out to borrow from the others.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping

from hanova_spark.core.errors import HanovaWarning
from hanova_spark.core.expr import Expr, as_expr, column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import positions

ROWS_CHECKED = 10_000


def check_first_rows(model: Model, rows: Frame) -> None:
    sample = rows.select(*model.summary.options.factors.labels).limit(ROWS_CHECKED)
    sample, unseen = marked(model, sample, {})
    warn(model, sample, unseen, sample.totals(**unseen))


def marked(
    model: Model, rows: Frame, effects: Mapping[Term, Expr]
) -> tuple[Frame, dict[str, Expr]]:
    """The rows, and what to sum over them for ``warn``. A joined main effect spares a join."""
    summary = model.summary
    sums = {"checked": as_expr(1.0)}
    for factor, (name, label) in enumerate(summary.options.factors.columns.items()):
        if (known := effects.get(Term([factor]))) is None:
            levels = (
                model.levels(factor)
                .assign(**{f"known_{label}": 1.0})
                .select(label, f"known_{label}")
            )
            rows = rows.join(levels, [label], summary.factor_levels[name])
            known = column(f"known_{label}")
        sums[f"unseen_{label}"] = known.is_missing()
        if factor in summary.options.spec.ordered_factors:
            rows = positions.with_positions(model, rows, factor)
            sums[f"unseen_{label}"] *= 1 - positions.is_near(factor)
    return rows, sums


def warn(model: Model, rows: Frame, sums: Mapping[str, Expr], totals: Mapping[str, float]) -> None:
    """The rows are read again only for the examples in a warning."""
    for factor, (name, label) in enumerate(model.summary.options.factors.columns.items()):
        if (count := totals[f"unseen_{label}"]) > totals["checked"] / 2:
            examples = rows.where(sums[f"unseen_{label}"]).select(label).limit(ROWS_CHECKED)
            new, old = (
                ", ".join(repr(row[label]) for row in frame.sorted(label).limit(3).records())
                for frame in (examples.sum_by([label], n=1.0), model.levels(factor))
            )
            warnings.warn(
                f"Most values of the factor {name!r} are unseen ({count:,.0f} of "
                f"{totals['checked']:,.0f} rows checked), so they fall back to lower orders. "
                f"The column is probably coded differently: it has {new}; the model has {old}.",
                HanovaWarning,
                stacklevel=5,
            )
