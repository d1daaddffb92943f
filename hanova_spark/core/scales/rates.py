"""A percent or a rate per 100,000 whose weight is its people, so an event counts many times."""

from __future__ import annotations

from collections.abc import Mapping

from hanova_spark.core.cells import n, y
from hanova_spark.core.expr import Expr, as_expr, clip, where
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.protocol import Frame
from hanova_spark.core.row_checks import is_used
from hanova_spark.core.scales.evidence import from_whole, is_whole, shown

BASES = (10**6, 10**5, 10**4, 1_000, 100)  # of a published rate
FIRST_ROWS = 5_000
LEAST_ROWS = 10  # that can show a base. Each would do so by chance at most half the time
LEAST_PEOPLE = 20.0  # in a row, on average


def sampled(rows: Frame, roles: Roles) -> dict[str, float]:
    """Totals for ``doubts``. They are too costly to take over all rows, and need only a few."""
    are_counts = roles.family.size_option == "exposure" and not roles.family.is_amount
    if not are_counts or not roles.weight or roles.exposure:
        return {}
    return rows.where(is_used(roles) * (y > 0)).limit(FIRST_ROWS).totals(**_sums())


def _sums() -> dict[str, Expr]:
    """A rate per 1,000 times its people is a multiple of 1,000, but for the rate's rounding."""
    events = n * y
    rounding = 0.0005 * clip(y, 0, 1)
    for step in (100, 10, 1):
        rounding = where(is_whole(step * y), 0.5 / step, rounding)
    error = n * rounding
    found = {
        "rates": as_expr(1.0),
        "people": n,
        "whole_people": is_whole(n),
        "implied_events": events,
        "means_of_counts": is_whole(events) * (1 - is_whole(y)) * (1 - is_whole(events / 100)),
    }
    for base in BASES:
        found[f"can_show_{base}"] = can_show = (y < base) * (error < base / 4)
        is_multiple = (events > base / 2) * (from_whole(events / base) < 1.001 * error / base)
        found[f"shows_{base}"] = can_show * is_multiple
    return found


def doubts(roles: Roles, totals: Mapping[str, float], lacks_noise: bool) -> list[str]:
    """``lacks_noise`` says that the fit took far less for noise than the cells vary."""
    if not totals.get("rates"):
        return []
    rate, people = roles.response, roles.weight
    for base in BASES:
        can_show = totals[f"can_show_{base}"]
        if can_show >= LEAST_ROWS and totals[f"shows_{base}"] > 0.95 * can_show:
            return [
                f"The column {rate!r} looks like a rate per {base:,} of {people!r}. The fit "
                f"then counts each event {base:,} times, which can make its intervals far "
                f"too narrow. Divide either column by {base:,}."
            ]
    # Rounding hides the base of a rate among many people. Either cure ends this warning too.
    mean = totals["implied_events"] / totals["people"]
    are_people = (
        totals["whole_people"] > 0.95 * totals["rates"]
        and totals["people"] > LEAST_PEOPLE * totals["rates"]
    )
    are_counts = totals["means_of_counts"] > totals["rates"] / 2
    if not (lacks_noise and are_people and mean > 1) or are_counts:
        return []
    return [
        f"The column {rate!r} is taken as {shown(mean)} events for each one of {people!r}, "
        "and no cell has two rows to tell the dispersion, so intervals may be far too narrow. "
        "If it is a percent, or a rate per 1,000 or 100,000, divide either column by that "
        "number. If it is an amount, give --dispersion."
    ]
