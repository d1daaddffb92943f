"""The cell table, which is all that a fit needs.

Besides its labels, a cell has a weight ``n``, a mean ``y``, a count ``rows`` and a sum of squares
``ss``. A row is such a cell too, so rows become cells, and cell tables merge, by ``Frame.pool``.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, as_expr, column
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


def describe(engine: Engine, options: Options) -> CellTable:
    weight = n**options.weight_power
    sums = [as_expr(1.0), weight, weight * y, y, 1 / weight, 1 / n, ss, rows - 1, y * y]
    totals = [float(total[0]) for total in engine.run(totals=sums)[1]]
    if not all(map(math.isfinite, totals)):
        raise HanovaError(
            "Sums of the response or the weights overflow. Rescale them to lie nearer to 1."
        )
    count, total_weight, weighted_sum, plain_sum, inverse_weight, inverse_n, squares, df, _ = totals

    noise_variance = 1.0 if options.unit is not None else options.noise_variance
    if noise_variance is None and df > 0:
        noise_variance = squares / df
    return CellTable(
        engine=engine,
        count=round(count),
        weight=weight,
        mean=weighted_sum / total_weight,
        unweighted_mean=plain_sum / count,
        harmonic_weight=count / inverse_weight,
        noise_variance=noise_variance,
        cell_noise=None if noise_variance is None else noise_variance * inverse_n / count,
    )
