"""``Frame.join_neighbours`` on Spark, which has no such join of its own.

A join on a range compares a row with every range that has its keys. So the ranges form a tree, and
a row goes down it in one join for each tier. Nothing groups or sorts the rows, so they may be a
stream, and they are read once.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

MOST_BRANCHES = 64


def window(keys: Sequence[str], order: Sequence[str]) -> str:
    everyone = f"{order[0]} > double('inf')"  # Spark would warn of a key that is a constant
    return f"PARTITION BY {', '.join(keys) or everyone} ORDER BY {', '.join(order)}"


def with_neighbours(
    rows: DataFrame,
    other: DataFrame,
    on: Sequence[str],
    at: str,
    longest: float,
    strategy: Callable[[int], str],
) -> DataFrame:
    """``strategy`` gives that of the join with one in so many of the other's rows."""
    tiers = max(1, math.ceil(math.log(max(longest, 1), MOST_BRANCHES)))
    branches = math.ceil(longest ** (1 / tiers))
    steps = [branches**tier for tier in reversed(range(tiers))]
    names = [name for name in other.columns if name not in on]
    over = f"OVER ({window(on, [at, *(name for name in names if name != at)])})"
    ranges = other.selectExpr(
        *(f"{key} their_{key}" for key in on),
        *(f"{name} own_{name}" for name in names),
        *(f"lead({name}) {over} next_{name}" for name in names),
        *(f"lead({at}, {step}) {over} end_{step}" for step in steps),
        f"row_number() {over} - 1 their_place",
    )
    keys = [f"their_{key}" for key in on]
    found, kept = rows, rows.columns
    for step, above in zip(steps, [None, *steps], strict=False):
        start, end = f"(their_place = 0 OR own_{at} <= {at})", f"end_{step}"
        conditions = [f"{key} = their_{key}" for key in on]
        conditions += [f"{at} IS NOT NULL", start, f"({end} IS NULL OR {at} < {end})"]
        if above:
            conditions.append(f"tree_place = their_place - their_place % {above}")
        values = [f"{side}_{name}" for side in ("own", "next") for name in names]
        tier = ranges.where(f"their_place % {step} = 0")
        tier = tier.select(*keys, "their_place", end, *(values if step == 1 else [f"own_{at}"]))
        tier = tier.hint(strategy(step) if on or above else "broadcast")
        found = found.join(tier, F.expr(" AND ".join(conditions)), "left")
        if step > 1:
            found = found.selectExpr(*kept, "their_place tree_place")
    is_first = f"{at} < own_{at}"
    return found.selectExpr(
        *kept,
        *(f"if({is_first}, NULL, own_{name}) before_{name}" for name in names),
        *(f"if({is_first}, own_{name}, next_{name}) after_{name}" for name in names),
    )
