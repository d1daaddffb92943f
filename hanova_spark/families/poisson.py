"""Counts over an exposure, with the log link. A row is its count for one unit of exposure."""

from __future__ import annotations

from hanova_spark.core.expr import Expr, exp, ln
from hanova_spark.families.family import LogLink


class Poisson(LogLink):
    name = "poisson"
    is_canonical = True
    least_dispersion = 1.0
    extra_power = 1.0
    absorbs_offset = True
    scale = "log rate"
    mean_name = "Rate"
    overall_name = "Overall rate"

    def variance(self, mean: Expr) -> Expr:
        return mean

    def fold_offset(self, n: Expr, y: Expr, offset: Expr) -> tuple[Expr, Expr, Expr]:
        """An offset multiplies the exposure. The plain exposure is summed, to tell by how much."""
        return n * exp(offset), y / exp(offset), n

    def unfold_offset(self, n: Expr, y: Expr, summed: Expr) -> tuple[Expr, Expr, Expr]:
        return summed, y * (n / summed), ln(n / summed)

    def deviance(self, y: Expr, mean: Expr) -> Expr:
        return 2 * (y * (ln(y) - ln(mean)) - y + mean)
