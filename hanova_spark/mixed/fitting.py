"""The mixed model on a cell table, in four stages: build, optimise, find the errors, package."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from hanova_spark.core.cells import CellTable, extra_columns
from hanova_spark.core.covariate_sums import Spread
from hanova_spark.core.errors import spelled
from hanova_spark.core.expr import Expr
from hanova_spark.core.method import Fit, count_margins
from hanova_spark.core.moments import Moments
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.ordering import of_placeholders, order_of
from hanova_spark.core.passes import step
from hanova_spark.core.protocol import Engine, Frame, Order, Plan
from hanova_spark.core.terms import GRAND_MEAN, Term
from hanova_spark.mixed.allowance import (
    Allowances,
    chain_allowances,
    find_allowances,
    uncertain_variances,
)
from hanova_spark.mixed.amounts import AmountTable
from hanova_spark.mixed.components import Components, components_on_link_scale, find_components
from hanova_spark.mixed.covariates import Covariates, Estimates, find_covariates
from hanova_spark.mixed.henderson import Henderson, IllConditioned, Solver
from hanova_spark.mixed.information import PROBES
from hanova_spark.mixed.irls import GaussianTable, Linearised, WorkingTable
from hanova_spark.mixed.noise import reconsidered
from hanova_spark.mixed.null_model import baseline_columns, null_intercept
from hanova_spark.mixed.posterior import drawn_errors, exact_errors, exact_width
from hanova_spark.mixed.record import RemlRecord, SlopeRecord
from hanova_spark.mixed.reml import ROUNDS, Outcome, Search
from hanova_spark.mixed.slopes import Standard
from hanova_spark.mixed.terms import ByComponent, RandomTerms

log = logging.getLogger(__name__)

# Each count of columns is its budget over the table's cells and margins, kept within its range.
SIMULATIONS = (100_000, 4, 64)
DRAWS = (500_000, 16, 64)
LEAST_WIDTH = PROBES + 2  # beside the columns of the cell and the noise
WIDTH = (1_000_000, LEAST_WIDTH, 64)


@dataclass(frozen=True)
class MixedFit(Fit):
    record: RemlRecord
    cell_columns: Mapping[str, Expr]  # beside the effect and the estimate


@dataclass(frozen=True)
class Problem:
    cells: CellTable
    table: WorkingTable
    components: Components
    covariates: Covariates
    solver: Solver
    size: int  # the number of cells and margins

    @property
    def unit(self) -> float:
        """Of the response, in which the solves work."""
        return self.components.scale.response

    def columns(self, budget: int, least: int, most: int) -> int:
        return int(np.clip(budget // self.size, least, most))


@dataclass(frozen=True)
class Optimum:
    search: Outcome
    model: Henderson
    estimates: Estimates
    intercept: float


@dataclass(frozen=True)
class Errors:
    draws: list[Expr]
    of_mean: list[float]  # in each draw
    are_exact: bool
    slopes: SlopeRecord | None
    of_slopes: dict[str, Expr]  # what their errors do to the effects
    allowances: Allowances


@dataclass(frozen=True)
class MixedMethod:
    spec: ModelSpec
    solving: SolverSettings
    terms: RandomTerms
    earlier: RemlRecord | None = None  # a warm start
    spread: Spread | None = None
    orders: Mapping[int, Order] = field(default_factory=dict)
    deviations: Mapping[int, float] = field(default_factory=dict)  # as in ``Standard``

    def for_rows(self, rows: Frame, moments: Mapping[str, Moments]) -> MixedMethod:
        """With what chains and slopes must know of the rows before those are packed."""
        spec, factors = self.spec, self.spec.factors
        orders = {
            f: order_of(rows, factors.labels[f], factors.sorted[f]) for f in spec.ordered_factors
        }
        standard = Standard.of(rows, spec, moments)
        terms = replace(self.terms, multipliers=standard.multipliers)
        return replace(self, terms=terms, orders=orders, deviations=standard.deviations)

    def plan(self) -> Plan:
        spec, Z = self.spec, self.terms.Z
        terms = tuple(dict.fromkeys([*spec.model_terms, *Z.terms[1:]]))
        width = max(LEAST_WIDTH, 1 + len(spec.covariates) + SIMULATIONS[1])
        labelled = Term(range(len(spec.factors) + self.terms.splits_cells))
        table = labelled, tuple(extra_columns(spec)), terms, (spec.factors.design, Z)
        return Plan(*table, width, Z, self.orders, self.terms.multipliers)

    def adapted_to(self, engine: Engine) -> MixedMethod:
        return self

    def fit(self, cells: CellTable) -> MixedFit:
        with step(ROUNDS):
            problem = self.build(cells)
            optimum = self.optimise(problem)
            found = optimum.model, optimum.estimates, optimum.search.traces
            if components := reconsidered(problem.components, cells, *found):
                problem = replace(problem, components=components)
                optimum = self.optimise(problem)
            errors = self.find_errors(problem, optimum)
            return self.package(problem, optimum, errors)

    def build(self, cells: CellTable) -> Problem:
        spec, terms = self.spec, self.terms
        table: WorkingTable
        if spec.family.is_linear:
            components = find_components(cells, terms, spec, self.spread)
            table = GaussianTable.of(cells, components.scale)
        else:
            table = (AmountTable if spec.family.is_amount else Linearised).of(cells, spec, terms)
            components = components_on_link_scale(cells, terms, spec, table.dispersion.phi)
        if isinstance(table, AmountTable):
            components = table.told_from_noise(components)
        covariates = find_covariates(cells, spec, components, self.spread)
        solver = Solver.suited_to(cells, terms, self.solving.max_iter)
        size = cells.count + sum(cells.engine.margin_counts(terms.Z))
        return Problem(cells, table, components, covariates, solver, size)

    def optimise(self, problem: Problem) -> Optimum:
        """The variances, and then the effects and the slopes at those."""
        solver, cells = problem.solver, problem.cells
        # Only the simulations allow for rows that are not as noisy as their weights imply.
        is_plain = self.spec.half_life is None and cells.has_plain_weights
        simulates = not (is_plain and solver.has_traces(cells.count))
        try:
            return self._optimum(problem, solver, simulates)
        except IllConditioned:
            log.info("Starting again with simulated traces, because rounding spoils the factor")
            return self._optimum(problem, replace(solver, eliminates=False, solves=[]), True)

    def _optimum(self, problem: Problem, solver: Solver, simulates: bool) -> Optimum:
        covariates = problem.covariates
        columns = problem.columns(*WIDTH), problem.columns(*SIMULATIONS)
        search = Search(solver, problem.components, covariates, self.spec, self.solving, *columns)
        found = search.run(problem.table, self._start(problem), simulates)
        model = Henderson(solver, found.table.n, found.variances)
        estimates = covariates.solve(model, found.table.y, found.estimates, self.solving.tol**0.5)
        if isinstance(found.table, AmountTable):
            estimates, notes = found.table.balanced(model, covariates, estimates, self.solving.tol)
            notes += found.table.of_skewed_effects(model, estimates)
            found = replace(found, notes=[*found.notes, *notes])
        uncentred = problem.unit * estimates.effects + found.table.centre
        _, (intercept,) = solver.engine.run(totals=[solver.Z.in_term(GRAND_MEAN) * uncentred])
        return Optimum(found, model, estimates, float(intercept[0]))

    def find_errors(self, problem: Problem, optimum: Optimum) -> Errors:
        model, estimates = optimum.model, optimum.estimates
        count = problem.cells.count
        asked = self.spec.draws
        width = problem.columns(*WIDTH)
        draws = problem.columns(*DRAWS) if asked is None else asked
        if count == 1:
            draws = 0
        exact = exact_width(model, count) if draws and asked is None else None
        if exact:
            batches = exact_errors(model, exact)
        else:
            batches = drawn_errors(model, draws, width, self.solving.seed, optimum.search.error_tol)
        columns, of_mean = model.kept_errors(problem.unit * batch for batch in batches)
        slopes, of_slopes = problem.covariates.record(model, estimates, problem.unit)

        uncertain = []
        if draws and (traces := optimum.search.traces):
            uncertain = uncertain_variances(model, problem.components, traces, self.spec)
        allowances = find_allowances(model, estimates, uncertain, width, problem.unit)
        return Errors(columns, of_mean, bool(exact), slopes, of_slopes, allowances)

    def package(self, problem: Problem, optimum: Optimum, errors: Errors) -> MixedFit:
        spec, Z = self.spec, self.terms.Z
        record = self._record(problem, optimum, errors)
        of_cells, of_margins = optimum.search.table.results(optimum.model, optimum.estimates)
        of_cells = {**of_cells, **errors.allowances.of_cells, **baseline_columns(of_cells, spec)}
        if spec.is_sum_of_effects:  # then it equals the estimate
            del of_cells["predictor"]
        of_margins = {
            "effect": problem.unit * optimum.estimates.effects,
            **of_margins,
            **dict(zip(record.error_columns, errors.draws, strict=True)),
            **errors.of_slopes,
            **errors.allowances.of_margins,
        }
        names = spec.factors.sorted
        notes = (
            *(note for f, own in self.orders.items() for note in of_placeholders(own, names[f])),
            *problem.components.notes,
            *problem.covariates.notes,
            *problem.covariates.of_separation(errors.slopes, spec),
            *optimum.search.notes,
        )
        for note in notes:
            log.warning(spelled(note))

        cells = problem.cells
        margins = {spec.model_terms[-1]: cells.count} | count_margins(cells, [Z])
        if self.terms.splits_cells:
            cells = replace(cells, count=margins[spec.factors.cell_term])
        return MixedFit(
            cells=cells,
            grand_mean=optimum.intercept if spec.family.is_linear else cells.mean,
            noise_variance=record.noise_variance,
            margins=margins,
            effects=[(Z, of_margins)] if record.term_variances else [],
            cell_effect=of_cells.pop("effect"),
            estimate=of_cells.pop("estimate"),
            solves=(optimum.search.rounds, *optimum.model.solver.solves),
            notes=notes,
            record=record,
            cell_columns=of_cells,
            splits_cells=self.terms.splits_cells,
        )

    def _start(self, problem: Problem) -> ByComponent:
        components = problem.components
        # The rounds of IRLS stop sooner, so where they start would show in the answer.
        if self.earlier is None or not problem.table.is_final:
            return components.start
        before = components.scale.scaled(self.earlier.variances).flat
        if self.terms.splits_cells:  # the cell's variance is then a term's
            before = np.insert(before, -1, 0.0)
        is_usable = components.is_free & (before >= components.least.flat)
        return ByComponent.of(np.where(is_usable, before, components.start.flat))

    def _record(self, problem: Problem, optimum: Optimum, errors: Errors) -> RemlRecord:
        variances = problem.components.scale.scaled(optimum.search.variances, power=-1)
        of_terms, of_cell = variances.terms.tolist(), float(variances.cell)
        if self.terms.splits_cells:
            of_cell = of_terms.pop()
        deviations = [self.deviations.get(j, 0.0) for j in range(len(self.spec.covariates))]
        names = self.spec.factors.sorted
        return RemlRecord(
            term_variances=of_terms,
            cell_variance=of_cell,
            noise_variance=float(variances.noise),
            simulations=optimum.search.simulations,
            eliminated=optimum.model.solver.eliminates,
            moves=[float(f"{move:.3g}") for move in optimum.search.rounds.residuals],
            mean_errors=errors.of_mean,
            exact_errors=errors.are_exact,
            intercept=None if self.spec.family.is_linear else optimum.intercept,
            slopes=errors.slopes and replace(errors.slopes, deviations=deviations),
            split_cells=self.terms.splits_cells,
            allowances=errors.allowances.of_mean,
            overdispersion=optimum.search.table.dispersion.alpha,
            null_intercept=null_intercept(problem.cells, self.spec),
            dated=[names[factor] for factor, order in self.orders.items() if order.is_dated],
            spans={names[factor]: order.spans for factor, order in self.orders.items()},
            chain_allowances=chain_allowances(
                problem.components, optimum.search.traces, problem.unit
            ),
        )
