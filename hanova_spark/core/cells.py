"""The cell table, which is all that a fit needs.

Besides its labels, a cell has a weight ``n``, a mean ``y``, a count ``rows`` and a sum of squares
``ss``. A row is such a cell too, so rows become cells, and cell tables merge, by ``Frame.pool``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, as_expr, column, where
from hanova_spark.core.fading import fading_columns, freshness
from hanova_spark.core.folds import fold_columns
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Engine

STATISTICS = ("n", "y", "rows", "ss")
n, y, rows, ss = map(column, STATISTICS)
key = column("key")


@dataclass(frozen=True)
class CellTable:
    """The cells on their engine, and what one look at them tells."""

    engine: Engine
    count: int
    weight: Expr  # n, or the power of it that was asked for
    mean: float  # μ⁽⁰⁾
    unweighted_mean: float
    harmonic_weight: float  # n_H
    noise_variance: float | None  # σ²; None where no cell has two rows
    cell_noise: float | None  # σ²/n, averaged over the cells


def extra_columns(options: Options) -> list[str]:
    """The sums that the cell table needs for cross-validation and for fading."""
    return [*fold_columns(options), *fading_columns(options)]


def degrees_of_freedom(options: Options) -> Expr:
    """Those of a cell's sum of squares: rows − 1, unless old data fades."""
    df = rows - freshness(options)
    return where(df > 1e-9 * rows, df, 0.0)


def describe(engine: Engine, options: Options) -> CellTable:
    weight = n**options.weight_power
    precision = n / freshness(options)  # n, unless old data fades
    sums = {
        "cells": as_expr(1.0),
        "weight": weight,
        "weighted_y": weight * y,
        "y": y,
        "size": abs(y),
        "weighted_size": weight * abs(y),
        "ss": ss,
        "df": degrees_of_freedom(options),
        "variance": 1 / precision,
        "effective_weight": precision**options.weight_power,
        "inverse_weight": 1 / precision**options.weight_power,
    }
    totals = engine.run(totals=list(sums.values()))[1]
    total = {name: float(value[0]) for name, value in zip(sums, totals, strict=True)}
    # The solvers square these. Past the range of doubles they would stop at once, as if converged.
    sizes = [total["size"], total["weighted_size"]]
    in_range = total["size"] == 0 or all(1e-120 < size < 1e140 for size in sizes)
    if not in_range or not all(map(math.isfinite, total.values())):
        raise HanovaError(
            "Sums of the response or the weights overflow or underflow. Rescale them."
        )

    count = total["cells"]
    noise_variance = 1.0 if options.unit is not None else options.noise_variance
    if noise_variance is None and total["df"] > 0:
        noise_variance = total["ss"] / total["df"]
    return CellTable(
        engine=engine,
        count=round(count),
        weight=weight,
        mean=total["weighted_y"] / total["weight"],
        unweighted_mean=total["y"] / count,
        harmonic_weight=count
        / total["inverse_weight"]
        * total["weight"]
        / total["effective_weight"],
        noise_variance=noise_variance,
        cell_noise=None if noise_variance is None else noise_variance * total["variance"] / count,
    )
