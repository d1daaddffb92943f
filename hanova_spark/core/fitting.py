"""A fit of a cell table, by either method, and what it asks of an engine."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hanova_spark.core.cells import CellTable, describe, y
from hanova_spark.core.crossval import Search, cross_validate, search_width
from hanova_spark.core.expr import Design, Expr
from hanova_spark.core.levels import cell_step, fit_levels, level_designs
from hanova_spark.core.options import Options
from hanova_spark.core.penalties import Penalties, choose_penalties
from hanova_spark.core.projections import projection_designs
from hanova_spark.core.protocol import Engine
from hanova_spark.core.reml.fitting import LEAST_WIDTH, fit_mixed
from hanova_spark.core.reml.mixed import joint_design
from hanova_spark.core.reml.record import RemlRecord
from hanova_spark.core.solvers import Convergence
from hanova_spark.core.terms import Term

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Fit:
    cells: CellTable
    grand_mean: float
    noise_variance: float | None
    penalties: Penalties
    levels: list[Convergence | None]  # None where a level is skipped
    margins: Mapping[Term, int]
    effects: Mapping[Design, Mapping[str, Expr]]  # the columns of the table of effects
    cell_effect: Expr
    estimate: Expr  # of each observed cell's mean
    search: Search | None = None
    reml: RemlRecord | None = None


def fit_cells(engine: Engine, options: Options, earlier: RemlRecord | None = None) -> Fit:
    """``earlier`` is a warm start. The paper's method takes none: it would move empty cells."""
    cells = describe(engine, options)
    if options.method == "reml":
        return _fit_jointly(cells, options, earlier)
    return _fit_by_levels(cells, options)


def _fit_by_levels(cells: CellTable, options: Options) -> Fit:
    """The paper's method: penalties, then levels 1..K, then the cell step."""
    penalties, search = choose_penalties(cells, options), None
    for note in penalties.notes:
        log.warning(note)
    if options.lambdas == "cv":
        penalties, search = cross_validate(cells, penalties, options)
    levels, residual = fit_levels(cells, penalties.lambdas, options)
    cell_effect = cell_step(cells.weight, residual, penalties.cell_lambda)
    return Fit(
        cells=cells,
        grand_mean=cells.mean,
        noise_variance=cells.noise_variance,
        penalties=penalties,
        levels=[level.solution.convergence if level.solution else None for level in levels],
        margins=_margins(cells, [level.design for level in levels]),
        effects={k.design: {"effect": k.solution.delta} for k in levels if k.solution},
        cell_effect=cell_effect,
        estimate=y - residual + cell_effect,
        search=search,
    )


def _fit_jointly(cells: CellTable, options: Options, earlier: RemlRecord | None) -> Fit:
    fitted, Z = fit_mixed(cells, options, earlier), joint_design(options)
    record, orders = fitted.record, range(1, options.order + 1)
    for note in fitted.notes:
        log.warning(note)

    def penalty(variance: float) -> float:
        return record.noise_variance / variance if variance > 0 else math.inf

    by_term = record.by_term(options)
    lambdas = [penalty(sum(v for J, v in by_term.items() if len(J) == k)) for k in orders]
    columns = {"effect": fitted.effects} | dict(
        zip(record.error_columns, fitted.errors, strict=True)
    )
    return Fit(
        cells=cells,
        grand_mean=fitted.grand_mean,
        noise_variance=record.noise_variance,
        penalties=Penalties(
            tuple(lambdas), penalty(record.cell_variance), notes=fitted.notes, solves=fitted.solves
        ),
        levels=[fitted.rounds if k in map(len, Z.terms) else None for k in orders],
        margins={options.model_terms[-1]: cells.count} | _margins(cells, [Z]),
        effects={Z: columns} if by_term else {},
        cell_effect=fitted.cell_effect,
        estimate=fitted.estimate,
        reml=record,
    )


def _margins(cells: CellTable, designs: Sequence[Design]) -> dict[Term, int]:
    return {
        term: count
        for Z in designs
        if Z.terms
        for term, count in zip(Z.terms, cells.engine.margin_counts(Z), strict=True)
    }


def factor_design(options: Options) -> Design:
    """One term for each factor, whose margins are the known levels."""
    return Design(tuple((factor,) for factor in range(len(options.factors))))


def designs_needed(options: Options) -> list[Design]:
    """Every design that a fit may use, for an engine to index in advance."""
    if options.method == "reml":
        return [factor_design(options), joint_design(options)]
    designs = [factor_design(options), *level_designs(options), *projection_designs(options)]
    return [design for design in dict.fromkeys(designs) if design.terms]


def width_needed(options: Options) -> int:
    """How many right-hand sides a fit of a large table solves at once."""
    if options.method == "reml":
        return LEAST_WIDTH
    if options.lambdas == "cv":
        return search_width(options)
    return 2 if "auto" in (options.lambdas, options.cell_lambda) else 1
