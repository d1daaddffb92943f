"""Iteratively reweighted least squares (IRLS): the Gaussian table on which a round of REML works.

A Gaussian response is its own. For rates and counts, it is made anew after each round. Let m be a
cell's estimate of η and s² its variance, and let p and p′ be the means of g and g′ over N(m, s²).

    working weight  n p′        working response  m + (y − p) / p′        noise variance  φ

With s² = 0 this is penalised quasi-likelihood, whose variances and rare rates are too small.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Protocol, Self

import numpy as np

from hanova_spark.core.cells import CellTable, n, y
from hanova_spark.core.covariate_sums import offset
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, Floats, as_expr, clip, ratio, stack, where
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.passes import step
from hanova_spark.families.family import Family
from hanova_spark.mixed.components import Scale
from hanova_spark.mixed.covariates import Estimates
from hanova_spark.mixed.dispersion import (
    Dispersion,
    dispersion_of_cells,
    dispersion_of_parts,
    known_dispersion,
)
from hanova_spark.mixed.henderson import Henderson
from hanova_spark.mixed.terms import ByComponent, RandomTerms

LONGEST_STEP = 2.0  # of m, in one round
FAR_MOVE, FAR_DISTANCE = 0.5, 0.1  # while any m moves this far, the table counts as moving that far
SATURATED = 30.0  # this far from the centre, a mean is all but 0 or 1
DISPERSION_STEPS = 40  # for split cells, whose φ and α could otherwise change places for ever
LEAST_SLOPE = 1e-12  # of that at the overall rate, which keeps the working response finite
SEPARATION = (
    "That happens when a few rows hold most of the total, or the factors and covariates all but "
    "decide which rows are above 0. Look for an outlier, a covariate with extreme values, and "
    "frequencies or weights that overstate the rows. Or fit fewer terms, with --max-order or "
    "--terms."
)
UNBOUNDED = f"The estimates grow without bound. {SEPARATION}"


class WorkingTable(Protocol):
    @property
    def n(self) -> Expr: ...

    @property
    def y(self) -> Expr:
        """Less the ``centre``."""

    @property
    def centre(self) -> Expr: ...

    @property
    def distance(self) -> float:
        """How far the last round moved it."""

    @property
    def dispersion(self) -> Dispersion: ...

    @property
    def is_final(self) -> bool:
        """Whether it stays the same at any variances."""

    def calibrated(self, model: Henderson, traces: Floats) -> WorkingTable:
        """Ready for new variances. ``traces`` has each term's tr(Z'PZ) at the old ones."""

    def at(self, model: Henderson) -> WorkingTable:
        """With the s² of this model, whose weights are the table's."""

    def improved(self, model: Henderson, estimates: Estimates) -> WorkingTable: ...

    def with_noise(self, variances: ByComponent) -> ByComponent:
        """The variances, with the noise's if the table decides that."""

    def results(self, model: Henderson, estimates: Estimates) -> tuple[Mapping[str, Expr], ...]:
        """The model's columns for each cell, and any further ones for each margin."""


@dataclass(frozen=True)
class GaussianTable:
    n: Expr
    y: Expr
    centre: Expr
    scale: Scale
    distance: float = 0.0
    is_final: bool = True
    dispersion: Dispersion = field(default_factory=Dispersion)  # REML finds this table's noise

    @classmethod
    def of(cls, cells: CellTable, scale: Scale) -> GaussianTable:
        return cls(n / scale.weight, (y - cells.mean) / scale.response, as_expr(cells.mean), scale)

    def calibrated(self, model: Henderson, traces: Floats) -> GaussianTable:
        return self

    def at(self, model: Henderson) -> GaussianTable:
        return self

    def improved(self, model: Henderson, estimates: Estimates) -> GaussianTable:
        return self

    def with_noise(self, variances: ByComponent) -> ByComponent:
        return variances

    def results(self, model: Henderson, estimates: Estimates) -> tuple[Mapping[str, Expr], ...]:
        residual = self.scale.response * (estimates.adjusted - model.Z @ estimates.effects)
        effect = model.variances.cell * model.W * residual
        estimate = y - residual + effect
        predictor = estimate - self.scale.response * estimates.regression
        if model.terms.multipliers:
            sums = model.terms.without_slopes(estimates.effects)
            predictor = self.centre + self.scale.response * sums + effect
        if model.terms.splits_cells:
            effect = self.scale.response * _of_cell_term(model, estimates)
        return {"effect": effect, "estimate": estimate, "predictor": predictor}, {}


