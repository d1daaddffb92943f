"""Ranked means over margins of the fitted table, such as the best cuisines in one city."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from hanova_spark.core.cells import n, y
from hanova_spark.core.errors import HanovaError, suggest
from hanova_spark.core.expr import Expr, add_up, as_expr, column, has_label
from hanova_spark.core.labels import label
from hanova_spark.core.protocol import Frame
from hanova_spark.core.rows import Table
from hanova_spark.core.terms import MAX_GRID_ROWS, label_columns, term_id
from hanova_spark.model.fitted import Model

SUGGESTED_FROM = 5_000  # levels fetched to find those near a mistyped one


def tabulate(
    model: Model,
    by: Sequence[str],
    within: Mapping[str, Any],
    complete: bool = False,
    max_rows: int = MAX_GRID_ROWS,
    prefix: str = "",
) -> Table:
    """For each combination of ``by``: the estimate, the raw mean and the weight, best first."""
    if len(set(by)) < len(by) or not by:
        raise HanovaError(f"--by must name one or more factors, each once; got {list(by)}.")
    shown = [_factor(model, name) for name in by]
    fixed = {_factor(model, name): label(value) for name, value in within.items()}
    if complete:
        _check_size(model, [factor for factor in shown if factor not in fixed], max_rows)
    for factor, value in fixed.items():
        _check_known(model, factor, value)

    cells, labels = model.tables["cells"], label_columns(shown)
    for factor, value in fixed.items():
        cells = cells.where(_is(factor, value))
    sums = cells.sum_by(labels, weight=n, raw=n * y, fitted=n * column("estimate"))
    weight = column("weight")
    estimate = column("fitted") / weight
    if complete:
        grid, expected = _grid(model, sorted({*shown, *fixed}), fixed)
        sums, estimate = grid.join(sums, labels), estimate.or_else(expected)

    ranked = sums.assign(estimate=estimate, worst=0 - estimate).sorted("worst", *labels)
    columns = [
        *zip(by, map(column, labels), strict=True),
        (prefix + "estimate", column("estimate")),
        (prefix + "raw_mean", column("raw") / weight),
        (prefix + "weight", weight.or_else(0.0)),
    ]
    cure = "Give the added columns a prefix with --output-prefix."
    return Table((), ranked).extended(ranked, columns, cure)


def _grid(model: Model, factors: Sequence[int], fixed: Mapping[int, str]) -> tuple[Frame, Expr]:
    """Every combination of these factors' levels, and its mean where it has no cells.

    The other factors are averaged over as they occur in the whole table. The model is a sum, so
    that is done term by term, and their own grid is never built.
    """
    summary, cells = model.summary, model.tables["cells"]
    axes = []
    for factor in factors:
        levels = model.levels(factor).select(*label_columns([factor]))
        axes.append(levels.where(_is(factor, fixed[factor])) if factor in fixed else levels)
    grid = reduce(lambda left, right: left.cross(right), axes)

    total = model.levels(0).totals(n=n)["n"]
    effects = [as_expr(summary.grand_mean)]
    for level in summary.levels:
        for term, margins in ({} if level.skipped else summary.terms(level)).items():
            inside = label_columns(factor for factor in term if factor in factors)
            outside = label_columns(factor for factor in term if factor not in factors)
            table, effect, name = model.effects(term), column("effect"), f"mean_{term_id(term)}"
            if outside:
                table = table.join(cells.sum_by(outside, share=n / total), outside)
                effect = effect * column("share")
            means = table.sum_by(inside, **{name: effect})
            grid = grid.join(means, inside, margins) if inside else grid.cross(means)
            effects.append(column(name).or_else(0.0))
    return grid, add_up(effects)


def _is(factor: int, value: str) -> Expr:
    return has_label(label_columns([factor])[0], value)


def _factor(model: Model, name: str) -> int:
    names = model.summary.options.sorted_factors
    if name not in names:
        raise HanovaError(f"The model has no factor {name!r}. {suggest(name, names)}")
    return names.index(name)


def _check_size(model: Model, factors: Sequence[int], max_rows: int) -> None:
    names = [model.summary.options.sorted_factors[factor] for factor in factors]
    rows = math.prod(model.summary.factor_levels[name] for name in names)
    if rows > max_rows:
        raise HanovaError(
            f"The complete table of {' × '.join(names)} has {rows:,} rows, and the limit is "
            f"{max_rows:,}. Narrow it with --where, or raise the limit with --max-rows."
        )


def _check_known(model: Model, factor: int, value: str) -> None:
    levels, (own,) = model.levels(factor), label_columns([factor])
    if not levels.totals(found=_is(factor, value))["found"]:
        known = [row[own] for row in levels.sorted(own).limit(SUGGESTED_FROM).records()]
        name = model.summary.options.sorted_factors[factor]
        raise HanovaError(f"The factor {name!r} has no level {value!r}. {suggest(value, known)}")
