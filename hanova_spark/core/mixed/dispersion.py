"""The dispersion φ: how many times more the rows of a cell vary than their family says.

It is Pearson's statistic about each cell's own rate, over its degrees of freedom. A cell with no
event would show no spread whatever φ is, so only the others count.
"""

from __future__ import annotations

from hanova_spark.core.cells import CellTable, n, rows, ss, y
from hanova_spark.core.expr import Design, Expr, Operand
from hanova_spark.core.fading import freshness
from hanova_spark.core.mixed.families import Family
from hanova_spark.core.options.spec import ModelSpec

ROUNDING = 1e-9


def known_dispersion(cells: CellTable, spec: ModelSpec, family: Family) -> float | None:
    """The one that was given, or 1 if every row is a success or a failure."""
    if spec.dispersion is not None or family.most != 1:
        return spec.dispersion
    (shares,) = cells.engine.run(totals=[ss < (1 - ROUNDING) * n * family.variance(y)])[1]
    return None if shares[0] else 1.0


def dispersion_of_cells(cells: CellTable, spec: ModelSpec, family: Family) -> float:
    return _pearson(cells, family, 1.0, n, y, rows, ss, freshness(spec))


def dispersion_of_parts(
    cells: CellTable, Z: Design, spec: ModelSpec, family: Family, fitted: Expr
) -> float:
    """For split cells, whose parts' fitted rates are scaled to add up to the cell's own."""
    summands = (n, n * y, rows, n * freshness(spec), n * fitted, (ss + n * y * y) / fitted)
    weight, events, count, faded, expected, squares = map(Z.margin_sums, summands)
    rate, is_cell = events / weight, Z.in_term(spec.factors.cell_term)
    about_rate = squares * expected / weight - events * rate
    return _pearson(cells, family, is_cell, weight, rate, count, about_rate, faded / weight)


def _pearson(
    cells: CellTable,
    family: Family,
    chosen: Operand,
    weight: Expr,
    rate: Expr,
    count: Expr,
    squares: Expr,
    fresh: Expr,
) -> float:
    df = count - fresh
    tells = chosen * (df > ROUNDING * count) * (rate > 0) * (rate < family.most - ROUNDING)
    if family.most == 1:  # given its events, a cell's rows are drawn without replacement
        tells, df = tells * (weight > (1 + ROUNDING) * count), df * weight / (weight - fresh)
    statistic, freedom = cells.engine.run(
        totals=[tells * squares / family.variance(rate), tells * df]
    )[1]
    return max(1.0, float(statistic[0] / freedom[0])) if freedom[0] > 0 else 1.0
