"""The keys of a job file that say how unlike the model a day may be."""

from __future__ import annotations

import datetime as dt
from dataclasses import dataclass
from typing import Any

from hanova_spark.core import parsers
from hanova_spark.core.options.option import declared, option

_size = parsers.number("a positive number, or inf", lambda value: value > 0)
_ratio = parsers.number("a number above 1, or inf", lambda value: value > 1)
_share = parsers.number("a number above 0, and at most 1", lambda value: 0 < value <= 1)


def _days(value: Any) -> tuple[dt.date, ...]:
    try:
        return () if value == [] else tuple(map(parsers.day, parsers.names(value)))
    except ValueError:
        raise ValueError("a date or a list of dates, such as 2025-03-31") from None


@dataclass(frozen=True)
class Limits:
    max_mean_shift: float = option(
        1.0,
        _size,
        "SD",
        "how far a day's mean may be from the expected one, in standard deviations of a row",
    )
    max_rate_ratio: float = option(
        1.8,
        _ratio,
        "R",
        "for rates, counts and amounts, the factor by which a day's odds, rate or mean amount may "
        "be higher or lower than expected",
    )
    max_spread_ratio: float = option(
        5.0,
        _ratio,
        "R",
        "the factor by which a measurement's standard deviation may be higher or lower than "
        "expected",
    )
    max_changed_share: float = option(
        0.3,
        _share,
        "SHARE",
        "the share of a day in which one factor may have gone blank, have new labels, or have "
        "levels whose means jumped",
    )
    max_z: float = option(
        4.0,
        _size,
        "Z",
        "a mean or a share stops a day only if it is also this many standard errors off",
    )
    history_days: int = option(
        56,
        parsers.whole(0, 366),
        "N",
        "widen the limits to what was usual in this many days before; 0 keeps them fixed",
    )
    accept_days: tuple[dt.date, ...] = option(
        (), _days, "DATES", "days that are truly unusual, and pass whatever the model expected"
    )

    @classmethod
    def of(cls, args: object) -> Limits:
        return cls(**{each.name: getattr(args, each.name) for each in LIMITS})


LIMITS = tuple(declared(Limits).values())
