"""The dispersion: how much more the rows of a cell vary than their family says.

A row of size e and rate r has a count k with the variance

    φ e V(r) + α e (e − e₀) X(r)

V is the family's variance. The second part comes from an effect of the row's own, as in a negative
binomial or a beta-binomial count, and so grows with the square of the size.

About a cell's own rate, S = Σ (k − e r̂)² has the expectation φa + αb, so φ and α come from a
regression of S on a and b. Unlike Pearson's statistic, S is not ruined by an event in a tiny row.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import astuple, dataclass

import numpy as np

from hanova_spark.core.cells import CellTable, n, rows, ss, y
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Design, Expr, Operand, clip, ln, stack
from hanova_spark.core.fading import freshness
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.size_sums import size_sums
from hanova_spark.families.family import ROUNDING, Family
from hanova_spark.families.quadrature import logistic_drift

MOST_STEPS = 12
SETTLED = 0.01  # a step that changes the cells' variances by less than this share is the last
FEW = 10.0  # a sum of the regression's weights, which is about half its degrees of freedom


@dataclass(frozen=True)
class Dispersion:
    phi: float = 1.0
    alpha: float = 0.0

    def variance(self, family: Family, size: Expr, rate: Expr) -> Expr:
        """That of a row's count."""
        extra = self.alpha * _beyond(family, size) * family.extra_ratio(rate)
        return size * family.variance(rate) * (self.phi + extra)

    def averaged(
        self, spec: ModelSpec, family: Family, link: Expr, variance: Expr
    ) -> tuple[Expr, Expr, Operand]:
        """E g(η), E g′(η), and the share of a cell's weight that α leaves beside a noise of φ.

        That share can fall as η rises, so it also weighs the two means. Taken at the estimate
        alone, it would let low counts outweigh high ones and make totals too low.
        """
        if not self.alpha:
            return *family.averaged(link, variance), 1.0
        odds = self._odds(spec)
        if not family.extra_power:
            return *family.averaged(link, variance), 1 / (1 + odds)
        spread, _ = _spread(variance)
        mean, weights = spec.family.at_nodes(link + (variance - spread) / 2, spread)
        share = 1 / (1 + odds * family.extra_ratio(mean))
        kept = share @ weights
        return (
            (share * mean) @ weights / kept,
            (share * family.derivative(mean)) @ weights / kept,
            kept,
        )

    def drift(self, spec: ModelSpec, link: Expr, variance: Expr) -> Expr:
        """As ``Family.drift``, for the means above. A share that falls with η is a logistic."""
        if not (self.alpha and spec.family.extra_power):
            return spec.family.drift(link, variance)
        spread, slope = _spread(variance)
        centre = link + (variance - spread) / 2 + ln(self._odds(spec))
        return slope * logistic_drift(centre, spread) - (1 - slope) / 2

    def _odds(self, spec: ModelSpec) -> Expr:
        return self.alpha / self.phi * _beyond(spec.family, size_sums(spec)[0] / n)


def _spread(variance: Expr) -> tuple[Expr, Expr]:
    """As much of s² as the share is averaged over, and its slope by s².

    It levels off at 1. Under a large α, more would put an estimate far above every count.
    """
    kept = 1 / (1 + variance * variance) ** 0.5
    return variance * kept, kept**3


def _beyond(family: Family, size: Expr) -> Expr:
    return clip(size - family.lone_size, 0.0, np.inf)


def known_dispersion(cells: CellTable, spec: ModelSpec) -> Dispersion | None:
    """The one that was given, or the family's own if no rows could show another."""
    if spec.dispersion is not None:
        return Dispersion(spec.dispersion)
    # Without --trials, the weight of a success or a failure says how many there were.
    shows = None if spec.has_size_column else spec.family.shows_dispersion(n, y, ss)
    return None if shows is None or cells.engine.run(totals=[shows])[1][0][0] else Dispersion()


def dispersion_of_cells(cells: CellTable, spec: ModelSpec) -> Dispersion:
    found = Dispersion()
    for _ in range(MOST_STEPS if cells.repeats.df else 0):
        found, change = _regressed(cells, spec, found, lambda each: each, 1.0, y)
        if change < SETTLED:
            break
    return found


def dispersion_of_parts(
    cells: CellTable, Z: Design, spec: ModelSpec, last: Dispersion, fitted: Expr
) -> Dispersion:
    """One step for split cells, whose parts' fitted rates are scaled to add up to the cell's."""
    is_cell = Z.in_term(spec.factors.cell_term)
    return _regressed(cells, spec, last, Z.margin_sums, is_cell, fitted)[0]


