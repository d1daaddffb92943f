"""Amounts, such as money, with the log link and the variance φμᵖ.

For p between 1 and 2, an amount is the sum of a Poisson number of gamma claims, and so is often 0.
At p = 2 it is a gamma. A row is its amount for one unit of exposure.
"""

from __future__ import annotations

from dataclasses import dataclass

from hanova_spark.core.expr import Expr, as_expr, exp, ln
from hanova_spark.families.family import Column, Fault, LogLink


@dataclass(frozen=True)
class Tweedie(LogLink):
    power: float = 1.5

    name = "tweedie"
    is_amount = True
    takes_power = True
    scale = "log amount"
    overall_name = "Overall mean"
    noun = "mean"
    event = "positive amount"
    decided = "the amount"
    total_name = "an amount"

    def variance(self, mean: Expr) -> Expr:
        return mean**self.power

    def averaged_variance(self, mean: Expr, derivative: Expr, variance: Expr) -> Expr:
        return exp(self.power * (self.power - 1) / 2 * variance)

    def curvature(self, y: Expr, mean: Expr) -> Expr:
        return (self.power - 1) * y / mean + (2 - self.power)

    def drift(self, link: Expr, variance: Expr) -> Expr:
        """That which keeps the mean that the data fixes: see mixed/amounts.py."""
        return as_expr(self.power - 1.5)

    def deviance(self, y: Expr, mean: Expr) -> Expr:
        p, ratio = self.power, y / mean
        # In terms of the ratio, so that no unit of money overflows.
        relative = (ratio ** (2 - p) / (1 - p) + 1) / (2 - p) + ratio / (p - 1)
        return 2 * mean ** (2 - p) * relative


@dataclass(frozen=True)
class Gamma(Tweedie):
    power: float = 2.0

    name = "gamma"
    takes_power = False

    def faults(self, response: Column, size: Column | None, is_weighted: bool) -> list[Fault]:
        is_zero = response.values.equals(0)
        if size is not None:  # a policy with no claim and no cost is left out
            is_zero = is_zero * (size.values > 0)
        rule = "above 0; for amounts that can be 0, give --family tweedie"
        _, *of_size = super().faults(response, size, is_weighted)
        negative = Fault(response.name, "above 0", response.values < 0)
        return [negative, Fault(response.name, rule, is_zero), *of_size]

    def deviance(self, y: Expr, mean: Expr) -> Expr:
        return 2 * (y / mean - 1 - ln(y / mean))
