"""Ranked means over margins of the fitted table, such as the best cuisines in one city."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import reduce
from typing import Any

from hanova_spark.core.cells import n, y
from hanova_spark.core.errors import HanovaError, suggest
from hanova_spark.core.expr import Expr, column, has_label, where
from hanova_spark.core.labels import label
from hanova_spark.core.protocol import Frame
from hanova_spark.core.table import Table
from hanova_spark.core.terms import MAX_GRID_ROWS, Term, label_column
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import intervals

SUGGESTED_FROM = 5_000  # levels fetched to find those near a mistyped one


def tabulate(
    model: Model,
    by: Sequence[str],
    within: Mapping[str, Any],
    complete: bool = False,
    max_rows: int = MAX_GRID_ROWS,
    prefix: str = "",
    interval: intervals.Interval | None = None,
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

    named = sorted({*shown, *fixed})
    if interval is not None:
        _check_interval(model, interval, complete and len(named) < len(model.summary.factor_levels))

    cells, labels = model.tables["cells"], list(map(label_column, shown))
    for factor, value in fixed.items():
        cells = cells.where(_is(factor, value))
    summands = {"weight": n, "raw": n * y, "fitted": n * column("estimate")}
    weight = column("weight")
    results = {"estimate": column("fitted") / weight}
    if interval is not None:
        cells, of_errors, variances = intervals.for_margins(model, cells, weight, interval)
        summands, results = summands | of_errors, results | variances
    sums = cells.sum_by(labels, **summands)
    if complete:
        grid, expected = _grid(model, named, fixed, interval)
        sums = grid.join(sums, labels)
        results = {k: where(weight.is_missing(), expected[k], v) for k, v in results.items()}

    estimate = column("estimate")
    ranked = sums.assign(**results).select(*labels, "weight", "raw", *results)
    ranked = ranked.assign(worst=0 - estimate).sorted("worst", *labels)
    bounds = {} if interval is None else interval.bounds(model, estimate)
    columns = [
        *zip(by, map(column, labels), strict=True),
        (prefix + "estimate", estimate),
        (prefix + "raw_mean", column("raw") / weight),
        (prefix + "weight", weight.or_else(0.0)),
        *((prefix + name, value) for name, value in bounds.items()),
    ]
    remedy = "Give the added columns a prefix with --output-prefix."
    return Table((), ranked).extended(ranked, columns, remedy)


def _grid(
    model: Model,
    factors: Sequence[int],
    fixed: Mapping[int, str],
    interval: intervals.Interval | None,
) -> tuple[Frame, dict[str, Expr]]:
    """Every combination of these factors' levels, and its results where it has no cells.

    The other factors are averaged over as they occur in the whole table. The model is a sum, so
    that is done term by term, and their own grid is never built.
    """
    summary, cells = model.summary, model.tables["cells"]
    axes = []
    for factor in factors:
        levels = model.levels(factor).select(label_column(factor))
        axes.append(levels.where(_is(factor, fixed[factor])) if factor in fixed else levels)
    grid = reduce(lambda left, right: left.cross(right), axes)

    total = model.levels(0).totals(n=n)["n"]
    record = intervals.require_draws(model) if interval else None
    errors = dict(zip(record.error_columns, record.mean_errors, strict=True)) if record else {}
    starts = {"effect": summary.grand_mean, **errors}
    grid = grid.assign(**{f"all_{name}": start for name, start in starts.items()}, unseen=0.0)

    def shares(outside: Sequence[str]) -> Frame:
        return cells.sum_by(outside, share=n / total)

    def concentration(outside: Sequence[str]) -> float:
        """What averaging over these factors leaves of the variance of independent effects."""
        return shares(outside).totals(squares=column("share") ** 2)["squares"] if outside else 1.0

    for term in summary.fitted_terms:
        inside = Term(set(term) & set(factors)).labels
        outside = Term(set(term) - set(factors)).labels
        table, share = model.effects(term, *errors), column("share")
        table = table.join(shares(outside), outside) if outside else table.assign(share=1.0)
        own = {name: share * column(name) for name in starts} | {"seen": share**2}
        means = table.sum_by(inside, **own)
        grid = grid.join(means, inside, summary.margins[term]) if inside else grid.cross(means)
        added = {
            f"all_{name}": column(f"all_{name}") + column(name).or_else(0.0) for name in starts
        }
        if record:
            unseen = abs(concentration(outside) - column("seen").or_else(0.0))
            added["unseen"] = column("unseen") + record.by_term(summary.options.spec)[term] * unseen
        grid = grid.assign(**added).select(*(name for name in grid.columns if name not in own))

    results = {"estimate": column("all_effect")}
    if interval and record:
        others = [name for i, name in enumerate(summary.options.factors.labels) if i not in factors]
        exact = column("unseen") + record.cell_variance * concentration(others)
        if interval.for_observation:
            exact = exact + intervals.observation_variance(model)
        results |= intervals.variances(intervals.mean_square(record, "all_"), exact)
    return grid, results


def _check_interval(model: Model, interval: intervals.Interval, averages_empty: bool) -> None:
    intervals.require_draws(model)
    if interval.for_observation and averages_empty:
        raise HanovaError(
            "In an empty margin, the spread of a new observation depends on its other factors. "
            "Name every factor in --by or --where, or leave --complete out."
        )


def _is(factor: int, value: str) -> Expr:
    return has_label(label_column(factor), value)


def _factor(model: Model, name: str) -> int:
    names = model.summary.options.factors.sorted
    if name not in names:
        raise HanovaError(f"The model has no factor {name!r}. {suggest(name, names)}")
    return names.index(name)


def _check_size(model: Model, factors: Sequence[int], max_rows: int) -> None:
    names = [model.summary.options.factors.sorted[factor] for factor in factors]
    rows = math.prod(model.summary.factor_levels[name] for name in names)
    if rows > max_rows:
        raise HanovaError(
            f"The complete table of {' × '.join(names)} has {rows:,} rows, and the limit is "
            f"{max_rows:,}. Narrow it with --where, or raise the limit with --max-rows."
        )


def _check_known(model: Model, factor: int, value: str) -> None:
    levels, own = model.levels(factor), label_column(factor)
    if not levels.totals(found=_is(factor, value))["found"]:
        known = [row[own] for row in levels.sorted(own).limit(SUGGESTED_FROM).records()]
        name = model.summary.options.factors.sorted[factor]
        raise HanovaError(f"The factor {name!r} has no level {value!r}. {suggest(value, known)}")
