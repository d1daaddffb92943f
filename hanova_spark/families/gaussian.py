"""A measurement. Its dispersion is the noise variance σ², which REML estimates with the others."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, as_expr
from hanova_spark.families.family import Column, Family, Fault


class Gaussian(Family):
    name = "gaussian"
    is_linear = True
    is_canonical = True
    absorbs_offset = True
    loss = ("rmse", "RMSE")
    scale = "response"

    def link(self, mean: Expr) -> Expr:
        return mean

    def inverse(self, link: Expr) -> Expr:
        return link

    def derivative(self, mean: Expr) -> Expr:
        return as_expr(1.0)

    def variance(self, mean: Expr) -> Expr:
        return as_expr(1.0)

    def averaged(self, link: Expr, variance: Expr) -> tuple[Expr, Expr]:
        return link, as_expr(1.0)

    def fold_offset(self, n: Expr, y: Expr, offset: Expr) -> tuple[Expr, Expr, Expr]:
        return n, y - offset, n * offset

    def unfold_offset(self, n: Expr, y: Expr, summed: Expr) -> tuple[Expr, Expr, Expr]:
        return n, y + summed / n, summed / n

    def check_options(self, given: Mapping[str, Any]) -> None:
        if given["dispersion"] is not None:
            raise HanovaError(
                "--dispersion is for rates, counts and amounts. Give --family, or else "
                "--noise-variance."
            )

    def faults(self, response: Column, size: Column | None, is_weighted: bool) -> list[Fault]:
        return []

    def offset_faults(self, offset: Column) -> list[Fault]:
        return []

    def check_mean(self, mean: float) -> None:
        """Any will do."""

    def deviance(self, y: Expr, mean: Expr) -> Expr:
        return (y - mean) ** 2

    def losses(self, y: Expr, mean: Expr) -> dict[str, Expr]:
        return {}

    def raw_baseline(self, raw: Expr, overall: float) -> Expr:
        return raw
