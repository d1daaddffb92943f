"""Henderson's equations for conjugate gradients: whole, or by elimination."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hanova_spark.core.elimination import Elimination
from hanova_spark.core.expr import Expr, Floats
from hanova_spark.core.protocol import Engine
from hanova_spark.core.solvers import Equations


@dataclass(frozen=True)
class RidgeEquations(Equations):
    """They are solved for the step from a start, whose fit the ``values`` leave out."""

    penalty: Callable[[Expr], Expr]  # (vK)⁻¹b
    start: Expr
    known_diagonal: Expr  # with the ridge; 0 holds an effect at 0

    def sums(self, values: Expr) -> Expr:
        return self.design.margin_sums(values)

    def times(self, delta: Expr, only: object = None) -> Expr:
        return self.sums(self.weight * (self.design @ delta)) + self.penalty(delta)

    def first_guess(self) -> Expr:
        return self.start

    def first_residual(self) -> Expr:
        return self.sums(self.values) - self.penalty(self.start)

    def diagonal(self) -> Expr:
        return self.known_diagonal


@dataclass(frozen=True)
class WholeEquations(RidgeEquations):
    variances: Floats  # of the terms
    is_random: Floats
    v: Expr  # the variances, on the margins
    margin_weights: Expr

    def update(self, r: Expr, D: Expr) -> Expr:
        return self.alone(r, D) + self.design.rebalanced(r, self._variances_with_mean)

    def size(self, r: Expr, D: Expr) -> Expr:
        return self.design.rebalanced_size(r, self._variances_with_mean, plus=r * self.alone(r, D))

    def alone(self, r: Expr, D: Expr) -> Expr:
        """The step of each margin, if it shared no data with others."""
        return self.design.joint_step(r, self.v, self.margin_weights, D)

    @property
    def _variances_with_mean(self) -> list[float]:
        # μ and fixed terms have no ridge, which is as if their variances were well above the
        # others. If they were far above, rounding would make the preconditioner indefinite.
        flat = 10 * float(self.variances @ self.is_random)
        return [flat, *np.minimum(self.variances, flat)]


@dataclass(frozen=True)
class SharedEquations(RidgeEquations):
    """The start and every step are 0 on the owned margins.

    Those margins have no residual, since each pass solves for them. So r holds their effects.
    """

    elimination: Elimination

    def sums(self, values: Expr) -> Expr:
        return self.elimination.margin_sums(values)

    def update(self, r: Expr, D: Expr) -> Expr:
        return self.elimination.shared("solve", r)

    def size(self, r: Expr, D: Expr) -> Expr:
        return r * self.update(r, D)

    def gross_size(self) -> Expr:
        return self.values * (self.values / self.weight)

    def solution(self, engine: Engine, delta: Expr, r: Expr) -> Expr:
        return delta + (r - self.elimination.shared_part(r))
