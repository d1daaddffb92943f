"""Small windows on margins of any size: the ends of a ranking, and a corner of an interaction."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from math import prod
from typing import Any

import pyarrow as pa

from hanova_spark.core.cells import n, y
from hanova_spark.core.expr import add_up, apply, column, has_label
from hanova_spark.core.labels import MISSING, NUMBER
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import MAX_GRID_ROWS, Term, label_column
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.group_means import Question
from hanova_spark.model.questions.intervals import Interval, warn_of_zero_variances
from hanova_spark.model.questions.populations import cells_as_rows, mix_of, sampled
from hanova_spark.model.questions.predictor import Predictor
from hanova_spark.model.questions.standard_errors import require_draws, unshared_variance
from hanova_spark.model.questions.weighted_means import Errors, means_of_rows, share
from hanova_spark.report.measures.distinctions import Distinction, distinctions
from hanova_spark.report.measures.variation import effects_of

SHOWN_WHOLE = 24  # a factor with more levels shows only its ends
AT_EACH_END = 8
MOST_IN_CURVE = 200  # levels of a numeric factor. One with more is probably an id
MAP_SIDE = 24
MOST_IN_MIX = 20_000
INTERVAL = Interval(0.9)

Labels = tuple[str, ...]


@dataclass(frozen=True)
class Level:
    label: str
    estimate: float
    raw_mean: float
    weight: float
    std_error: float | None = None
    lower: float | None = None
    upper: float | None = None
    adjusted: float | None = None  # under one common mix of the other factors and the covariates
    distinction: Distinction | None = None  # from the other levels that are shown


@dataclass(frozen=True)
class Ranking:
    factor: str
    levels: list[Level]  # highest first
    left_out: int  # from the middle
    curve: list[Level]  # in their own order, if they are ordered, or numbers with some left out


@dataclass(frozen=True)
class Square:
    effect: float
    estimate: float
    raw_mean: float
    weight: float


@dataclass(frozen=True)
class Grid:
    """One factor of a term runs across, and the combinations of the others run down."""

    term: Term
    across: int
    down: Term
    columns: list[Labels]
    rows: list[Labels]
    squares: dict[tuple[Labels, Labels], Square]  # by row and column; none where there is no data
    is_whole: bool


def rank_levels(model: Model, factor: str) -> Ranking:
    """The ends of what ``hanova table --by factor`` lists, with intervals if the model has them."""
    summary = model.summary
    count = summary.factor_levels[factor]
    left_out = 0 if count <= SHOWN_WHOLE else count - 2 * AT_EACH_END
    number = summary.options.factors.sorted.index(factor)
    is_ordered = number in summary.options.spec.ordered_factors
    curve = _ordered_curve(model, number) if is_ordered else []
    if not left_out:
        rows = _tabulated(model, factor, summary.has_intervals).records()
    else:
        whole = _tabulated(model, factor, with_errors=False).cached()
        rows = ends(whole, "estimate", "label")
        if not is_ordered and count <= MOST_IN_CURVE and are_numbers([r["label"] for r in rows]):
            curve = _numeric_curve(whole.records())
        if summary.has_intervals:
            # An interval joins every term's draws to each cell, so only these levels get one.
            key = summary.options.factors.columns[factor]
            cells = model.tables["cells"].where(add_up([has_label(key, r["label"]) for r in rows]))
            narrowed = replace(model, tables={**model.tables, "cells": cells})
            rows = _tabulated(narrowed, factor, with_errors=True).records()
    rows.sort(key=lambda row: (-row["estimate"], row["label"]))
    adjusted = _adjusted(model, factor, [row["label"] for row in rows])
    levels = [replace(_level(row), adjusted=adjusted.get(row["label"])) for row in rows]
    if summary.has_intervals and count > 1:
        found = distinctions(model, rows, INTERVAL)
        levels = [replace(a, distinction=b) for a, b in zip(levels, found, strict=True)]
    return Ranking(factor, levels, left_out, curve)


def _level(row: dict[str, Any]) -> Level:
    return Level(**{each.name: row[each.name] for each in fields(Level) if each.name in row})


def _numeric_curve(rows: list[dict[str, Any]]) -> list[Level]:
    if not are_numbers([row["label"] for row in rows]):
        return []
    return sorted((_level(row) for row in rows if row["label"]), key=lambda x: float(x.label))


def _ordered_curve(model: Model, factor: int) -> list[Level]:
    """With intervals. Of many levels, it takes the first, the last and others at even steps."""
    summary = model.summary
    name, key = summary.options.factors.sorted[factor], label_column(factor)
    places = model.tables["levels"].where(column("term").equals(Term([factor]).id))
    places = places.where(1 - column("position").is_missing()).select(key, "position")
    steps = places.totals(count=1.0)["count"] - 1
    if steps >= MOST_IN_CURVE:
        # These are the levels nearest to equally spaced marks.
        marks = column("position") * (MOST_IN_CURVE - 1)
        off = marks - apply("floor", marks + 0.5)
        half = (MOST_IN_CURVE - 1) / steps / 2
        places = places.where(abs(off - 1e-9) < half)
    order = {row[key]: row["position"] for row in places.records()}
    cells = model.tables["cells"].join(places, [key], len(order))
    cells = cells.where(1 - column("position").is_missing()).select(*model.tables["cells"].columns)
    narrowed = replace(model, tables={**model.tables, "cells": cells})
    rows = _tabulated(narrowed, name, summary.has_intervals).records()
    return sorted(map(_level, rows), key=lambda level: order[level.label])


def are_numbers(labels: Sequence[str]) -> bool:
    """A blank label aside."""
    return all(re.match(NUMBER, label) for label in labels if label != MISSING)


def _adjusted(model: Model, factor: str, labels: Sequence[str]) -> dict[str, float]:
    """What ``hanova table --adjusted`` gives these levels, with a large mix sampled."""
    summary = model.summary
    factors = summary.options.factors
    key = factors.columns[factor]
    others = [name for name in factors.labels if name != key]
    # A nested factor's effects may be held by its combinations with its parent.
    is_held = summary.holder_of(Term([factors.sorted.index(factor)])).order > 1
    if is_held or not (others or summary.needed_numbers):
        return {}
    mix = mix_of(model, cells_as_rows(model), others).cached()
    if (
        summary.cells > MOST_IN_MIX
        and (size := mix.totals(count=1.0, weight=share))["count"] > MOST_IN_MIX
    ):
        mix = sampled(mix, size["weight"] / MOST_IN_MIX)
    levels = mix.fetch(LocalFrame.from_arrow(pa.table({key: labels})))
    means = means_of_rows(model, levels.cross(mix), [key], errors=None)
    return {row[key]: row["estimate"] for row in means.records()}


def _tabulated(model: Model, factor: str, with_errors: bool) -> Frame:
    """A frame with the fields of ``Level`` and, with errors, what ``distinctions`` needs."""
    question = Question.of(model, [factor], {}, None, False, MAX_GRID_ROWS)
    means = question.with_raw_means(question.unadjusted(Errors(True) if with_errors else None))
    means = means.assign(label=column(question.keys[0]))
    if not with_errors:
        return means.select("label", "estimate", "raw_mean", "weight")
    warn_of_zero_variances(model, question.named)
    means, bounds = Predictor(model).bounds_of_means(means, INTERVAL)
    return means.assign(**bounds, unshared=unshared_variance(require_draws(model)))


def ends(levels: Frame, value: str, *keys: str) -> list[dict[str, Any]]:
    """The rows with the highest and the lowest values."""
    descending = levels.assign(negated=0 - column(value)).sorted("negated", *keys)
    top = descending.limit(AT_EACH_END).select(*levels.columns).records()
    # Among ties, the two ends must take different levels.
    bottom = levels.sorted(value, *keys).limit(2 * AT_EACH_END).records()
    taken = {_labels(row, keys) for row in top}
    return top + [row for row in bottom if _labels(row, keys) not in taken][:AT_EACH_END]


def interaction_grid(model: Model, term: Term) -> Grid:
    """The term's effects on the rows and columns that hold the most data."""
    summary = model.summary
    labels = term.labels
    sizes = {f: summary.factor_levels[summary.options.factors.sorted[f]] for f in term}
    across = min(term, key=sizes.__getitem__)
    down = term.without(across)
    row_keys, column_keys = down.labels, [label_column(across)]

    cells = model.tables["cells"]
    row_weights = model.levels(down[0]) if len(down) == 1 else cells.sum_by(row_keys, n=n)
    rows = _heaviest(row_weights, row_keys).assign(in_rows=1.0)
    columns = _heaviest(model.levels(across), column_keys).assign(in_columns=1.0)

    def shown(frame: Frame) -> Frame:
        marked = frame.join(rows, row_keys, MAP_SIDE).join(columns, column_keys, MAP_SIDE)
        return marked.where((column("in_rows") * column("in_columns")).or_else(0.0))

    def place(row: dict[str, str]) -> tuple[Labels, Labels]:
        return _labels(row, row_keys), _labels(row, column_keys)

    effects = {place(row): row["effect"] for row in shown(effects_of(model, term)).records()}
    sums = shown(cells).sum_by(labels, n=n, raw=n * y, fitted=n * column("estimate")).records()
    squares = {
        place(s): Square(effects[place(s)], s["fitted"] / s["n"], s["raw"] / s["n"], s["n"])
        for s in sums
    }
    row_labels = [_labels(row, row_keys) for row in rows.records()]
    column_labels = [_labels(row, column_keys) for row in columns.records()]
    is_whole = len(row_labels) * len(column_labels) == prod(sizes.values())
    return Grid(term, across, down, column_labels, row_labels, squares, is_whole)


def _heaviest(weights: Frame, keys: Sequence[str]) -> Frame:
    ranked = weights.assign(negated=0 - n).sorted("negated", *keys)
    return ranked.limit(MAP_SIDE).select(*keys).cached()


def _labels(row: dict[str, str], keys: Sequence[str]) -> Labels:
    return tuple(row[key] for key in keys)
