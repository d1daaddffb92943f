"""Signs that a fit stands, but that the table is probably not what the model takes it for."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager

from hanova_spark.core.errors import (
    ConvergenceWarning,
    HanovaError,
    HanovaWarning,
    counted,
    spelled,
)
from hanova_spark.core.expr import Expr, Floats
from hanova_spark.core.method import Fit
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.scales import rates
from hanova_spark.core.terms import Term
from hanova_spark.model.summary.common import Summary

LEAST_ID_LEVELS = 20
SLACK = 1e-4  # of the mean; an estimate this near a bound is there but for the solver's error
MOST_EXCESS = 30.0  # times the noise, for the cells' own variance. A percent gives 100


def of_ids(fitted: Fit, summary: Summary) -> list[str]:
    """Names each factor with fewer than two rows for each level, on average."""
    options = summary.options
    rows = max(fitted.cells.rows, summary.rows)  # with --variance, a row of input holds many
    # One row for each level is as it should be in a table of means whose noise is known.
    is_known = options.spec.noise_variance is not None or not options.spec.family.is_linear
    is_of_means = options.roles.weight or options.roles.size or len(options.factors) == 1
    if options.spec.has_std_errors or (is_known and is_of_means):
        return []
    ordered = options.factors.names_in(Term(options.spec.ordered_factors))
    return [
        f"The factor {name!r} has {counted(levels, 'level')} in {counted(summary.rows, 'row')}, so "
        "its effects can hardly be told from noise. If it is an id or a continuous number, leave "
        "it out or cut it into bins. To fit a curve for a number, name it in --ordered; to fit a "
        "slope, give it with --covariates."
        for name, levels in summary.factor_levels.items()
        if levels >= LEAST_ID_LEVELS and levels > rows / 2 and name not in ordered
    ]


def outside_bounds(fitted: Fit, spec: ModelSpec) -> list[Expr]:
    """Whether each cell's estimate is outside the bounds that all the raw means keep, if any."""
    least, most = fitted.cells.bounds
    if least == -math.inf or not spec.family.is_linear or spec.has_offset:
        return []
    slack = SLACK * fitted.cells.mean
    return [fitted.estimate < least - slack, fitted.estimate > most + slack]


def of_bounds(fitted: Fit, outside: Sequence[Floats], response: str) -> list[str]:
    """``outside`` holds the totals of ``outside_bounds``."""
    sides = zip(outside, ("negative", "above 1"), strict=False)
    found = [
        f"{count[0]:,.0f} {'is' if count[0] == 1 else 'are'} {side}"
        for count, side in sides
        if count[0]
    ]
    if not found:
        return []
    kept, remedy = "is 0 or more", "If it is a count, give --family poisson."
    remedy += " If it is an amount, give --family gamma, or --family tweedie if it can be 0."
    if fitted.cells.bounds[1] == 1:
        kept = "is between 0 and 1"
        remedy = "If it is a rate, give --family binomial; if it is a count, --family poisson."
    return [
        f"Of the estimates of {counted(fitted.cells.count, 'observed cell')}, "
        f"{' and '.join(found)}, though every cell's mean of {response!r} {kept}. The "
        f"Gaussian model adds effects and knows no bounds. {remedy}"
    ]


def of_rates(totals: Mapping[str, float], summary: Summary) -> list[str]:
    """``totals`` are those of the rows. A dispersion that was given may be the rate's base."""
    record = summary.warm_start
    if record is None or (summary.options.spec.dispersion or 1) > 1:
        return []
    excess = record.cell_variance * summary.harmonic_weight * summary.grand_mean
    lacks_noise = summary.rows == summary.cells and excess > MOST_EXCESS
    return rates.doubts(summary.options.roles, totals, lacks_noise)


def warn(doubts: Sequence[str]) -> None:
    for doubt in doubts:
        warnings.warn(spelled(doubt), HanovaWarning, stacklevel=3)


@contextmanager
def explaining_failure(doubts: Sequence[str]) -> Iterator[None]:
    """A column on the wrong scale can overflow a fit, whose own error then misleads."""
    try:
        yield
    except ValueError as error:
        if not doubts:
            raise
        raise HanovaError(
            f"{' '.join(doubts)} That is probably the real cause of this failure: {error}"
        ) from error


def warn_if_unconverged(summary: Summary) -> None:
    if summary.unconverged:
        warnings.warn(spelled(summary.unconverged_message()), ConvergenceWarning, stacklevel=3)
