"""A few extreme values that sway a whole fit, in a covariate or among amounts.

A test of each row for codes such as -999 would make Spark's first pass several times slower.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from hanova_spark.core.cells import n, y
from hanova_spark.core.errors import counted
from hanova_spark.core.expr import Expr, column
from hanova_spark.core.method import Fit
from hanova_spark.core.moments import Moments
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.passes import step
from hanova_spark.core.row_checks import size

FEW_ROWS, MANY_TIMES = 10, 50  # rows that hold a total, and how many times as many could have
CERTAIN = 40.0  # on the scale of a link, where a row weighs less than rounding
MOST_MISFIT = 0.01  # of the mean response, in rows that are taken to be certain


def sums(roles: Roles) -> dict[str, Expr]:
    if not roles.family.is_amount:
        return {}
    exposure = (y > 0) * size if roles.size else y > 0
    return {"amounts": y, "amounts_2": y**2, "exposures": exposure, "exposures_2": exposure**2}


def of_covariates(
    roles: Roles,
    moments: Mapping[str, Moments],
    fitted: Fit,
    coefficients: Mapping[str, Mapping[str, float]],
) -> Iterator[str]:
    for number, name in roles.covariate_sources.items():
        if name not in coefficients or name not in moments:  # an old model saved no moments
            continue
        x = moments[name]
        rows = x.weight / x.kurtosis
        is_dummy = x.fourth <= x.second
        if is_dummy or not _are_few(rows, x.weight):
            continue
        slope = coefficients[name]["estimate"]
        if roles.family.is_linear or not _are_certain(fitted, column(number) / n, x, slope):
            yield (
                f"Most of the variation of the covariate {name!r} lies in about "
                f"{counted(round(rows), 'row')}, which therefore decide its slope. Look for a code "
                "for missing values, such as -999, or give the covariate's logarithm."
            )


def of_amounts(roles: Roles, totals: Mapping[str, float]) -> Iterator[str]:
    if totals.get("amounts_2") and totals["exposures_2"]:
        # A total of x is as uncertain as one of (Σx)² / Σx² equal rows.
        rows, at_risk = (totals[k] / totals[f"{k}_2"] * totals[k] for k in ("amounts", "exposures"))
        if _are_few(rows, at_risk):
            yield (
                f"Most of the total of {roles.response!r} lies in about "
                f"{counted(round(rows), 'row')}, so the other differences look like noise, and "
                "estimates are pulled toward the mean. Correct those amounts, or cap them and "
                "spread the excess afterwards."
            )


def _are_certain(fitted: Fit, value: Expr, x: Moments, slope: float) -> bool:
    """Far rows sway nothing if the slope leaves them only one outcome, and they have it."""
    distance = x.deviation * x.kurtosis**0.5
    if abs(slope) * distance <= CERTAIN:
        return False
    far = n * (((value - x.mean) / distance) ** 2) ** 2
    with step("far rows"):
        misfit, weight = fitted.cells.engine.run(totals=[far * abs(y - fitted.estimate), far])[1]
    return bool(misfit[0] < MOST_MISFIT * fitted.cells.mean * weight[0])


def _are_few(rows: float, of: float) -> bool:
    return 0 < rows < min(FEW_ROWS, of / MANY_TIMES)
