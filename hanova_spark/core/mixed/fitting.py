"""REML on a cell table: the variances, then the effects, then their errors."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from hanova_spark.core.cells import CellTable, extra_columns, n, y
from hanova_spark.core.designs import factor_design
from hanova_spark.core.errors import spelled
from hanova_spark.core.expr import Expr
from hanova_spark.core.mixed.components import Components, find_components
from hanova_spark.core.mixed.equations import Draws, Mixed, Response, Solver
from hanova_spark.core.mixed.errors import drawn_errors, exact_errors, exact_width
from hanova_spark.core.mixed.information import PROBES, Information
from hanova_spark.core.mixed.moments import IllConditioned, measure, measure_exactly
from hanova_spark.core.mixed.record import RemlRecord
from hanova_spark.core.mixed.scoring import Scoring
from hanova_spark.core.mixed.variances import ByComponent, joint_design
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.passes import step
from hanova_spark.core.plan import Plan
from hanova_spark.core.protocol import Engine
from hanova_spark.core.result import Fit, count_margins
from hanova_spark.core.solvers import Convergence
from hanova_spark.core.terms import GRAND_MEAN

log = logging.getLogger(__name__)

MAX_ROUNDS = 200
ROUNDS = "variances"  # their name in logs, and among the solves that did not converge
# Each count of columns is its budget over the table's cells and margins, kept within its range.
SIMULATIONS = (100_000, 4, 64)
DRAWS = (500_000, 16, 64)
LEAST_WIDTH = PROBES + 2  # beside the columns of the cell and the noise
WIDTH = (1_000_000, LEAST_WIDTH, 64)
ALIKE = 0.995  # a correlation of information above which two variances are hard to tell apart


@dataclass(frozen=True)
class MixedFit(Fit):
    record: RemlRecord


@dataclass(frozen=True)
class MixedMethod:
    spec: ModelSpec
    solving: SolverSettings
    earlier: RemlRecord | None = None  # a warm start

    def plan(self) -> Plan:
        spec = self.spec
        designs = factor_design(spec.factors), joint_design(spec)
        sums, terms = tuple(extra_columns(spec)), tuple(spec.model_terms)
        return Plan(
            spec.factors.cell_term, sums, terms, designs, LEAST_WIDTH, rebalanced=designs[1]
        )

    def adapted_to(self, engine: Engine) -> MixedMethod:
        return self

    def fit(self, cells: CellTable) -> MixedFit:
        with step(ROUNDS):
            return fit_mixed(cells, self.spec, self.solving, self.earlier)


def fit_mixed(
    cells: CellTable, spec: ModelSpec, solving: SolverSettings, earlier: RemlRecord | None
) -> MixedFit:
    engine, Z = cells.engine, joint_design(spec)
    components = find_components(cells, Z, spec)
    scale = components.scale
    solver = Solver(engine, Z, n / scale.weight, solving.max_iter, [])
    size = cells.count + sum(engine.margin_counts(Z))
    simulations, draws, width = (
        int(np.clip(budget // size, least, most))
        for budget, least, most in (SIMULATIONS, DRAWS, WIDTH)
    )

    centred, start = (y - cells.mean) / scale.response, _warm(components, earlier)
    estimate = partial(_estimate, solver, centred, start, components, spec, solving, width)
    # Faded rows are less noisy than their weights say, which only the simulations allow for.
    is_exact = solver.is_dense and spec.half_life is None
    try:
        variances, guess, rounds, notes = estimate(0 if is_exact else simulations)
        simulations *= not is_exact
    except IllConditioned:
        variances, guess, rounds, notes = estimate(simulations)
    model = Mixed(solver, variances)
    response = Response(0 * model.v, centred)
    guess = response.effects if guess is None else guess
    effects = model.solve(response, guess, "effects", solving.tol**0.5)
    (shift,) = engine.run(totals=[Z.in_term(GRAND_MEAN) * effects])[1]

    draws = (draws if spec.draws is None else spec.draws) * (cells.count > 1)
    exact = exact_width(model, cells.count) if draws and spec.draws is None else None
    errors, mean_errors = [], []
    for some in (
        exact_errors(model, exact) if exact else drawn_errors(model, draws, width, solving.seed)
    ):
        error = scale.response * some
        (error,), (of_mean,) = engine.run(keep=[error], totals=[Z.in_term(GRAND_MEAN) * error])
        errors += [error.take([j]) for j in range(error.width)]
        mean_errors += of_mean.tolist()

    residual = scale.response * (centred - Z @ effects)
    cell_effect = variances.cell * model.W * residual
    found = scale.scaled(variances, power=-1)
    moves = [float(f"{move:.3g}") for move in rounds.residuals]
    record = RemlRecord(
        found.terms.tolist(),
        float(found.cell),
        float(found.noise),
        simulations,
        moves,
        mean_errors,
        bool(exact),
    )
    columns = dict(zip(record.error_columns, errors, strict=True))
    for note in (notes := [*components.notes, *notes]):
        log.warning(spelled(note))
    return MixedFit(
        cells=cells,
        grand_mean=cells.mean + scale.response * float(shift[0]),
        noise_variance=record.noise_variance,
        margins={spec.model_terms[-1]: cells.count} | count_margins(cells, [Z]),
        effects=[(Z, {"effect": scale.response * effects} | columns)] if Z.terms[1:] else [],
        cell_effect=cell_effect,
        estimate=y - residual + cell_effect,
        solves=(rounds, *solver.solves),
        notes=tuple(notes),
        record=record,
    )


def _estimate(
    solver: Solver,
    centred: Expr,
    variances: ByComponent,
    components: Components,
    spec: ModelSpec,
    solving: SolverSettings,
    width: int,
    simulations: int,
) -> tuple[ByComponent, Expr | None, Convergence, list[str]]:
    """The variances, the last round's effects, how far each round moved, and notes."""
    free = components.is_free
    draws = Draws.numbered(solver.Z, range(simulations), solving.seed) if simulations else None
    # Simulated equations are not worth solving more closely than their Monte Carlo error.
    goal = solving.tol ** (1 / 2 if simulations else 2 / 3)
    scoring, moments = Scoring(components.sizes.flat[free]), None
    information = Information(components, width)
    distances: list[float] = []
    distance = math.inf if free.any() else 0.0
    while distance > goal and len(distances) < min(solving.max_iter, MAX_ROUNDS):
        model = Mixed(solver, variances)
        if draws is None:
            moments = measure_exactly(model, centred, components)
        else:
            moments = measure(model, centred, draws, moments, components, spec)
        observed, expected = moments.observed.flat[free], moments.expected.flat[free]
        if scoring.is_stale:
            scoring.reset(information.measure(model, moments), observed, expected)
        # W must stay finite, so what it rests on may fall only so far in one round.
        flat, floor = variances.flat, components.least.flat
        least = np.maximum(floor, (floor > 0) * flat / 10)
        flat[free], distance = scoring.step(flat[free], observed - expected, least[free])
        variances = ByComponent.of(flat)
        distances.append(distance)
        log.info("Variances: round %d moved them by %.1e", len(distances), distance)

    names = [components.names[component] for component in components.free]
    notes = [
        f"The variances of '{names[i]}' and '{names[j]}' can hardly be told apart; trust their sum."
        for i, j in np.argwhere(np.triu(scoring.correlations, 1) > ALIKE)
        if variances.flat[free][[i, j]].any()
    ]
    rounds = Convergence(ROUNDS, distance <= goal, tuple(distances))
    return variances, moments.solution.take([0]) if moments else None, rounds, notes


def _warm(components: Components, earlier: RemlRecord | None) -> ByComponent:
    if earlier is None:
        return components.start
    before, start = components.scale.scaled(earlier.variances).flat, components.start.flat
    is_usable = components.is_free & (before >= components.least.flat)
    return ByComponent.of(np.where(is_usable, before, start))