@dataclass(frozen=True)
class Linearised:
    cells: CellTable
    spec: ModelSpec
    family: Family  # ready for the variances in hand
    terms: RandomTerms
    dispersion: Dispersion
    dispersion_steps: float  # that may yet be taken
    m: Expr
    variance: Expr  # s²
    move: Expr  # that the last round asked of m
    n: Expr
    y: Expr
    distance: float = math.inf
    pace: float = 1.0  # the share of a move that is made
    overlaps: Floats | None = None  # see _margin_variances
    is_final: bool = False

    @classmethod
    def of(cls, cells: CellTable, spec: ModelSpec, terms: RandomTerms) -> Self:
        """Start at each cell's own rate, with about one event's worth of the overall rate added."""
        family = spec.family
        family.check_mean(cells.mean)
        dispersion, steps = cls._first_dispersion(cells, spec, terms)
        overall = as_expr(cells.mean)
        added = dispersion.phi / family.working_weight(family.derivative(overall), overall)
        (m,), _ = cells.engine.run(keep=[family.link((n * y + added * overall) / (n + added))])
        zero = as_expr(0.0)
        table = cls(cells, spec, family, terms, dispersion, steps, m, zero, zero, zero, zero)
        return table._remade()

    @classmethod
    def _first_dispersion(
        cls, cells: CellTable, spec: ModelSpec, terms: RandomTerms
    ) -> tuple[Dispersion, float]:
        """With the number of steps that may improve it."""
        if known := known_dispersion(cells, spec):
            return known, 0
        if terms.splits_cells:
            return Dispersion(), DISPERSION_STEPS
        return dispersion_of_cells(cells, spec), 0

    @property
    def centre(self) -> Expr:
        return self.spec.family.link(as_expr(self.cells.mean))

    def calibrated(self, model: Henderson, traces: Floats) -> Linearised:
        return replace(
            self, overlaps=_overlaps(model, traces), move=as_expr(0.0), distance=math.inf
        )

    def at(self, model: Henderson) -> Linearised:
        """The data fixes p, and not m. If a change of s² moved p, the two would swing for ever."""
        whole = model.variances.terms @ self.terms.is_random + model.variances.cell
        family = self.family.up_to(float(whole))
        variance = self._variance(model)
        halfway = (variance + self.variance) / 2
        drift = (variance - self.variance) * self.dispersion.drift(self.spec, self.m, halfway)
        return replace(self, family=family, variance=variance, m=self.m + drift, y=self.y + drift)

    def improved(self, model: Henderson, estimates: Estimates) -> Linearised:
        posterior = self._posterior(model, estimates)
        start, is_far = self._start_of_move(posterior["link"])
        move = clip(posterior["link"] - start, -LONGEST_STEP, LONGEST_STEP)
        with step("working response"):
            (m, variance, move), sums = self.cells.engine.run(
                keep=[start, self.variance, move],
                totals=[move * move, move * self.move, self.move * self.move, *is_far],
            )
            squares, agreement, before, *far = (float(each[0]) for each in sums)
            # Full steps can swing between two points for ever. This is the secant's share of one.
            pace = (
                self.pace * before / (before - agreement) if agreement < before else 2 * self.pace
            )
            pace = min(1.0, 2 * self.pace, pace) if before else self.pace
            distance = max(math.sqrt(squares / self.cells.count), FAR_DISTANCE * any(far))
            moved = replace(self, m=m + pace * move, variance=variance, move=move)
            return replace(moved, distance=distance, pace=pace)._remade()

    def with_noise(self, variances: ByComponent) -> ByComponent:
        return replace(variances, noise=self.dispersion.phi)

    def results(self, model: Henderson, estimates: Estimates) -> tuple[Mapping[str, Expr], ...]:
        columns = self._posterior(model, estimates)
        columns |= {"variance": self._variance(model), "precision": self.n}
        if self.terms.multipliers:  # a prediction adds the slopes' part, at its own covariates
            columns["plain_variance"] = self._variance(model, with_slopes=False)
        kept = dict(zip(columns, self.cells.engine.run(keep=[*columns.values()])[0], strict=True))
        estimate, _ = self.family.averaged(kept.pop("link"), kept["variance"])
        return kept | {"estimate": estimate}, {"variance": _margin_variances(model, self.overlaps)}

    def _start_of_move(self, link: Expr) -> tuple[Expr, list[Expr]]:
        """Effects are shrunk, but a slope times a skewed covariate can put η in the thousands.

        So m moves freely while it stays saturated. One such row can hold the slope back, and with
        it all the others, so this also tells whether each row has far to go.
        """
        if not self.spec.covariate_columns:
            return self.m, []
        at, to = self.m - self.centre, link - self.centre
        stays = (abs(at) > SATURATED) * (abs(to) > SATURATED) * (at * to > 0)
        return where(stays, link, self._unsaturated), [abs(to - at) > FAR_MOVE * self._depth]

    @property
    def _unsaturated(self) -> Expr:
        return clip(self.m, self.centre - SATURATED, self.centre + SATURATED)

    @property
    def _depth(self) -> Expr:
        """1 until m is saturated, and then in proportion to it."""
        return clip(abs(self.m - self.centre) / SATURATED, 1.0, math.inf)

    def _posterior(self, model: Henderson, estimates: Estimates) -> dict[str, Expr]:
        Z = model.Z
        cell = model.variances.cell
        effects = Z @ estimates.effects
        effect = cell * model.W * (estimates.adjusted - effects)
        link = self.centre + effects + effect
        predictor = self.centre + self.terms.without_slopes(estimates.effects) + effect
        if self.terms.splits_cells:
            effect = _of_cell_term(model, estimates)
        return {
            "effect": effect,
            "predictor": predictor,
            "link": link + estimates.regression + self._offset,
        }

    def _variance(self, model: Henderson, with_slopes: bool = True) -> Expr:
        cell = model.variances.cell
        kept = 1 - cell * model.W
        added_up = self.terms.squared_times if with_slopes else self.terms.without_slopes
        of_margins = added_up(_margin_variances(model, self.overlaps))
        return kept**2 * of_margins + abs(kept) * cell

    @property
    def _offset(self) -> Expr:
        """What the family has left of it to η."""
        if not self.spec.has_offset or self.spec.family.absorbs_offset:
            return as_expr(0.0)
        return self.spec.family.unfold_offset(n, y, offset)[2]

    def _next_dispersion(self) -> Dispersion:
        fitted, _ = self.family.averaged(self._unsaturated, self.variance)  # and so above 0
        return dispersion_of_parts(self.cells, self.terms.Z, self.spec, self.dispersion, fitted)

    def _working(self, dispersion: Dispersion) -> tuple[Expr, Expr]:
        """The working weight, and how far the working response is from m."""
        family = self.family
        p, slope, share = dispersion.averaged(self.spec, family, self.m, self.variance)
        least = LEAST_SLOPE * family.derivative(as_expr(self.cells.mean))
        # A row's hold on a covariate's slope is its weight times the square of its value.
        slope = slope + (least / self._depth**2 if self.spec.covariate_columns else least)
        return share * family.working_weight(n * slope, p), (y - p) / slope

    def _remade(self) -> Self:
        dispersion = self._next_dispersion() if self.dispersion_steps else self.dispersion
        weight, residual = self._working(dispersion)
        response = self.m + residual - self._offset - self.centre
        state = [self.m, self.variance, self.move, weight, response]
        kept, (size,) = self.cells.engine.run(keep=state, totals=[weight + abs(response)])
        if not np.isfinite(size).all():
            raise HanovaError(UNBOUNDED)
        m, variance, move, weight, response = kept
        table = replace(self, m=m, variance=variance, move=move, n=weight, y=response)
        steps = max(0, self.dispersion_steps - 1)
        return replace(table, dispersion=dispersion, dispersion_steps=steps)


