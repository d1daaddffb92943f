"""Intervals for rows' means and for new observations, from the variances of their errors."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterable
from dataclasses import dataclass
from statistics import NormalDist

from hanova_spark.core.cells import n
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, Operand, as_expr, clip, column, where
from hanova_spark.core.options import INTERVAL, INTERVAL_FOR
from hanova_spark.core.protocol import Frame
from hanova_spark.core.survey_sums import in_fit
from hanova_spark.core.terms import Chain, Term
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.mixed.components import MOST_LINK_VARIANCE
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.level_noise import multiplier
from hanova_spark.model.questions.standard_errors import (
    VARIANCES,
    ErrorVariance,
    cell_reliance,
    has_own_allowances,
    reliance,
    require_draws,
    slope_columns,
    slope_errors,
    unseen_allowance,
    unseen_variance,
    with_errors,
)

log = logging.getLogger(__name__)

COLUMNS = ("std_error", "lower", "upper")
USUAL_LEVEL = 0.9
ROWS_WITH_DRAWS = 200_000  # at a time, in this process


@dataclass(frozen=True)
class Interval:
    level: float
    for_observation: bool = False  # and not for its mean
    df: float = math.inf  # behind the variances, where no allowance stands for their errors

    @classmethod
    def parse(cls, level: object, target: object = None) -> Interval | None:
        level, target = INTERVAL.parse(level), INTERVAL_FOR.parse(target)
        if level is None and target != INTERVAL_FOR.default:
            raise HanovaError("--interval-for needs --interval, such as --interval 0.9.")
        return None if level is None else cls(level, target == "observation")

    @property
    def normal_quantile(self) -> float:
        return NormalDist().inv_cdf((1 + self.level) / 2)

    def quantile(self, df: float) -> float:
        """Student's, for a variance that is also estimated with these degrees of freedom."""
        if min(df, self.df) == math.inf:
            return self.normal_quantile
        from scipy import special  # slow to import, and most predictions need none of it

        return float(special.stdtrit(1 / (1 / df + 1 / self.df), (1 + self.level) / 2))

    def bounds(self, model: Model, estimate: Expr) -> dict[str, Expr]:
        """The interval's columns, in a frame that has those of an ``ErrorVariance``."""
        drawn, exact, allowance = map(column, VARIANCES)
        # The drawn part is itself an estimate, so it gets Student's quantile, by Satterthwaite.
        known, student = (self.quantile(df) for df in (math.inf, draws_df(model)))
        std_error = (drawn + exact) ** 0.5
        if not model.summary.family.is_linear:  # a variance that the data hardly tell has no limit
            allowance = clip(allowance, 0.0, MOST_LINK_VARIANCE)
        whole = drawn + exact + allowance
        reach = (known + (student - known) * (drawn / whole) ** 2) * whole**0.5
        return dict(zip(COLUMNS, (std_error, estimate - reach, estimate + reach), strict=True))


def draws_df(model: Model) -> float:
    """The degrees of freedom of a variance that comes from the draws."""
    record = require_draws(model)
    return math.inf if record.exact_errors else len(record.mean_errors)


def warn_of_zero_variances(model: Model, factors: Iterable[int], cure: str = "") -> None:
    """The allowance makes up for only part of a variance that was wrongly estimated as 0."""
    record = require_draws(model)
    summary = model.summary
    by_term = record.by_term(summary.options.spec)
    cell = summary.options.factors.cell_term
    of_cells = by_term.get(cell, record.cell_variance) if has_own_allowances(model) else None
    for factor in factors:
        name = summary.options.factors.sorted[factor]
        levels = summary.factor_levels[name]
        variance = of_cells if levels == summary.cells else by_term.get(Term([factor]))
        is_taken = summary.holder_of(Term([factor])) not in (Term([factor]), cell)
        is_taken |= by_term.get(Chain.of([factor], factor), 0.0) > 0
        if variance == 0 and levels > 1 and not is_taken and not summary.is_absorbed(name):
            log.warning(
                "The variance of %r was estimated as 0, so its levels get no effects. If they "
                "do have some, the intervals are too narrow.%s",
                name,
                cure,
            )


def with_row_errors(model: Model, rows: Frame, knows_unit: bool) -> Frame:
    """Add the ``ErrorVariance`` of each row's link."""
    record = require_draws(model)
    summary = model.summary
    warn_of_zero_variances(model, range(len(summary.options.factors)))
    rows = _with_errors_of_effects(model, rows).assign(kept=cell_reliance(model))
    kept = column("kept")
    of_slopes = [error**2 for error in slope_errors(model, kept)]
    error = ErrorVariance.stored().times(kept**2).plus(kept * record.cell_variance, *of_slopes)
    if knows_unit:
        variance = summary.unit_variance or 0.0
        kept = reliance(variance, column("unit_noise"))
        error = error.times(kept**2).plus(kept * variance)
    return rows.assign(**error.columns)


def _with_errors_of_effects(model: Model, rows: Frame) -> Frame:
    record = require_draws(model)
    variances = (
        ErrorVariance.of_effects(record).plus(unseen_variance).allowing(unseen_allowance).columns
    )
    if not isinstance(rows, LocalFrame):
        return with_errors(model, rows).assign(**variances)

    def few(some: Frame, *keys: str) -> Frame:
        """The draws of every row would all be in memory at once."""
        found = with_errors(model, some).assign(**variances)
        return rows.fetch(found.select(*keys, *variances, *slope_columns(record)))

    if not model.summary.options.spec.slopes:  # the rows of a cell then have the same errors
        labels = model.summary.options.factors.labels
        return rows.join(rows.fetch(few(rows.sum_by(labels), *labels)), labels)
    first, *others = map(few, rows.pieces(ROWS_WITH_DRAWS))
    return rows.with_columns(rows.fetch(first.union(*others)).data)


def for_new_rows(
    model: Model, cells: Frame, weight: Expr
) -> tuple[Frame, dict[str, Expr], dict[str, Expr]]:
    """For a new row in each margin: its cells, what to sum over them, and the variances."""
    record = require_draws(model)
    if model.summary.options.spec.has_std_errors:
        raise HanovaError(
            "A new row's noise is its own standard error, which a table cannot know. Leave "
            "--interval-for out, or predict rows that have their standard errors."
        )
    cells = with_errors(model, cells, are_seen=True)
    kept = reliance(
        record.cell_variance, record.noise_variance / in_fit(n, model.summary.options.spec)
    )
    # A new row falls in one of the margin's cells, in proportion to their weights.
    offset = column("estimate") - model.summary.grand_mean
    of_cell = ErrorVariance.of_effects(record).times(kept**2)
    of_cell = of_cell.plus(kept * record.cell_variance, observation_variance(model))
    sums = of_cell.times(n).columns | {"offsets": n * offset, "squares": n * offset**2}
    spread = abs(column("squares") / weight - (column("offsets") / weight) ** 2)
    error = ErrorVariance.stored().times(1 / weight).plus(spread)
    return cells, sums, error.columns


def observation_variance(model: Model, weight: Operand = 1.0, knows_unit: bool = False) -> Expr:
    """That of a new measurement about its mean, in a frame from ``LevelNoise.added_to``.

    It is missing for a weight that is no positive number.
    """
    summary = model.summary
    weight = as_expr(weight)
    noise = summary.rating_variance if summary.units is not None else summary.noise_variance
    between_units = 0.0 if knows_unit else summary.unit_variance or 0.0
    variance = between_units + (noise or 0.0) * multiplier / weight
    return where((weight > 0) * (weight < math.inf), variance, math.nan)
