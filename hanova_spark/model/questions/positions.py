"""The position of any label of an ordered factor: see core/ordering.py for those of the fit.

A new value lies between its neighbours' positions as it does between their values. Beyond the ends
it moves by the usual step there. A level with no position is put too far out to borrow anything.
"""

from __future__ import annotations

import math

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, clip, column, required, where
from hanova_spark.core.hashing import labels_key, uniform
from hanova_spark.core.ordering import with_values
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term, label_column
from hanova_spark.model.fitted import Model
from hanova_spark.model.summary.common import Summary

FARTHEST = 1e9  # of a value
NOWHERE = -1e12

value, position, number = map(column, ("level_value", "level_position", "number"))


def position_column(factor: int) -> str:
    return f"position_{factor}"


def with_positions(model: Model, rows: Frame, factor: int, are_seen: bool = False) -> Frame:
    """Add the factor's ``position_column``. A label that can have none is an error."""
    name, label = position_column(factor), label_column(factor)
    if name in rows.columns:
        return rows
    summary = model.summary
    count = summary.factor_levels[summary.options.factors.sorted[factor]]
    levels = model.tables["levels"].where(column("term").equals(Term([factor]).id))
    levels = levels.assign(level_value=column("value"), level_position=column("position"))
    nowhere = NOWHERE * (1 + uniform(labels_key([label]), -6))
    kept = rows.columns
    seen = levels.assign(level_position=position.or_else(nowhere)).select(label, "level_position")
    rows = rows.join(seen, [label], count)
    if are_seen:
        return rows.assign(**{name: position}).select(*kept, name)

    own, is_bad = _value(summary, factor)
    rows = with_values(rows, label)
    rows = rows.assign(level_value=where(position.is_missing() * (1 - is_bad), own, math.nan))
    known = ["level_value", "level_position"]
    placed = levels.where(1 - position.is_missing()).select(*known)
    rows = rows.join_neighbours(placed, [], "level_value", count)
    (low, start), (high, end) = ([column(f"{x}_{k}") for k in known] for x in ("before", "after"))
    assert summary.warm_start is not None
    below, above = summary.warm_start.spans[summary.options.factors.sorted[factor]]

    def beyond(last: Expr, at: Expr, span: float) -> Expr:
        return at + clip((value - last) / span, -FARTHEST, FARTHEST)

    between = start + (end - start) * (value - low) / (high - low)
    new = where(start.is_missing(), beyond(high, end, below), between)
    new = where(end.is_missing(), beyond(low, start, above), new)
    found = where(is_bad, math.nan, position.or_else(where(value.is_missing(), nowhere, new)))
    message = _refusal(summary, factor, "a label that is not")
    return rows.assign(**{name: required(found, message)}).select(*kept, name)


def is_near(factor: int) -> Expr:
    """Whether a row is no more steps beyond the fit's values than they span."""
    return abs(column(position_column(factor)) - 0.5) < 1.5 + 1e-9


def check_values(summary: Summary, rows: Frame, first: int | None = None) -> None:
    """The error of ``with_positions``, raised now and with an example."""
    for factor in summary.options.spec.ordered_factors:
        if (label := label_column(factor)) in rows.columns:
            labels = rows.select(label) if first is None else rows.select(label).limit(first)
            bad = with_values(labels, label).where(_value(summary, factor)[1])
            for row in bad.select(label).limit(1).records():
                raise HanovaError(_refusal(summary, factor, f"{row[label]!r}, which is not"))


def _value(summary: Summary, factor: int) -> tuple[Expr, Expr]:
    """In a frame from ``with_values``: the label's value, and whether it is of the wrong kind."""
    own = column("days") if _is_dated(summary, factor) else number
    return own, (1 - number.is_missing()) * (1 - (abs(own) < math.inf))


def _is_dated(summary: Summary, factor: int) -> bool:
    assert summary.warm_start is not None
    return summary.options.factors.sorted[factor] in summary.warm_start.dated


def _refusal(summary: Summary, factor: int, fault: str) -> str:
    kind = "a date such as 2025-03-31 or 2025-03" if _is_dated(summary, factor) else "a number"
    return (
        f"The ordered factor {summary.options.factors.sorted[factor]!r} has {fault} {kind}, as its "
        "levels were in the fit. Write it in that way, or leave it blank if it has no place."
    )
