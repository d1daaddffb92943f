"""The hierarchy: each level is fitted to what the levels below it left, and shrunk toward them.

Level k minimises  Σ n (y − μ)² + λ_k Σ (μ − μ⁽ᵏ⁻¹⁾)²  over the observed cells, with
μ = μ⁽ᵏ⁻¹⁾ + Zδ. Its normal equations are  Z' diag(n + λ_k) Z δ = Z' n (y − μ⁽ᵏ⁻¹⁾).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

from hanova_spark.core.cells import CellTable, y
from hanova_spark.core.expr import Design, Expr, Operand
from hanova_spark.core.options import Options
from hanova_spark.core.solvers import SOLVERS, Equations, Solution, Stopping


@dataclass(frozen=True)
class Level:
    order: int
    design: Design
    solution: Solution | None  # None where the level is skipped


def level_designs(options: Options) -> list[Design]:
    """The terms of each order from 1 to K. With --terms, an order may have none."""
    return [
        Design(tuple(term for term in options.model_terms if len(term) == order))
        for order in range(1, options.order + 1)
    ]


def level_equations(Z: Design, n: Expr, residual: Expr, penalty: Operand) -> Equations:
    # The penalty runs over observed cells only, and a fold may hold out the whole of a cell.
    return Equations(Z, weight=n + penalty * (n > 0), values=n * residual)


def cell_step(n: Expr, residual: Expr, penalty: Operand) -> Expr:
    """The last level has one coefficient for each cell, so it has a closed form."""
    return n * residual / (n + penalty)


def fit_levels(
    cells: CellTable, lambdas: Sequence[float], options: Options
) -> tuple[list[Level], Expr]:
    """Fit levels 1..K. Also returns y − μ⁽ᴷ⁾."""
    solve = SOLVERS[options.solver]
    residual = y - cells.mean
    levels = []
    for order, (Z, penalty) in enumerate(zip(level_designs(options), lambdas, strict=True), 1):
        solution = None
        if Z.terms and penalty < math.inf:
            equations = level_equations(Z, cells.weight, residual, penalty)
            stopping = Stopping(f"level {order}", options.tol, options.max_iter)
            solution = solve(cells.engine, equations, stopping)
            residual = residual - Z @ solution.delta
        levels.append(Level(order, Z, solution))
    return levels, residual
