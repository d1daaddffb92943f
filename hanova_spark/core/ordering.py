"""Ordered factors: the place of each level, and how alike two places are.

A level's *position* is its rank among the numbers or dates that the fit saw, scaled from 0 to 1.
Each term with the factor has a ``Chain``, whose margins are correlated if they agree on the term's
other factors. The correlation is exp(−distance / REACH). A missing label has no position, and
nor has a *placeholder*, such as 9999-12-31, which would make every future day a neighbour of today.
"""

from __future__ import annotations

import math
import re

import numpy as np

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import TINY, Floats, days
from hanova_spark.core.protocol import Frame, Order

REACH = 0.5  # estimating it gains next to nothing
MOST_LEVELS = 1_000_000  # the driver holds them
MOST_PLACEHOLDERS = 3  # at each end
FAR_SPANS = 3  # of the other values, from them to a placeholder
FAR_STEPS = 30  # the same in their last step, which spares doses of 1, 10 and 100
END_STEPS = 20
LONGEST_STEP = 5  # in median steps; a weekend is no hole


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
    is_number, is_date = is_number & ~is_date, is_date & ~is_number  # 20250331 can be either
    if is_number.any() and is_date.any():
        raise HanovaError(
            f"The ordered factor {name!r} holds both numbers, such as "
            f"{min(labels[is_number])!r}, and dates, such as {min(labels[is_date])!r}. Write "
            "all its levels in one way."
        )
    values = numbers if is_number.any() else dates
    placed = sorted((x, text) for x, text in zip(values, labels, strict=True) if math.isfinite(x))
    if not placed:
        raise HanovaError(
            f"The ordered factor {name!r} is missing in every row. Take it out of --ordered."
        )
    values = np.array([x for x, _ in placed])
    return _in_order([text for _, text in placed], values, not is_number.any())


def _in_order(labels: list[str], values: Floats, is_dated: bool) -> Order:
    start, end = _placeholders(-values[::-1]), len(values) - _placeholders(values)
    values = values[start:end]
    return Order(
        labels[start:end],
        values,
        np.linspace(0, 1, len(values)),
        is_dated,
        [_span(-values[::-1]), _span(values)],
        labels[:start] + labels[end:],
    )


def _placeholders(values: Floats) -> int:
    """How many of the last values lie far beyond the rest."""
    most = min(MOST_PLACEHOLDERS, len(values) // 6)
    for count in range(most, 0, -1):
        before, last, far = values[-count - 2 :][:3].tolist()
        if far - last > max(FAR_SPANS * (last - float(values[most])), FAR_STEPS * (last - before)):
            return count
    return 0


def _span(values: Floats) -> float:
    """What the values would span at the mean of their last steps, but for any holes among those."""
    steps = np.diff(np.unique(values)[-END_STEPS - 1 :])
    if not len(steps):
        return float(TINY**0.5)
    usual = steps[steps <= LONGEST_STEP * np.quantile(steps, 0.5, method="lower")]
    return float(usual.mean()) * (len(values) - 1)


def of_placeholders(order: Order, name: str) -> list[str]:
    """A note for each."""
    return [
        f"In the ordered factor {name!r}, {text!r} lies far from the other values, which run from "
        f"{order.labels[0]} to {order.labels[-1]}. It is taken for a placeholder, and is a level "
        "with no neighbours. If it is a real value, give the factor as ranks."
        for text in order.placeholders
    ]


def with_values(rows: Frame, label: str) -> Frame:
    """Add each label's ``days`` and its ``number``, which is infinite for text and for dates."""
    return rows.with_numbers(number=label).assign(days=days(label))
