"""The working table for amounts, whose variance is φμᵖ.

The log is not their canonical link, so the score n (y − μ) μ¹⁻ᵖ holds two powers of μ. Each is
averaged over N(m, s²), where E μᵃ = exp(am + a²s²/2). The score is then w (y/c − 1), with

    w = n E μ²⁻ᵖ        c = exp(m + (3 − 2p) s²/2)

With the prediction E μ in place of c, predictions would be too low by a factor of exp((p − 1) s²).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Self

from hanova_spark.core.cells import CellTable, n, y
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, clip, exp, ln
from hanova_spark.core.fading import freshness
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.passes import step
from hanova_spark.core.repeats import FEW
from hanova_spark.core.size_sums import size_sums
from hanova_spark.families.family import ROUNDING
from hanova_spark.mixed.components import Components
from hanova_spark.mixed.covariates import Covariates, Estimates
from hanova_spark.mixed.dispersion import Dispersion
from hanova_spark.mixed.henderson import Henderson
from hanova_spark.mixed.irls import UNBOUNDED, Linearised
from hanova_spark.mixed.terms import ByComponent, RandomTerms

LEAST_CURVATURE = 0.01  # a tiny amount would otherwise have a huge working response
LEAST_LEFT = 0.02  # of the degrees of freedom, in one step of the dispersion
MOST_FALL = 100.0  # of the dispersion, in one step
MOST_RISE = 4.0  # above its start; with two or three claims, it and a variance could rise together
MOST_OWN_SHARE = 0.5  # a cell with more leverage is too well known for its noise to matter
UNEVEN = 0.8  # the mean deviation of the weights' logarithms, which a few odd rows hardly move
MOST_SKEWNESS = 0.5  # of the effects of well-known cells; gamma noise alone gives up to 0.4
BALANCE_STEPS, BALANCED = 30, 1e-6
NOTABLE_IMBALANCE = 1.25


@dataclass(frozen=True)
class AmountTable(Linearised):
    most_dispersion: float | None = None  # None until the table is ready for its first solve

    @classmethod
    def of(cls, cells: CellTable, spec: ModelSpec, terms: RandomTerms) -> Self:
        table = super().of(cells, spec, terms)
        return replace(table, most_dispersion=MOST_RISE * table.dispersion.phi)

    @classmethod
    def _first_dispersion(
        cls, cells: CellTable, spec: ModelSpec, terms: RandomTerms
    ) -> tuple[Dispersion, float]:
        """All the variation counts as noise at first."""
        if spec.dispersion is not None:
            return Dispersion(spec.dispersion), 0
        if cells.count + cells.repeats.df < _unshrunk(cells, spec, terms) + 0.5:
            raise HanovaError(
                "There are too few rows to estimate the dispersion. Add data, give --dispersion, "
                "or give fewer --fixed factors or --covariates."
            )
        e2, _, e2y, e2y2 = size_sums(spec)
        mean = cells.mean
        (squares,) = _totals(cells, e2y2 / mean / mean - 2 * e2y / mean + e2)
        phi = mean ** (2 - spec.family.power) * squares / cells.total_weight
        return _floored(phi, cells, spec), math.inf

    def told_from_noise(self, components: Components) -> Components:
        """Leave out each term whose margins seldom have two rows, unless the weights differ widely.

        Only the shape of the amounts would tell such a term from the noise. Real tails are heavier
        than a gamma's, so it would take all the variance, and predict each row by its own amount.
        """
        cells = self.cells
        if not self.dispersion_steps:
            return components
        (centre,) = _totals(cells, ln(cells.precision) / cells.count)
        if _totals(cells, abs(ln(cells.precision) - centre))[0] > UNEVEN * cells.count:
            return components
        rows = cells.count + (0 if cells.repeats.mislead else cells.repeats.df)
        sizes = dict(zip(components.names, components.sizes.flat, strict=True))
        lone = [
            each
            for each in components.free
            if each not in self.spec.chains and rows <= (1 + FEW) * sizes[each]
        ]
        notes = [
            f"The term {components.names[each]!r} has a variance of 0: too few of its levels have "
            "two rows to tell it from noise. If it has effects, intervals for means are too "
            "narrow. To estimate them, give --dispersion."
            for each in lone
        ]
        is_kept = [each not in lone for each in sizes]
        return replace(
            components,
            free=[each for each in components.free if each not in lone],
            start=ByComponent.of(components.start.flat * is_kept),
            notes=(*components.notes, *notes),
        )

    def improved(self, model: Henderson, estimates: Estimates) -> Linearised:
        table = super().improved(model, estimates)
        # A weight goes as 1/φ, and an error as its root.
        moved = abs(math.log(table.dispersion.phi / self.dispersion.phi)) / 2
        return replace(table, distance=max(table.distance, min(moved, 1.0)))

    def _working(self, dispersion: Dispersion) -> tuple[Expr, Expr]:
        """Newton's. With the expected information, a large amount would overshoot for ever."""
        curvature = clip(self.family.curvature(y, self._c), LEAST_CURVATURE, math.inf)
        return n * self._information * curvature, (y / self._c - 1) / curvature

    def _next_dispersion(self) -> Dispersion:
        """The φ at which Pearson's statistic, averaged over the posterior, has its expectation.

        A row's residual counts in proportion to its exposure e, so that one claim in a tiny
        exposure cannot ruin it. The averages of products are to first order in s², as Stein's
        identity gives them. A normal's would overstate them, since the posterior is skewed.
        """
        if self.most_dispersion is None:
            return self.dispersion
        cells, spec, p, phi = self.cells, self.spec, self.family.power, self.dispersion.phi
        e2, _, e2y, e2y2 = size_sums(spec)
        s2, c, inverse = self.variance, self._c, exp(self.variance / 2 - self._unsaturated)
        precision = self._information / phi  # about η, of one unit of exposure
        squares = e2y2 * inverse / c * (1 + (p - 1) * s2) + e2
        squares = squares - e2y * (1 / c + inverse * (1 - (2 - p) * s2))
        leverage = e2 * s2 / (1 + s2)  # moved to the other side, which makes the steps longer

        # A square has the variance 2 + the kurtosis. That is taken at the mean without the cell's
        # own rows, or else the cells with large amounts would count for more.
        weight, residual = self._working(self.dispersion)
        h = clip(weight * s2 / phi, 0.0, MOST_OWN_SHARE)
        own = clip(residual * h / (1 - h), -1.0, 1.0)
        trust = 1 / (2 * e2 / n + p * (2 * p - 1) * exp((2 - p) * own) / precision)

        of_squares = [squares - leverage, leverage * freshness(spec), e2]
        found, used, spread, whole, information = _totals(
            cells, *(trust * precision * each for each in of_squares), trust * n, n * precision
        )
        used += _unshrunk(cells, spec, self.terms) * spread / information
        change = found / max(whole - used, LEAST_LEFT * whole)
        return _floored(min(phi * max(change, 1 / MOST_FALL), self.most_dispersion), cells, spec)

    def balanced(
        self, model: Henderson, covariates: Covariates, estimates: Estimates, tol: float
    ) -> tuple[Estimates, list[str]]:
        """The most probable estimates whose predictions add up to the observed total, and notes.

        The scores weigh relative errors, so a total holds only on average, and falls short if the
        tails are heavy. Each estimate moves by its covariance with the total. One factor for all
        would also move the cells that are well known.
        """
        cells = self.cells
        with step("balance"):
            link = self._posterior(model, estimates)["link"]
            mean, _ = self.family.averaged(link, self._variance(model))
            shares = n / cells.total_weight * mean / cells.mean
            (share,), (before,) = cells.engine.run(keep=[shares], totals=[shares])
            if not math.isfinite(ratio := float(before[0])):
                raise HanovaError(UNBOUNDED)
            if abs(math.log(ratio)) < BALANCED:
                return estimates, []
            # What a Lagrange multiplier adds to the working response, on a scale near 1.
            (scale,) = _totals(cells, share * share / self.n)
            pull = share / self.n * (ratio / scale)
            pulled = self._posterior(model, covariates.solve(model, pull, None, tol**0.5))["link"]
            (move,), _ = cells.engine.run(keep=[pulled - self.centre - self._offset])
            size = _multiplier(cells, share, move)
            if size is None:
                return estimates, [f"{_imbalance(ratio)}, and could not be balanced. {_CAUSES}"]
            estimates = covariates.solve(model, self.y + size * pull, estimates, tol**0.5)
        is_notable = max(ratio, 1 / ratio) > NOTABLE_IMBALANCE
        return estimates, [f"{_imbalance(ratio)} before they were balanced. {_CAUSES}"] * is_notable

    def of_skewed_effects(self, model: Henderson, estimates: Estimates) -> list[str]:
        """Where only weights tell the cells' effects from noise, heavy tails can pass for them.

        Effects that are truly skewed look the same, so this is a note and changes nothing.
        """
        cells, v = self.cells, model.variances.cell
        if not (v and self.dispersion_steps and cells.repeats.are_few):
            return []
        b = self._posterior(model, estimates)["effect"]
        is_known = v * n * self._information > self.dispersion.phi
        count, *sums = _totals(
            cells, is_known, *(is_known * each for each in (b, b * b, b * b * b))
        )
        mean, second, third = (total / max(count, 1) for total in sums)
        skew = third - 3 * mean * second + 2 * mean**3
        least = max(MOST_SKEWNESS, 3 * math.sqrt(6 / max(count, 1)))  # 3 standard errors
        if skew <= least * abs(second - mean**2) ** 1.5 or count < 3:
            return []
        return [
            "The cells' own effects are skewed, as when a few large amounts pass for effects. Give "
            "the single rows behind each cell, or cap the large amounts. Or leave those effects "
            "out, with inf for --cell-lambda and a --max-order below the number of factors."
        ]

    @property
    def _c(self) -> Expr:
        return exp(self._unsaturated + (1.5 - self.family.power) * self.variance)

    @property
    def _information(self) -> Expr:
        a = 2 - self.family.power
        return exp(a * self._unsaturated + a * a / 2 * self.variance)