def _of_cell_term(model: Henderson, estimates: Estimates) -> Expr:
    """Where cells are split, it is the last of the terms."""
    return model.Z @ (model.Z.in_term(model.Z.terms[-1]) * estimates.effects)


def _margin_variances(model: Henderson, overlaps: Floats | None) -> Expr:
    """What each effect adds to s². Variances from a few draws would be too noisy.

    A margin that stood alone would keep the variance v(1 − h), where h = vD / (1 + vD). But terms
    that share their data have errors that partly cancel. So a share of h is taken off again.
    """
    h = _leverage(model)
    alone = model.variances_alone
    if model.terms.fixed:  # like the intercept and the slopes, these are not averaged over
        alone = alone * model.Z.per_term([0, *model.terms.is_random])
    return alone if overlaps is None else alone * (1 - model.Z.per_term([0, *overlaps]) * h)


def _overlaps(model: Henderson, traces: Floats) -> Floats:
    """Each term's share, such that Σ W s² is right: it must equal the degrees of freedom Σ v tr."""
    h = _leverage(model)
    (sums,) = model.solver.engine.run(totals=[model.Z.term_sums(stack([h, h * h]))])[1]
    first, second = sums.reshape(-1, 2)[1:].T
    return np.clip(ratio(first - model.variances.terms * traces, second), 0, 1)


def _leverage(model: Henderson) -> Expr:
    return model.D * model.variances_alone
