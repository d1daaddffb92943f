"""HANOVA on a cell table: penalties, then levels 1..K, then the cell step."""

from __future__ import annotations

import logging
from dataclasses import dataclass

from hanova_spark.core.cells import CellTable, describe, y
from hanova_spark.core.crossval import Search, cross_validate, search_width
from hanova_spark.core.expr import Design, Expr
from hanova_spark.core.levels import Level, cell_step, fit_levels, level_designs
from hanova_spark.core.options import Options
from hanova_spark.core.penalties import Penalties, choose_penalties
from hanova_spark.core.projections import projection_designs
from hanova_spark.core.protocol import Engine

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    cells: CellTable
    penalties: Penalties
    search: Search | None
    levels: list[Level]
    cell_effect: Expr
    estimate: Expr  # of each observed cell's mean


def fit_cells(engine: Engine, options: Options) -> Fit:
    cells = describe(engine, options)
    penalties, search = choose_penalties(cells, options), None
    for note in penalties.notes:
        log.warning(note)
    if options.lambdas == "cv":
        penalties, search = cross_validate(cells, penalties, options)
    levels, residual = fit_levels(cells, penalties.lambdas, options)
    cell_effect = cell_step(cells.weight, residual, penalties.cell_lambda)
    return Fit(cells, penalties, search, levels, cell_effect, y - residual + cell_effect)


def factor_design(options: Options) -> Design:
    """One term for each factor, whose margins are the known levels."""
    return Design(tuple((factor,) for factor in range(len(options.factors))))


def designs_needed(options: Options) -> list[Design]:
    """Every design that a fit may use, for an engine to index in advance."""
    designs = [factor_design(options), *level_designs(options), *projection_designs(options)]
    return [design for design in dict.fromkeys(designs) if design.terms]


def width_needed(options: Options) -> int:
    """How many right-hand sides a fit of a large table solves at once."""
    if options.lambdas == "cv":
        return search_width(options)
    return 2 if "auto" in (options.lambdas, options.cell_lambda) else 1
