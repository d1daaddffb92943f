"""Intervals from a REML model's stored draws of its errors.

Within one draw, the errors of a row's effects add up, covariances and all. To their mean square
comes the variance that is known exactly: that of the row's own cell, of each margin never seen, and
of the slopes. For rates and counts, all of this is on the link scale.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass

from hanova_spark.core.cells import n
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, Operand, add_up, as_expr, column, where
from hanova_spark.core.mixed.record import RemlRecord
from hanova_spark.core.options.prediction import INTERVAL, INTERVAL_FOR
from hanova_spark.core.protocol import Frame, Lookup
from hanova_spark.core.terms import Term, covariate_column
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.lookup import Parts
from hanova_spark.model.summary.mixed import MixedSummary

log = logging.getLogger(__name__)

COLUMNS = ("std_error", "lower", "upper")
VARIANCES = ("drawn_variance", "exact_variance")
DRAWS_PER_ROW_OF_LABELS = 20  # which take the same room in a join
NEEDS_REML = "The paper's method gives no intervals. Fit the model with --method reml."

unseen_variance = column("unseen_variance")


@dataclass(frozen=True)
class Interval:
    level: float
    for_observation: bool = False  # and not for its mean

    @classmethod
    def parse(cls, level: object, target: object = None) -> Interval | None:
        level, target = INTERVAL.parse(level), INTERVAL_FOR.parse(target)
        if level is None and target != INTERVAL_FOR.default:
            raise HanovaError("--interval-for needs --interval, such as --interval 0.9.")
        return None if level is None else cls(level, target == "observation")

    def bounds(self, model: Model, estimate: Expr) -> dict[str, Expr]:
        """The interval's columns, in a frame that has those of ``variances``."""
        from scipy import special  # slow to import, and most predictions need none of it

        drawn, exact = map(column, VARIANCES)
        record = require_draws(model)
        # The drawn part is itself an estimate, so it gets Student's quantile, by Satterthwaite.
        tail = (1 + self.level) / 2
        normal = student = float(special.ndtri(tail))
        if not record.exact_errors:
            student = float(special.stdtrit(len(record.mean_errors), tail))
        std_error = (drawn + exact) ** 0.5
        reach = (normal + (student - normal) * (drawn / (drawn + exact)) ** 2) * std_error
        return dict(zip(COLUMNS, (std_error, estimate - reach, estimate + reach), strict=True))

    def mean_bounds(self, model: Model, link: Expr, derivative: Expr) -> dict[str, Expr]:
        """The same, taken from the link scale to that of the response."""
        std_error, *ends = self.bounds(model, link).values()
        if (family := model.summary.family) is not None:
            std_error, ends = derivative * std_error, list(map(family.inverse, ends))
        return dict(zip(COLUMNS, (std_error, *ends), strict=True))


def require_draws(model: Model) -> RemlRecord:
    if not isinstance(model.summary, MixedSummary):
        raise HanovaError(NEEDS_REML)
    if not model.summary.has_intervals:
        why = "one cell" if model.summary.cells == 1 else "no draws. Fit it without --draws 0"
        raise HanovaError(f"The model gives no intervals: it has {why}.")
    return model.summary.reml


def warn_of_zero_variances(model: Model, factors: Iterable[int]) -> None:
    """Intervals treat the variances as known, which misleads most where one is estimated as 0."""
    summary = model.summary
    by_term = require_draws(model).by_term(summary.options.spec)
    for factor in factors:
        term = Term([factor])
        # A factor with a level for each cell has given its variance to the cell term.
        if by_term.get(term) == 0 and 1 < summary.margins[term] < summary.cells:
            log.warning(
                "The variance of %r was estimated as 0, so the intervals assume that its levels "
                "have no effects. If they have small ones, the intervals are too narrow.",
                summary.options.factors.sorted[factor],
            )


def intercept_errors(record: RemlRecord) -> dict[str, float]:
    """Its error in each draw, and then what each of the slopes' errors does to it."""
    errors = dict(zip(record.error_columns, record.mean_errors, strict=True))
    if (slopes := record.slopes) is not None:
        errors |= dict(zip(slopes.error_columns, slopes.mean_errors, strict=True))
    return errors


def with_errors(model: Model, rows: Frame) -> Frame:
    """Add, for each draw, the error of the row's sum of effects; and ``unseen_variance``."""
    record, summary = require_draws(model), model.summary
    starts = intercept_errors(record)
    names = list(starts)
    margins = summary.margins
    size, lookups, unseen = 1 + len(names) / DRAWS_PER_ROW_OF_LABELS, [], []
    for term, variance in record.by_term(summary.options.spec).items():
        if variance > 0:
            table, found = model.effects(term, *names), f"found_{term.id}"
            lookups.append(Lookup(table, term.labels, margins[term] * size, found))
            unseen.append(variance * column(found).is_missing())
    rows = rows.add_matches(starts, lookups)
    return rows.assign(unseen_variance=add_up(unseen))


