"""REML on a cell table: the variances, then the effects, then their errors."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hanova_spark.core.cells import CellTable, n, y
from hanova_spark.core.expr import Expr, Floats
from hanova_spark.core.mixed.components import Components, component_names, find_components
from hanova_spark.core.mixed.equations import (
    CELL,
    NOISE,
    Draws,
    Mixed,
    Response,
    Solver,
    joint_design,
)
from hanova_spark.core.mixed.errors import drawn_errors, exact_errors, exact_width
from hanova_spark.core.mixed.moments import IllConditioned, information, measure, measure_exactly
from hanova_spark.core.mixed.record import RemlRecord
from hanova_spark.core.mixed.scoring import Scoring
from hanova_spark.core.options import Options
from hanova_spark.core.solvers import Convergence

log = logging.getLogger(__name__)

MAX_ROUNDS = 200
# Each count of columns is its budget over the table's cells and margins, kept within its range.
SIMULATIONS = (100_000, 4, 64)
DRAWS = (500_000, 16, 64)
LEAST_WIDTH = SIMULATIONS[1] + 1
WIDTH = (1_000_000, LEAST_WIDTH, 64)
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
    components = find_components(cells, Z, options)
    scale = components.scale
    solver = Solver(engine, Z, n / scale.weight, options.max_iter, [])
    size = cells.count + sum(engine.margin_counts(Z))
    simulations, draws, width = (
        int(np.clip(budget // size, least, most))
        for budget, least, most in (SIMULATIONS, DRAWS, WIDTH)
    )

    centred, start = (y - cells.mean) / scale.response, _warm(components, earlier)
    estimate = partial(_estimate, solver, centred, start, components, options, width)
    # Faded rows are less noisy than their weights say, which only the simulations allow for.
    is_exact = solver.is_dense and options.half_life is None
    try:
        variances, guess, rounds, notes = estimate(0 if is_exact else simulations)
        simulations *= not is_exact
    except IllConditioned:
        variances, guess, rounds, notes = estimate(simulations)
    model = Mixed(solver, variances)
    response = Response(0 * model.v, centred)
    guess = response.effects if guess is None else guess
    effects = model.solve(response, guess, "effects", options.tol**0.5)
    (shift,) = engine.run(totals=[Z.in_term(()) * effects])[1]

    draws = (draws if options.draws is None else options.draws) * (cells.count > 1)
    exact = exact_width(model, cells.count) if draws and options.draws is None else None
    errors, mean_errors = [], []
    for some in (
        exact_errors(model, exact) if exact else drawn_errors(model, draws, width, options.seed)
    ):
        error = scale.response * some
        (error,), (of_mean,) = engine.run(keep=[error], totals=[Z.in_term(()) * error])
        errors += [error.take([j]) for j in range(error.width)]
        mean_errors += of_mean.tolist()

    residual = scale.response * (centred - Z @ effects)
    cell_effect = variances[CELL] * model.W * residual
    *of_terms, of_cell, of_noise = (variances * scale.of_variances(len(variances))).tolist()
    moves = [float(f"{move:.3g}") for move in rounds.residuals]
    return MixedFit(
        RemlRecord(of_terms, of_cell, of_noise, simulations, moves, mean_errors, bool(exact)),
        cells.mean + scale.response * float(shift[0]),
        scale.response * effects,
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
    width: int,
    simulations: int,
) -> tuple[Floats, Expr | None, Convergence, list[str]]:
    """The variances, the last round's effects, how far each round moved, and notes."""
    free = components.is_free
    draws = Draws.numbered(solver.Z, range(simulations), options.seed) if simulations else None
    # Simulated equations are not worth solving more closely than their Monte Carlo error.
    goal = options.tol ** (1 / 2 if simulations else 2 / 3)
    scoring, moments = Scoring(components.sizes[free]), None
    distances: list[float] = []
    distance = math.inf if free.any() else 0.0
    while distance > goal and len(distances) < min(options.max_iter, MAX_ROUNDS):
        model = Mixed(solver, variances)
        if draws is None:
            moments = measure_exactly(model, centred, components)
        else:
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
    rounds = Convergence("variances", distance <= goal, tuple(distances))
    return variances, moments.solution.take([0]) if moments else None, rounds, notes


def _warm(components: Components, earlier: RemlRecord | None) -> Floats:
    if earlier is None:
        return components.start
    before = [*earlier.term_variances, earlier.cell_variance, earlier.noise_variance]
    scaled = before / components.scale.of_variances(len(before))
    variances = np.where(components.is_free, scaled, components.start)
    for k in (CELL, NOISE):
        if variances[k] < components.least[k]:
            variances[k] = components.start[k]
    return variances
