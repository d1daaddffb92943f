"""Ordered factors: the place of each level, and how alike two places are.

A level's *position* is its rank among the numbers or dates that the fit saw, scaled from 0 to 1.
Each term with the factor has a ``Chain``, whose margins are correlated if they agree on the term's
other factors. The correlation is exp(−distance / REACH). A missing label has no position.
"""

from __future__ import annotations

import math
import re

import numpy as np

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import days
from hanova_spark.core.protocol import Frame, Order

REACH = 0.5  # estimating it gains next to nothing
MOST_LEVELS = 1_000_000  # the driver holds them


def order_of(rows: Frame, label: str, name: str) -> Order:
    """``label`` is the factor's internal column, and ``name`` the user's."""
    levels = with_values(rows.sum_by([label], count=1.0).limit(MOST_LEVELS + 1), label)
    table = levels.select(label, "number", "days").to_arrow()
    if len(table) > MOST_LEVELS:
        raise HanovaError(
            f"The ordered factor {name!r} has more than {MOST_LEVELS:,} levels. Round it."
        )
    labels = np.array(table[label].to_pylist(), object)
    numbers, dates = (table[kind].to_numpy() for kind in ("number", "days"))
    is_number, is_date = np.isfinite(numbers), np.isfinite(dates)
    if len(others := sorted(labels[np.isinf(numbers) & ~is_date])):
        cure = "Replace each with a number that gives its place, or with a blank if it has none."
        if re.match(r"\d+[-/.]\d+[-/.]\d+$", others[0]):
            cure = "Write the dates in that way, or have a command read them with --date-order."
        raise HanovaError(
            f"The ordered factor {name!r} must hold numbers, or dates such as 2025-03-31 or "
            f"2025-03, but {len(others):,} of its {len(labels):,} levels "
            f"{'does' if len(others) == 1 else 'do'} not, such as {others[0]!r}. {cure} Or take "
            "the factor out of --ordered."
        )
    if is_number.any() and is_date.any():
        raise HanovaError(
            f"The ordered factor {name!r} holds both numbers, such as "
            f"{min(labels[is_number])!r}, and dates, such as {min(labels[is_date])!r}. Write "
            "all its levels in one way."
        )
    values = np.where(is_date, dates, numbers)
    placed = sorted((x, text) for x, text in zip(values, labels, strict=True) if math.isfinite(x))
    if not placed:
        raise HanovaError(
            f"The ordered factor {name!r} is missing in every row. Take it out of --ordered."
        )
    values = np.array([x for x, _ in placed])
    return Order([text for _, text in placed], values, np.linspace(0, 1, len(placed)), any(is_date))


def with_values(rows: Frame, label: str) -> Frame:
    """Add each label's ``days`` and its ``number``, which is infinite for text and for dates."""
    return rows.with_numbers(number=label).assign(days=days(label))
