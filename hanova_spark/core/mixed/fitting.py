"""REML on a cell table: the variances, then the effects, then their errors."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from hanova_spark.core.cells import CellTable, extra_columns
from hanova_spark.core.covariate_sums import Spread
from hanova_spark.core.designs import factor_design
from hanova_spark.core.errors import spelled
from hanova_spark.core.expr import Expr
from hanova_spark.core.mixed.allowance import find_allowances, uncertain_variances
from hanova_spark.core.mixed.components import Components, components_on_link_scale, find_components
from hanova_spark.core.mixed.covariates import find_covariates
from hanova_spark.core.mixed.equations import Mixed, Solver
from hanova_spark.core.mixed.errors import drawn_errors, exact_errors, exact_width
from hanova_spark.core.mixed.families import FAMILIES
from hanova_spark.core.mixed.information import PROBES
from hanova_spark.core.mixed.moments import IllConditioned
from hanova_spark.core.mixed.record import RemlRecord
from hanova_spark.core.mixed.rounds import ROUNDS, Search
from hanova_spark.core.mixed.variances import ByComponent, joint_design
from hanova_spark.core.mixed.working import GaussianTable, Linearised, WorkingTable
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.passes import step
from hanova_spark.core.plan import Plan
from hanova_spark.core.protocol import Engine
from hanova_spark.core.result import Fit, count_margins
from hanova_spark.core.terms import GRAND_MEAN, Term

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
class MixedMethod:
    spec: ModelSpec
    solving: SolverSettings
    earlier: RemlRecord | None = None  # a warm start
    spread: Spread | None = None

    def plan(self) -> Plan:
        spec = self.spec
        designs = factor_design(spec.factors), joint_design(spec)
        terms = tuple(dict.fromkeys([*spec.model_terms, *designs[1].terms[1:]]))
        width = max(LEAST_WIDTH, 1 + len(spec.covariates) + SIMULATIONS[1])
        labelled = Term(range(len(spec.factors) + spec.splits_cells))
        return Plan(labelled, tuple(extra_columns(spec)), terms, designs, width, designs[1])

    def adapted_to(self, engine: Engine) -> MixedMethod:
        return self

    def fit(self, cells: CellTable) -> MixedFit:
        with step(ROUNDS):
            return self._fit(cells)

    def _fit(self, cells: CellTable) -> MixedFit:
        spec, solving, Z = self.spec, self.solving, joint_design(self.spec)
        table, components = self._working_table(cells)
        covariates = find_covariates(cells, spec, components, self.spread)
        solver, unit = Solver(cells.engine, Z, solving.max_iter, []), components.scale.response
        size = cells.count + sum(cells.engine.margin_counts(Z))
        simulations, draws, width = (
            int(np.clip(budget // size, least, most))
            for budget, least, most in (SIMULATIONS, DRAWS, WIDTH)
        )

        search, start = (
            Search(solver, components, covariates, spec, solving, width),
            self._start(components),
        )
        # Faded rows are less noisy than their weights say, which only the simulations allow for.
        is_exact = solver.is_dense and spec.half_life is None
        try:
            found = search.run(table, start, 0 if is_exact else simulations)
            simulations *= not is_exact
        except IllConditioned:
            found = search.run(table, start, simulations)
        table, model = found.table, Mixed(solver, found.table.n, found.variances)
        estimates = covariates.solve(model, table.y, found.estimates, solving.tol**0.5)
        effects = unit * estimates.effects
        (intercept,) = cells.engine.run(totals=[Z.in_term(GRAND_MEAN) * (effects + table.centre)])[
            1
        ]

        draws = (draws if spec.draws is None else spec.draws) * (cells.count > 1)
        exact = exact_width(model, cells.count) if draws and spec.draws is None else None
        drawn = (
            exact_errors(model, exact) if exact else drawn_errors(model, draws, width, solving.seed)
        )
        errors, mean_errors = model.kept_errors(unit * some for some in drawn)
        slopes, slope_errors = covariates.record(model, estimates, unit)
        traces = found.traces if draws else None
        uncertain = uncertain_variances(model, components, traces, spec) if traces else []
        allowed = find_allowances(model, estimates, uncertain, width, unit)

        variances = components.scale.scaled(found.variances, power=-1)
        *terms, cell = (variances.terms if spec.splits_cells else variances.flat[:-1]).tolist()
        record = RemlRecord(
            terms,
            cell,
            float(variances.noise),
            simulations,
            [float(f"{move:.3g}") for move in found.rounds.residuals],
            mean_errors,
            bool(exact),
            float(intercept[0]) if spec.family in FAMILIES else None,
            slopes,
            spec.splits_cells,
            allowed.of_mean,
        )
        of_cells, of_margins = map(dict, table.results(model, estimates))
        of_margins |= dict(zip(record.error_columns, errors, strict=True)) | slope_errors
        of_cells, of_margins = of_cells | allowed.of_cells, of_margins | allowed.of_margins
        if spec.is_sum_of_effects:  # then it equals the estimate
            del of_cells["predictor"]
        separated = covariates.of_separation(slopes, spec)
        for note in (notes := (*components.notes, *covariates.notes, *separated, *found.notes)):
            log.warning(spelled(note))
        margins = {spec.model_terms[-1]: cells.count} | count_margins(cells, [Z])
        return MixedFit(
            cells=replace(cells, count=margins[Z.terms[-1]]) if spec.splits_cells else cells,
            grand_mean=cells.mean if spec.family in FAMILIES else float(intercept[0]),
            noise_variance=record.noise_variance,
            margins=margins,
            effects=[(Z, {"effect": effects} | of_margins)] if terms else [],
            cell_effect=of_cells.pop("effect"),
            estimate=of_cells.pop("estimate"),
            solves=(found.rounds, *solver.solves),
            notes=notes,
            record=record,
            cell_columns=of_cells,
        )

    def _working_table(self, cells: CellTable) -> tuple[WorkingTable, Components]:
        spec, Z = self.spec, joint_design(self.spec)
        if (family := FAMILIES.get(spec.family)) is None:
            components = find_components(cells, Z, spec)
            return GaussianTable.of(cells, components.scale), components
        table = Linearised.of(cells, spec, family)
        return table, components_on_link_scale(cells, Z, spec, family, table.dispersion)

    def _start(self, components: Components) -> ByComponent:
        # The rounds of rates and counts stop sooner, so where they start would show in the answer.
        if self.earlier is None or self.spec.family in FAMILIES:
            return components.start
        before, start = components.scale.scaled(self.earlier.variances).flat, components.start.flat
        is_usable = components.is_free & (before >= components.least.flat)
        return ByComponent.of(np.where(is_usable, before, start))