def _regressed(
    cells: CellTable,
    spec: ModelSpec,
    last: Dispersion,
    total: Callable[[Expr], Expr],
    chosen: Operand,
    p: Expr,
) -> tuple[Dispersion, float]:
    """One weighted regression, and how far it moved. ``total`` sums parts whose rates go as p."""
    family = spec.family
    lone = family.lone_size
    e2, e3, e2y, e2y2 = size_sums(spec)
    size, count, expected = total(n), total(rows), total(n * p)
    rate, mean_p = total(n * y) / size, expected / size
    fresh = total(n * freshness(spec)) / size
    c = rate / mean_p
    squares = total(e2y2) - 2 * c * total(e2y * p) + c * c * total(e2 * p * p)

    # A row with the share h of the expected events has that share of the error of r̂ taken off.
    shares = total(e2 * p * p) / expected**2

    def left(variance: Expr, times_size: Expr) -> Expr:
        return total(variance) * (1 + fresh * shares) - 2 * fresh * total(times_size * p) / expected

    V = family.variance(p)
    X = V * family.extra_ratio(p)
    typical = total(e2) / size
    of_V = fresh * last.phi / size
    of_X = fresh * last.alpha * (typical - lone) / size
    true_V, true_X = family.unbiased_variances(rate, of_V, of_X, fresh * typical / size)
    at_mean = family.variance(mean_p)
    a = left(V * n, V * e2) * true_V / at_mean
    b = left(X * (e2 - lone * n), X * (e3 - lone * e2)) * true_X
    b = clip(b / (at_mean * family.extra_ratio(mean_p)), 0.0, np.inf)

    # A cell with no event would show no spread at any dispersion, and nor would single trials.
    tells = chosen * (count - fresh > ROUNDING * count) * (a > ROUNDING * size * true_V)
    tells = tells * (rate > 0) * (rate < family.most - ROUNDING)
    tells = tells * (abs(typical - lone) > ROUNDING * typical)
    foreseen = last.phi * a + last.alpha * b
    relative = stack([a, b, squares]) / foreseen
    weight = tells / (2 / abs(1 / shares - fresh) + last.phi / (size * family.variance(rate)))
    totals = [weight * relative.take([j]) * relative for j in range(3)]
    counts = stack([tells, weight, weight * squares / a])
    *sums, (told, whole, ratios) = cells.engine.run(totals=[*totals, counts])[1]
    if not np.isfinite(sums).all():
        raise HanovaError(f"The cubes of the {family.weight_name} overflow. Rescale them.")
    trust = _trust(whole, ratios / family.least_dispersion)
    return _solved(np.array(sums), told, trust, last, spec)


def _trust(weight: float, ratios: float) -> float:
    """The share that is believed of a dispersion beyond the family's own.

    A few repeated rows could otherwise set the noise of a whole table by chance. So their S must
    exceed what the family expects by two standard errors. ``ratios`` sums weight · S / expected.
    """
    squared_z = max(ratios - weight, 0.0) ** 2 / (weight or 1.0)
    return 1 - float(np.clip(2 - weight / FEW, 0, 1)) * 4 / max(squared_z, 4)


def _solved(
    products: np.ndarray, count: float, trust: float, last: Dispersion, spec: ModelSpec
) -> tuple[Dispersion, float]:
    """From the weighted sums of products of a, b and S."""
    family = spec.family
    (aa, ab, aS), (_, bb, bS), (_, _, SS) = products
    if aa <= 0:
        return Dispersion(), 0.0
    alpha = 0.0
    apart = bb - ab * ab / aa  # what tells b from a
    if apart > 1e-6 * bb and (slope := (bS - ab * aS / aa) / apart) > 0:
        unit = max((SS - aS * aS / aa - slope * slope * apart) / max(count - 2, 1), 0)
        # Shrinking α toward 0, in place of a test, keeps the answer continuous in the data.
        alpha = max(0.0, slope - unit / apart / slope)
    phi = (aS - alpha * ab) / aa
    if phi < family.least_dispersion:
        phi = family.least_dispersion
        alpha = max(0.0, (bS - phi * ab) / bb) if alpha else 0.0
    phi -= (1 - trust) * (phi - family.least_dispersion)
    found = Dispersion(float(phi), float(min(trust * alpha, family.most_alpha)))
    whole = np.array(astuple(found))
    move, size = (each @ products[:2, :2] @ each for each in (whole - astuple(last), whole))
    return found, float(abs(move / size) ** 0.5)
