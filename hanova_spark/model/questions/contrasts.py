"""The difference or the ratio of each group's mean and a base group's, with its interval.

The two links have normal errors, of which what they share cancels. A bound is the contrast's most
extreme value on the ellipse where the links lie z standard deviations out. That is exact for a
difference of means, for their ratio (as Fieller's is), and for a ratio of Poisson rates.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, Operand, add_up, as_expr, clip, column, exp, ln, where
from hanova_spark.core.protocol import Frame
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.intervals import Interval, draws_df
from hanova_spark.model.questions.standard_errors import (
    VARIANCES,
    WITH_BASE,
    ErrorVariance,
    require_draws,
    slope_columns,
)

LARGE_STRETCH = 0.25
MOST_Z = 6.0  # beyond this, the digits of a chance would mean nothing
STEPS = 5  # of the search along the ellipse
# Of the series in Abramowitz and Stegun's 26.2.17, which is within 1e-7 of the normal tail.
TAIL_SCALE, TAIL_SERIES = (
    0.2316419,
    (0.319381530, -0.356563782, 1.781477937, -1.821255978, 1.330274429),
)

estimate, link = column("estimate"), column("link")


@dataclass(frozen=True)
class Contrast:
    model: Model
    base: Mapping[str, Any]  # its row among the groups
    is_ratio: bool
    # The allowance for the variance of the compared factor itself. That variance stretches a
    # difference and cannot change its sign, so it counts only for the bound that is farther from 0.
    stretch: str | None = None

    def of(self, means: Frame, interval: Interval | None) -> tuple[Frame, dict[str, Expr]]:
        """For an interval, the groups are from ``Predictor.on_link_scale``, with joint errors."""
        base = self.base
        self._check_ratio(interval)
        value = self._between(estimate, as_expr(base["estimate"]))
        results = {"ratio" if self.is_ratio else "difference": value}
        if interval is None:
            return means, results
        means = self._with_moments(means)
        weights = [column("derivative"), base["derivative"] * (value if self.is_ratio else 1.0)]
        error = self._variance(*weights)
        scale = base["estimate"] if self.is_ratio else 1.0
        means = means.assign(std_error=(error.drawn + error.exact) ** 0.5 / scale)
        is_higher = link > base["link"]
        outward = where(is_higher, 1.0, -1.0)
        means = self._with_bound(means, "far", outward, interval)
        means = self._with_bound(self._unstretched(means), "near", 0 - outward, interval)
        means = self._with_chance(means.assign(**self._variance(1.0, 1.0).columns), interval)
        near, far = column("near"), column("far")
        return means, results | {
            "std_error": column("std_error"),
            "lower": where(is_higher, near, far),
            "upper": where(is_higher, far, near),
            "chance_higher": column("chance_higher"),
        }

    def is_stretched(self, means: Frame) -> bool:
        """Whether the ``stretch`` is a large part of these groups' errors."""
        assert self.stretch is not None
        error = self._variance(1.0, 1.0)
        stretch = (column(self.stretch) - self.base[self.stretch]) ** 2
        sums = self._with_moments(means).totals(stretch=stretch, error=error.drawn + error.exact)
        return sums["stretch"] > LARGE_STRETCH * sums["error"]

    def _between(self, mean: Expr, of_base: Expr) -> Expr:
        return mean / of_base if self.is_ratio else mean - of_base

    def _check_ratio(self, interval: Interval | None) -> None:
        base = self.base
        if not (self.is_ratio and self.model.summary.family.is_linear):
            return
        reach = 0.0
        if interval is not None:
            reach = (
                interval.quantile(draws_df(self.model))
                * sum(map(base.__getitem__, VARIANCES)) ** 0.5
            )
        if base["estimate"] <= reach:
            raise HanovaError(
                f"A ratio needs a base whose mean is clearly above 0, and its estimate is "
                f"{base['estimate']:.4g}. Leave --ratio out, or choose another base."
            )

    def _with_moments(self, means: Frame) -> Frame:
        """For each part of the error: the two variances, and the covariance."""
        record = require_draws(self.model)
        base = self.base

        def products(names: Sequence[str]) -> Expr:
            return add_up([base[name] * column(name) for name in names])

        exact, allowed = (column(k) / (base["share"] * base["derivative"]) for k in WITH_BASE)
        covariance = ErrorVariance(
            products(record.error_columns) / len(record.error_columns),
            products(slope_columns(record)) + exact,
            products(record.allowance_columns) + allowed,
        )
        moments: dict[str, Operand] = {f"own_{name}": column(name) for name in VARIANCES}
        moments |= {f"joint_{name}": value for name, value in covariance.columns.items()}
        moments |= {f"base_{name}": base[name] for name in VARIANCES}
        # Spark plans hundreds of columns very slowly.
        done = {*record.error_columns, *record.allowance_columns} - {self.stretch}
        means = means.assign(**moments)
        return means.select(*(name for name in means.columns if name not in done))

    def _unstretched(self, means: Frame) -> Frame:
        if self.stretch is None:
            return means
        own, base = column(self.stretch), self.base[self.stretch]
        parts = {"own": own**2, "joint": own * base, "base": as_expr(base**2)}
        names = {f"{kind}_allowance": part for kind, part in parts.items()}
        return means.assign(**{k: column(k) - part for k, part in names.items()})

    def _moves(self, weight: Operand, of_base: Operand) -> list[list[Expr]]:
        """By part, the covariance of each link with their weighted difference."""
        return [
            [weight * column(f"{a}_{part}") - of_base * column(f"{b}_{part}") for part in VARIANCES]
            for a, b in (("own", "joint"), ("joint", "base"))
        ]

    def _variance(self, weight: Operand, of_base: Operand) -> ErrorVariance:
        """Of that weighted difference."""
        pairs = zip(*self._moves(weight, of_base), strict=True)
        return ErrorVariance(*(abs(weight * a - of_base * b) for a, b in pairs))

    def _with_bound(self, means: Frame, name: str, side: Expr, interval: Interval) -> Frame:
        """The extreme point lies along the contrast's own gradient there, so the two take turns."""
        family = self.model.summary.family
        tilt, mean, of_base, found = map(column, ("tilt", "moved", "base_moved", "found"))
        _, _, reach = interval.bounds(self.model, as_expr(0.0)).values()
        whole = add_up([*ErrorVariance.stored().columns.values()])
        weight = family.derivative(mean)
        base_weight = family.derivative(of_base) * (found if self.is_ratio else 1.0)
        next_tilt = 2 * base_weight / (weight + abs(base_weight))
        links = [link, as_expr(self.base["link"])]

        def moved(means: Frame, moves: Sequence[Operand]) -> Frame:
            ends = [family.inverse(a + b) for a, b in zip(links, moves, strict=True)]
            means = means.assign(moved=ends[0], base_moved=ends[1])
            return means.assign(found=self._between(mean, of_base))

        means = moved(means, [0.0, 0.0]).assign(tilt=next_tilt, **{name: found})
        weights = 2 - abs(tilt), tilt  # of the two links, which are 1 and 1 in a plain difference
        steps = 1 if family.is_linear and not self.is_ratio else STEPS
        for _ in range(steps):
            means = means.assign(**self._variance(*weights).columns)
            means = means.assign(stride=side * reach / whole)
            means = moved(means, [column("stride") * add_up(m) for m in self._moves(*weights)])
            farthest = where(side * (found - column(name)) > 0, found, column(name))
            means = means.assign(tilt=(tilt + next_tilt) / 2, **{name: farthest})
        # Over Spark Connect, the plan of two searches is too deep to be analysed.
        return means.materialised() if steps > 1 else means

    def _with_chance(self, means: Frame, interval: Interval) -> Frame:
        """Student's t is made normal by Wallace's formula."""
        error = ErrorVariance.stored()
        whole, t, z, inverse_df = map(column, ("whole", "t", "z", "inverse_df"))
        gap = link - self.base["link"]
        means = means.assign(whole=add_up([*error.columns.values()]))
        means = means.assign(
            t=where(whole > 0, abs(gap) / whole**0.5, 1e3 * (abs(gap) > 0)),
            inverse_df=clip(
                (error.drawn / whole) ** 2 / draws_df(self.model) + 1 / interval.df, 1e-8, 1.0
            ),
        )
        shrunk = (8 + inverse_df) / (8 + 3 * inverse_df)
        means = means.assign(z=shrunk * (ln(1 + t**2 * inverse_df) / inverse_df) ** 0.5)
        series = add_up([c / (1 + TAIL_SCALE * z) ** (i + 1) for i, c in enumerate(TAIL_SERIES)])
        tail = where(z > 0, series * exp(0 - z**2 / 2) / math.sqrt(2 * math.pi), 0.5)
        tail = where(z < MOST_Z, tail, 0.0)
        return means.assign(chance_higher=where(gap > 0, 1 - tail, tail))