def variances(drawn: Expr, exact: Expr) -> dict[str, Expr]:
    """The two parts of the variance of an estimate's error, as columns."""
    return dict(zip(VARIANCES, (drawn, exact), strict=True))


def mean_square(record: RemlRecord, prefix: str = "") -> Expr:
    squares = [column(prefix + name) ** 2 for name in record.error_columns]
    return add_up(squares) / len(squares)


def reliance(own_variance: float, noise: Expr) -> Expr:
    """How much of a shrunk mean comes from what it is shrunk toward: all, if it has no data."""
    return (1 - own_variance / (own_variance + noise)).or_else(1.0)


def cell_reliance(model: Model) -> Expr:
    """That of a row's cell. The frame needs the columns of ``with_own_cells``, if cells matter."""
    record = require_draws(model)
    if not model.summary.has_cell_effects:
        return as_expr(1.0)
    weight = column("cell_precision" if model.summary.family else "cell_n")
    return reliance(record.cell_variance, record.noise_variance / weight)


def slope_errors(model: Model, kept: Operand) -> list[Expr]:
    """Independent errors of variance 1 that come from the slopes, and what each does to a row.

    A cell's own effect makes up for them, as far as the cell does not rely on the other terms.
    """
    if (slopes := model.summary.slopes) is None:
        return []
    distances = {}
    for j in slopes.fitted:
        name, centre = covariate_column(j), slopes.centres[j]
        distances[j] = column(name) - centre
        if model.summary.has_cell_effects:
            distances[j] -= (1 - kept) * (column(f"cell_{name}") - centre).or_else(0.0)
    return [
        kept * column(name) + add_up([slopes.errors[j][i] * far for j, far in distances.items()])
        for i, name in enumerate(slopes.error_columns)
    ]


def for_rows(
    model: Model, parts: Parts, weight: Expr, interval: Interval
) -> tuple[Frame, dict[str, Expr]]:
    """For the mean of each row's cell or unit, or for the row itself, which has this weight."""
    record, summary, rows = require_draws(model), model.summary, parts.frame
    if isinstance(rows, LocalFrame):  # the draws of every row would all be in memory at once
        labels = summary.options.factors.labels
        cells = with_errors(model, rows.sum_by(labels)).assign(drawn=mean_square(record))
        few = ["drawn", "unseen_variance", *(record.slopes.error_columns if record.slopes else ())]
        rows = rows.join(rows.fetch(cells.select(*labels, *few)), labels)
    else:
        rows = with_errors(model, rows).assign(drawn=mean_square(record))
    rows, kept = rows.assign(kept=cell_reliance(model)), column("kept")
    drawn, exact = (
        kept**2 * column("drawn"),
        kept**2 * unseen_variance + kept * record.cell_variance,
    )
    exact = add_up([exact, *(error**2 for error in slope_errors(model, kept))])
    if knows_unit := "unit" in parts.last_steps:
        variance = summary.unit_variance or 0.0
        kept = reliance(variance, column("unit_noise"))
        drawn, exact = kept**2 * drawn, kept**2 * exact + kept * variance
    if interval.for_observation:
        exact = exact + observation_variance(model, weight, knows_unit)
    bounds = interval.mean_bounds(model, parts.link, parts.derivative)
    return rows.assign(**variances(drawn, exact)), bounds


def for_new_rows(
    model: Model, cells: Frame, weight: Expr
) -> tuple[Frame, dict[str, Expr], dict[str, Expr]]:
    """For a new row in each margin: its cells, what to sum over them, and the variances."""
    record, cells = require_draws(model), with_errors(model, cells)
    kept = reliance(record.cell_variance, record.noise_variance / n)
    # A new row falls in one of the margin's cells, in proportion to their weights.
    offset = column("estimate") - model.summary.grand_mean
    sums = {
        "drawn": n * kept**2 * mean_square(record),
        "offsets": n * offset,
        "own": n * (kept * record.cell_variance + offset**2),
    }
    spread = abs(column("own") / weight - (column("offsets") / weight) ** 2)
    return cells, sums, variances(column("drawn") / weight, spread + observation_variance(model))


def observation_variance(model: Model, weight: Operand = 1.0, knows_unit: bool = False) -> Expr:
    """That of a new row about its mean. It is missing for a weight that is no positive number."""
    summary, weight = model.summary, as_expr(weight)
    if summary.family is not None:
        raise HanovaError(
            "For rates and counts, an interval is for the rate, and not for one row's count. "
            "Leave --interval-for out."
        )
    noise = summary.rating_variance if summary.units is not None else summary.noise_variance
    between_units = 0.0 if knows_unit else summary.unit_variance or 0.0
    return where(
        (weight > 0) * (weight < math.inf), between_units + (noise or 0.0) / weight, math.nan
    )
