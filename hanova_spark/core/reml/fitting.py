"""REML on a cell table: the variances, then the effects, then draws of their errors."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from hanova_spark.core.cells import CellTable, y
from hanova_spark.core.expr import Expr, Floats
from hanova_spark.core.options import Options
from hanova_spark.core.reml.components import Components, component_names, find_components
from hanova_spark.core.reml.mixed import CELL, NOISE, Draws, Mixed, Response, Solver, joint_design
from hanova_spark.core.reml.moments import batches, information, measure
from hanova_spark.core.reml.record import RemlRecord
from hanova_spark.core.reml.scoring import Scoring
from hanova_spark.core.solvers import Convergence

log = logging.getLogger(__name__)

MAX_ROUNDS = 200
# Each count of columns is its budget over the table's cells and margins, kept within its range.
SIMULATIONS = (100_000, 4, 64)
DRAWS = (500_000, 16, 64)
LEAST_WIDTH = SIMULATIONS[1] + 1
WIDTH = (1_000_000, LEAST_WIDTH, 64)
FIRST_DRAW = 64  # the simulations take the numbers below
DRAW_TOL = 1e-3
ALIKE = 0.995  # a correlation of information above which two variances are hard to tell apart


@dataclass(frozen=True)
class MixedFit:
    record: RemlRecord
    grand_mean: float
    effects: Expr
    errors: list[Expr]  # of the effects, one column each
    cell_effect: Expr
    estimate: Expr
    rounds: Convergence
    solves: tuple[Convergence, ...]
    notes: tuple[str, ...]


def fit_mixed(cells: CellTable, options: Options, earlier: RemlRecord | None) -> MixedFit:
    engine, Z = cells.engine, joint_design(options)
    solver = Solver(engine, Z, options.max_iter, [])
    components = find_components(cells, Z, options)
    size = cells.count + sum(engine.margin_counts(Z))
    simulations, draws, width = (
        int(np.clip(budget // size, least, most))
        for budget, least, most in (SIMULATIONS, DRAWS, WIDTH)
    )
    draws = (draws if options.draws is None else options.draws) * (cells.count > 1)

    centred = y - cells.mean
    variances, guess, rounds, notes = _estimate(
        solver, centred, _warm(components, earlier), components, options, simulations, width
    )
    model = Mixed(solver, variances)
    response = Response(0 * model.v, centred)
    guess = response.effects if guess is None else guess
    effects = model.solve(response, guess, "effects", options.tol**0.5)
    (shift,) = engine.run(totals=[Z.in_term(()) * effects])[1]

    errors, mean_errors = [], []
    for some in batches(range(FIRST_DRAW, FIRST_DRAW + draws), width):
        # What a solve misses of effects drawn from the model is a draw of its error.
        drawn = model.simulate(Draws.numbered(Z, some.tolist(), options.seed))
        error = drawn.effects - model.solve(drawn, model.guess(drawn.effects), "draws", DRAW_TOL)
        (error,), (of_mean,) = engine.run(keep=[error], totals=[Z.in_term(()) * error])
        errors += [error.take([j]) for j in range(len(some))]
        mean_errors += of_mean.tolist()
        log.info("Drew %d of %d errors for intervals", len(errors), draws)

    residual = centred - Z @ effects
    cell_effect = variances[CELL] * model.W * residual
    *of_terms, of_cell, of_noise = variances.tolist()
    moves = [float(f"{move:.3g}") for move in rounds.residuals]
    return MixedFit(
        RemlRecord(of_terms, of_cell, of_noise, simulations, moves, mean_errors),
        cells.mean + float(shift[0]),
        effects,
        errors,
        cell_effect,
        y - residual + cell_effect,
        rounds,
        (rounds, *solver.solves),
        (*components.notes, *notes),
    )


def _estimate(
    solver: Solver,
    centred: Expr,
    variances: Floats,
    components: Components,
    options: Options,
    simulations: int,
    width: int,
) -> tuple[Floats, Expr | None, Convergence, list[str]]:
    """The variances, the last round's effects, how far each round moved, and notes."""
    free, draws = components.is_free, Draws.numbered(solver.Z, range(simulations), options.seed)
    scoring, moments = Scoring(components.sizes[free]), None
    distances: list[float] = []
    distance = math.inf if free.any() else 0.0
    while distance > options.tol**0.5 and len(distances) < min(options.max_iter, MAX_ROUNDS):
        model = Mixed(solver, variances)
        moments = measure(model, centred, draws, moments, components, options)
        observed, expected = moments.observed[free], moments.expected[free]
        if scoring.is_stale:
            scoring.reset(information(model, moments, components, width), observed, expected)
        # W must stay finite, so what it rests on may fall only so far in one round.
        least = np.maximum(components.least, (components.least > 0) * variances / 10)
        variances = variances.copy()
        variances[free], distance = scoring.step(variances[free], observed - expected, least[free])
        distances.append(distance)
        log.info("Variances: round %d moved them by %.1e", len(distances), distance)

    names = np.array(component_names(options))[free]
    notes = [
        f"The variances of '{names[i]}' and '{names[j]}' can hardly be told apart; trust their sum."
        for i, j in np.argwhere(np.triu(scoring.correlations, 1) > ALIKE)
        if variances[free][[i, j]].any()
    ]
    rounds = Convergence("variances", distance <= options.tol**0.5, tuple(distances))
    return variances, moments.solution.take([0]) if moments else None, rounds, notes


def _warm(components: Components, earlier: RemlRecord | None) -> Floats:
    if earlier is None:
        return components.start
    before = [*earlier.term_variances, earlier.cell_variance, earlier.noise_variance]
    variances = np.where(components.is_free, before, components.start)
    for k in (CELL, NOISE):
        if variances[k] < components.least[k]:
            variances[k] = components.start[k]
    return variances
