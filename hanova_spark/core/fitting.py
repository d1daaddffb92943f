"""A fit of a cell table, by either method, and what it asks of an engine."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from hanova_spark.core.cells import CellTable, describe, y
from hanova_spark.core.errors import spelled
from hanova_spark.core.expr import Design, Expr
from hanova_spark.core.hanova.crossval import Search, cross_validate, search_width
from hanova_spark.core.hanova.levels import (
    Level,
    cell_step,
    factor_design,
    fit_levels,
    order_designs,
)
from hanova_spark.core.hanova.penalties import Penalties, choose_penalties
from hanova_spark.core.hanova.stages import Schedule, schedule_by_order
from hanova_spark.core.mixed.equations import joint_design
from hanova_spark.core.mixed.fitting import LEAST_WIDTH, fit_mixed
from hanova_spark.core.mixed.record import RemlRecord
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Engine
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
    effects: Sequence[tuple[Design, Mapping[str, Expr]]]  # a term in several designs adds them up
    cell_effect: Expr
    estimate: Expr  # of each observed cell's mean
    search: Search | None = None
    reml: RemlRecord | None = None


def fit_cells(
    engine: Engine, schedule: Schedule, options: Options, earlier: RemlRecord | None = None
) -> Fit:
    """``earlier`` is a warm start. The paper's method takes none: it would move empty cells."""
    cells = describe(engine, options)
    if options.method == "reml":
        return _fit_jointly(cells, options, earlier)
    return _fit_by_levels(cells, schedule, options)


def _fit_by_levels(cells: CellTable, schedule: Schedule, options: Options) -> Fit:
    """The paper's method: penalties, then levels 1..K, then the cell step."""
    penalties, search = choose_penalties(cells, schedule, options), None
    for note in penalties.notes:
        log.warning(spelled(note))
    if penalties.mean is not None:
        cells = replace(cells, mean=penalties.mean)
    if options.lambdas == "cv":
        penalties, search = cross_validate(cells, schedule, penalties, options)
    levels = [
        Level(stage.name, stage.design, penalties.lambdas[k], penalties.weight(k, cells.weight))
        for k, stage in enumerate(schedule.stages)
    ]
    solutions, residual = fit_levels(cells, levels, options)
    cell_effect = cell_step(cells.weight, residual, penalties.cell_lambda)

    solved = [(level, own) for level, own in zip(levels, solutions, strict=True) if own]
    effects = [(level.design, {"effect": own.delta}) for level, own in solved]
    outcomes: list[Convergence | None] = []
    for order, Z in enumerate(order_designs(options), 1):
        own = [own.convergence for level, own in solved if _has_order(level.design, order)]
        outcomes.append(_in_sequence(own, f"level {order}") if own else None)
        if own and schedule.is_nested:  # a term of a skipped stage still has its rows
            effects.append((Z, {"effect": 0 * Z.term}))
    return Fit(
        cells=cells,
        grand_mean=cells.mean,
        noise_variance=cells.noise_variance,
        penalties=_by_order(penalties, schedule, options) if schedule.is_nested else penalties,
        levels=outcomes,
        margins=_margins(cells, order_designs(options)),
        effects=effects,
        cell_effect=cell_effect,
        estimate=y - residual + cell_effect,
        search=search,
    )


def _has_order(Z: Design, order: int) -> bool:
    return order in map(len, Z.terms)


def _in_sequence(solves: Sequence[Convergence], name: str) -> Convergence:
    residuals = tuple(residual for solve in solves for residual in solve.residuals)
    return Convergence(name, all(solve.converged for solve in solves), residuals)


def _by_order(penalties: Penalties, schedule: Schedule, options: Options) -> Penalties:
    """A summary has one entry for each order: its first penalty, total variance and last rank."""
    assert penalties.variances is not None
    assert penalties.ranks is not None
    stages, orders = list(enumerate(schedule.stages)), range(1, options.order + 1)
    fitted = [
        (penalties.lambdas[k], stage) for k, stage in stages if penalties.lambdas[k] < math.inf
    ]
    lambdas = [
        next((penalty for penalty, stage in fitted if _has_order(stage.design, order)), math.inf)
        for order in orders
    ]
    variances = [sum(penalties.variances[k] for k, s in stages if s.order == o) for o in orders]
    ranks = [max(penalties.ranks[k + 1] for k, s in stages if s.order <= o) for o in orders]
    listed = "; ".join(f"{penalty:.4g} for {stage.name}" for penalty, stage in fitted)
    return replace(
        penalties,
        lambdas=tuple(lambdas),
        variances=(*variances, penalties.variances[-1]),
        ranks=(penalties.ranks[0], *ranks),
        notes=(*penalties.notes, *[f"The penalties are {listed}."] * bool(fitted)),
    )


def _fit_jointly(cells: CellTable, options: Options, earlier: RemlRecord | None) -> Fit:
    fitted, Z = fit_mixed(cells, options, earlier), joint_design(options)
    record, orders = fitted.record, range(1, options.order + 1)
    for note in fitted.notes:
        log.warning(spelled(note))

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
        effects=[(Z, columns)] if by_term else [],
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


def designs_needed(options: Options, schedule: Schedule | None = None) -> tuple[Design, ...]:
    """Every design that a fit may use, for an engine to index in advance."""
    if options.method == "reml":
        return factor_design(options), joint_design(options)
    stages = (schedule or schedule_by_order(options)).stages
    of_stages = [Z for stage in stages for Z in (stage.design, stage.span)]
    designs = [factor_design(options), *order_designs(options), *of_stages]
    return tuple(design for design in dict.fromkeys(designs) if design.terms)


def width_needed(options: Options) -> int:
    """How many right-hand sides a fit of a large table solves at once."""
    if options.method == "reml":
        return LEAST_WIDTH
    if options.lambdas == "cv":
        return search_width(options)
    return 2 if isinstance(options.lambdas, str) or options.cell_lambda == "auto" else 1
