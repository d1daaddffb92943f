"""A few extreme values that sway a whole fit: a code such as -999, or some huge amounts."""

from __future__ import annotations

from collections.abc import Iterator, Mapping

from hanova_spark.core.cells import y
from hanova_spark.core.errors import counted
from hanova_spark.core.expr import Expr, add_up, as_expr, column, where
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.row_checks import size

CODES = (*(10.0**digits - 1 for digits in range(2, 11)), 999.9, 9999.9)  # with either sign
FAR = 10.0  # times the size of the other values, so that a price of 999 among prices is no code
LEAST_SHARE = 0.1  # of the other values' squares; a heavy tail may hit a code by chance
FEW_ROWS, MANY_TIMES = 10, 50  # rows that hold a total, and how many times as many could have


def sums(roles: Roles) -> dict[str, Expr]:
    found: dict[str, Expr] = {}
    for number in _columns(roles):
        value = abs(column(number))
        is_code = add_up([value.equals(code) for code in CODES])
        code, other = where(is_code, value, 0.0), where(is_code, 0.0, value)
        found |= {f"{number}_codes_2": code**2, f"{number}_codes_4": (code**2) ** 2}
        found |= {f"{number}_others": other > 0, f"{number}_others_2": other**2}
    if roles.family.is_amount:
        exposure = (y > 0) * (size if roles.size else as_expr(1.0))
        found |= {"amounts": y, "exposures": exposure, "exposures_2": exposure**2}
    return found


def doubts(roles: Roles, totals: Mapping[str, float]) -> list[str]:
    return [*_of_codes(roles, totals)] or [*_of_amounts(roles, totals)]


def _of_codes(roles: Roles, totals: Mapping[str, float]) -> Iterator[str]:
    for number, name in _columns(roles).items():
        own, rest = totals[f"{number}_codes_2"], totals[f"{number}_others_2"]
        if not own > LEAST_SHARE * rest > 0:
            continue
        largest = (totals[f"{number}_codes_4"] / own) ** 0.5  # real 99s hardly lower this
        if largest > FAR * (usual := (rest / totals[f"{number}_others"]) ** 0.5):
            code = min(CODES, key=lambda code: max(code / largest, largest / code))
            cure = "blank it" if number == "y" else "fill it in, or remove those rows"
            yield (
                f"The column {name!r} holds {code:.11g} or -{code:.11g}, while its other values "
                f"have a size of about {usual:.3g}. That sways the whole fit. If it is a code for "
                f"a missing value, {cure}."
            )


def _of_amounts(roles: Roles, totals: Mapping[str, float]) -> Iterator[str]:
    """A total of x is as uncertain as one of (Σx)² / Σx² equal rows."""
    squares = totals.get("y_codes_2", 0) + totals.get("y_others_2", 0)
    if "amounts" not in totals or not squares * totals["exposures_2"]:
        return
    rows = totals["amounts"] / squares * totals["amounts"]
    at_risk = totals["exposures"] / totals["exposures_2"] * totals["exposures"]
    if 0 < rows < min(FEW_ROWS, at_risk / MANY_TIMES):
        yield (
            f"Most of the total of {roles.response!r} lies in about {counted(round(rows), 'row')}, "
            "so the other differences look like noise, and estimates are pulled toward the "
            "mean. Correct those amounts, or cap them and spread the excess afterwards."
        )


def _columns(roles: Roles) -> dict[str, str]:
    """Successes are left out, since their trials bound them."""
    return ({} if roles.trials else {"y": roles.response}) | dict(roles.covariate_sources)
