"""Which column of the input plays which part."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from hanova_spark.core import parsers
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.factors import Factors
from hanova_spark.core.options.option import option
from hanova_spark.core.terms import MAX_FACTORS


def _factors(value: Any) -> Factors:
    return Factors(parsers.names(value))


@dataclass(frozen=True)
class Roles:
    factors: Factors = option(
        Factors(),
        _factors,
        "A,B,C",
        "the categorical columns; each combination of their levels is a cell",
    )
    response: str = option("", parsers.name, "COLUMN", "the numeric column whose mean is estimated")
    weight: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column that says how precise each row is, such as the count behind a mean",
    )
    frequency: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column that says how many identical rows each row stands for",
    )
    variance: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column of sample variances, if each row is a mean and --weight is its count",
    )
    unit: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "the column that identifies units within a cell, such as restaurants; each unit then "
        "gets an estimate of its own",
    )
    rating_variance_column: str | None = option(
        None,
        parsers.name,
        "COLUMN",
        "with --unit, the column that holds the known variance of each unit's rows",
    )

    def label_sources(self, with_unit: bool = True) -> dict[str, str]:
        """The user's name for each internal column of labels."""
        sources = {own: name for name, own in self.factors.columns.items()}
        return sources | {"unit": self.unit} if with_unit and self.unit else sources

    def check(self) -> None:
        if not self.factors:
            raise HanovaError("No factors were given. Name their columns with --factors a,b,c.")
        if not self.response:
            raise HanovaError("No response was given. Name its column with --response.")
        if len(self.factors) > MAX_FACTORS:
            raise HanovaError(
                f"There are {len(self.factors)} factors, and the limit is {MAX_FACTORS}. "
                "Give fewer, or join some into one column."
            )
        if twice := [name for name, count in Counter(self.factors).items() if count > 1]:
            raise HanovaError(f"The factor {twice[0]!r} is given twice. Give each factor once.")
        for role in ("response", "unit", "frequency"):
            if (name := getattr(self, role)) in self.factors:
                raise HanovaError(f"The {role} {name!r} is among the factors. Take it out of them.")