_CAUSES = (
    "Look for a few very large amounts, which can be capped, and for a skewed covariate, which may "
    "need its logarithm."
)


def _imbalance(ratio: float) -> str:
    return f"The predictions added up to {ratio:.3g} times the observed total"


def _multiplier(cells: CellTable, share: Expr, move: Expr) -> float | None:
    """The t at which Σ share · exp(t · move) = 1. The logarithm is convex, so Newton finds it."""
    size = 0.0
    for _ in range(BALANCE_STEPS):
        moved = share * exp(size * move)
        total, slope = _totals(cells, moved, moved * move)
        if not 0 < slope < math.inf:
            break
        if abs(math.log(total)) < BALANCED:
            return size
        size -= math.log(total) * total / slope
    return None


def _unshrunk(cells: CellTable, spec: ModelSpec, terms: RandomTerms) -> int:
    """The number of coefficients whose errors s² leaves out."""
    counts = dict(zip(terms.Z.terms, cells.engine.margin_counts(terms.Z), strict=True))
    return 1 + len(spec.covariates) + sum(counts[J] - 1 for J in terms.fixed)


def _floored(phi: float, cells: CellTable, spec: ModelSpec) -> Dispersion:
    """Amounts that the terms fit exactly still need finite weights, in any unit."""
    if not math.isfinite(phi):
        raise HanovaError("The squares of the amounts overflow. Rescale them.")
    unit = cells.mean ** (2 - spec.family.power) * cells.total_weight / cells.rows
    return Dispersion(max(phi, ROUNDING * unit))


def _totals(cells: CellTable, *values: Expr) -> list[float]:
    return [float(total[0]) for total in cells.engine.run(totals=list(values))[1]]
