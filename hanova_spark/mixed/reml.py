"""The search for the variances: rounds of REML, each on the working table as it then stands."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass

import numpy as np

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.solvers import Convergence
from hanova_spark.mixed.components import Components
from hanova_spark.mixed.covariates import Covariates, Estimates
from hanova_spark.mixed.fisher_scoring import FAR, FisherScoring
from hanova_spark.mixed.henderson import Draws, Henderson, Solver
from hanova_spark.mixed.information import AverageInformation
from hanova_spark.mixed.irls import LONGEST_STEP, UNBOUNDED, WorkingTable
from hanova_spark.mixed.terms import ByComponent
from hanova_spark.mixed.trace_check import TraceCheck
from hanova_spark.mixed.traces import Moments, factorised_moments, hutchinson_moments

log = logging.getLogger(__name__)

MAX_ROUNDS = 200
ROUNDS = "variances"  # their name in logs, and among the solves that did not converge
ALIKE = 0.995  # a correlation of information above which two variances are hard to tell apart
NEAR, MOST_FIRST_SOLVES = 0.3, 8  # a working table first settles this far at the starting variances
SHARE, MOST_SOLVES = 0.05, 4  # after a round, it settles to this share of the variances' move
FOLLOWING_TOL = 0.1
MOST_RUNNING = 8  # rounds on end in which nearly every cell takes the longest step


def goal_of(spec: ModelSpec, solving: SolverSettings, simulates: bool, eliminates: bool) -> float:
    """Equations whose traces are not exact are not worth solving more closely than those.

    With elimination the solves are close, so that the last step adds another digit.

    Those of rates and counts are also an approximation, whose last digits take many rounds.
    """
    simulated, exact = (1 / 2, 2 / 3) if spec.family.is_linear else (1 / 3, 1 / 2)
    return solving.tol ** (1 / 3 if eliminates else simulated if simulates else exact)


@dataclass(frozen=True)
class Outcome:
    variances: ByComponent
    table: WorkingTable
    estimates: Estimates | None  # of the last round
    traces: ByComponent | None  # likewise
    rounds: Convergence
    notes: list[str]
    simulations: int

    @property
    def error_tol(self) -> float:
        """For draws. Where Ŝ is sound, the residual tells the error, and one step is enough."""
        return 1e-3 if self.simulations else 1e-1


@dataclass(frozen=True)
class Search:
    solver: Solver
    components: Components
    covariates: Covariates
    spec: ModelSpec
    solving: SolverSettings
    width: int
    simulations: int  # that traces take, if they are simulated

    def run(self, table: WorkingTable, variances: ByComponent, simulates: bool) -> Outcome:
        """A search by elimination begins to simulate if its traces prove doubtful."""
        components = self.components
        free = self.components.is_free
        solving = self.solving
        table, estimates = self._followed(table, variances, None, NEAR, MOST_FIRST_SOLVES)
        draws = Draws.numbered(self.solver.Z, range(self.simulations), solving.seed)
        goal = goal_of(self.spec, solving, simulates, self.solver.eliminates)
        check = TraceCheck(solving.seed)
        scoring = FisherScoring(components.counts.flat[free])
        moments = traces = None
        information = AverageInformation(components, self.width)
        distances: list[float] = []
        running = 0
        distance = math.inf if free.any() else table.distance
        while distance > goal and len(distances) < min(solving.max_iter, MAX_ROUNDS):
            model = Henderson(self.solver, table.n, table.with_noise(variances))
            if not simulates:
                moments = factorised_moments(model, table.y, self.covariates, estimates, components)
            else:
                moments = hutchinson_moments(
                    model, table.y, self.covariates, draws, moments, components, self.spec
                )
            variances, moved = self._step(model, moments, scoring, information)
            estimates, traces = moments.estimates, moments.expected
            if moments.information is not None and (doubt := check.doubt(model, moved < FAR)):
                log.info("Traces: simulated from here on, because %s", doubt)
                simulates, moments, moved, scoring.is_stale = True, None, max(moved, FAR), True
            if not table.is_final:
                table = table.calibrated(model, traces.terms)
                table, estimates = self._followed(
                    table, variances, estimates, max(goal, SHARE * min(moved, 1)), MOST_SOLVES
                )
            distances.append(distance := max(moved, table.distance))
            running = running + 1 if table.distance > 0.8 * LONGEST_STEP else 0
            if running == MOST_RUNNING:
                raise HanovaError(UNBOUNDED)
            log.info("Variances: round %d moved them by %.1e", len(distances), distance)

        rounds = Convergence(ROUNDS, distance <= goal, tuple(distances))
        notes = self._notes(variances, scoring)
        variances, simulations = table.with_noise(variances), self.simulations if simulates else 0
        return Outcome(variances, table, estimates, traces, rounds, notes, simulations)

    def _followed(
        self,
        table: WorkingTable,
        variances: ByComponent,
        last: Estimates | None,
        near: float,
        most: int,
    ) -> tuple[WorkingTable, Estimates | None]:
        """The table at these variances. One that lagged a round behind would mislead the search."""
        for _ in range(most):
            if table.distance > near:
                model = Henderson(self.solver, table.n, table.with_noise(variances))
                table = table.at(model)
                last = self.covariates.solve(model, table.y, last, FOLLOWING_TOL)
                table = table.improved(model, last)
        return table, last

    def _step(
        self,
        model: Henderson,
        moments: Moments,
        scoring: FisherScoring,
        information: AverageInformation,
    ) -> tuple[ByComponent, float]:
        free = self.components.is_free
        most = self.components.most
        if not free.any():
            return model.variances, 0.0
        observed, expected = moments.observed.flat[free], moments.expected.flat[free]
        if moments.information is not None:
            known = moments.information[np.ix_(free, free)]
            scoring.least_slopes = known.diagonal() / 2
            if scoring.is_stale:
                scoring.reset(known, expected, expected)
        elif scoring.is_stale:
            scoring.reset(information.measure(model, moments), observed, expected)
        # W must stay finite, so what it rests on may fall only so far in one round.
        flat = model.variances.flat
        floor = self.components.least.flat
        least = np.maximum(floor, (floor > 0) * flat / 10)
        flat[free], distance = scoring.step(flat[free], observed - expected, least[free], most)
        return ByComponent.of(flat), distance

    def _notes(self, variances: ByComponent, scoring: FisherScoring) -> list[str]:
        components = self.components
        names = [components.names[component] for component in components.free]
        found = variances.flat[components.is_free]
        alike = [
            f"The variances of '{names[i]}' and '{names[j]}' can hardly be told apart; "
            "trust their sum."
            for i, j in np.argwhere(np.triu(scoring.correlations, 1) > ALIKE)
            if found[[i, j]].any()
        ]
        return alike + [
            f"The variance of '{names[i]}' was held at {components.most:g}: its levels all but "
            f"decide {self.spec.family.decided}."
            for i in np.flatnonzero(found > 0.99 * components.most)
        ]
