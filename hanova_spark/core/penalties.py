"""Automatic penalties, from the mean squares of an analysis of variance (the paper's section 4)."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from hanova_spark.core.cells import CellTable
from hanova_spark.core.options import Options
from hanova_spark.core.projections import Residual, project
from hanova_spark.core.solvers import Convergence

INF = math.inf
UNKNOWN_NOISE = "no cell has two rows, so the noise variance is unknown (give --noise-variance)"


@dataclass(frozen=True)
class Penalties:
    lambdas: tuple[float, ...]
    cell_lambda: float
    variances: tuple[float, ...] | None = None  # σ_0² .. σ_K²
    ranks: tuple[float, ...] | None = None  # d_0 .. d_K
    skipped: tuple[int, ...] = ()  # levels that the table cannot support; K + 1 is the cell step
    notes: tuple[str, ...] = ()
    solves: tuple[Convergence, ...] = ()


def choose_penalties(cells: CellTable, options: Options) -> Penalties:
    """The penalties that were given, and estimates of the others."""
    lambdas = None if isinstance(options.lambdas, str) else options.lambdas
    cell_lambda = None if isinstance(options.cell_lambda, str) else options.cell_lambda
    notes = []
    if not options.has_cell_step:
        if cell_lambda not in (None, INF):
            notes.append("--cell-lambda is not used: the top level already has one effect a cell.")
        cell_lambda = INF
    elif cell_lambda is None and cells.noise_variance is None:
        notes.append(f"The cell step is skipped: {UNKNOWN_NOISE}.")
        cell_lambda = INF
    if lambdas is not None and cell_lambda is not None:
        return Penalties(lambdas, cell_lambda, notes=tuple(notes))

    residuals, solves = project(cells, options)
    estimate, reasons = _estimate(residuals, cells, options)
    for level, reason in reasons.items():
        if level <= options.order and lambdas is None:
            notes.append(f"Level {level} is skipped: {reason}.")
        elif level > options.order and cell_lambda is None:
            notes.append(f"The cell step is skipped: {reason}.")
    return replace(
        estimate,
        lambdas=estimate.lambdas if lambdas is None else lambdas,
        cell_lambda=estimate.cell_lambda if cell_lambda is None else cell_lambda,
        notes=tuple(notes),
        solves=tuple(solves),
    )


def penalties_from(variances: Sequence[float], noise: float, n_h: float) -> list[float]:
    """λ_1..λ_K and λ_cell, from σ_0²..σ_K² and σ². Each is what lies above over what it fits."""
    return [
        (noise + n_h * sum(variances[k + 1 :])) / variance if variance > 0 else INF
        for k, variance in enumerate(variances)
    ]


def _estimate(
    residuals: Sequence[Residual], cells: CellTable, options: Options
) -> tuple[Penalties, dict[int, str]]:
    mean_squares, bottom, reasons = _mean_squares(residuals, cells, options)
    variances = [0.0] * (options.order + 1)
    above = bottom
    for level in sorted(mean_squares, reverse=True):
        variances[level - 1] = max(0.0, mean_squares[level] - above)
        above = mean_squares[level]

    penalties = penalties_from(variances, cells.harmonic_weight * bottom, cells.harmonic_weight)
    cap = INF if options.lambda_max is None else options.lambda_max
    *lambdas, cell_lambda = (
        min(penalty, cap) if level in mean_squares else INF
        for level, penalty in enumerate(penalties, 1)
    )
    ranks = tuple(float(cells.count - residual.df) for residual in residuals)
    skipped = tuple(level for level in range(1, len(penalties) + 1) if level not in mean_squares)
    return Penalties(tuple(lambdas), cell_lambda, tuple(variances), ranks, skipped), reasons


def _mean_squares(
    residuals: Sequence[Residual], cells: CellTable, options: Options
) -> tuple[dict[int, float], float, dict[int, str]]:
    """The mean square of each level that can be fitted, that of noise, and why not the rest."""
    levels = range(1, options.order + 2)
    below, noise = residuals[0], cells.cell_noise
    if below.squares <= cells.count * (1e-15 * cells.unweighted_mean) ** 2:
        reason = "every cell has the same mean" if cells.count > 1 else "there is only one cell"
        return {}, 0.0, dict.fromkeys(levels, reason)

    mean_squares: dict[int, float] = {}
    reasons: dict[int, str] = {}
    for level, left in enumerate(residuals[1:], 1):
        if below.df - left.df < 0.5:
            reasons[level] = "its terms add nothing to the levels below"
            continue
        mean_square = (below.squares - left.squares) / (below.df - left.df)
        if _is_saturated(left, cells.count):
            reasons |= dict.fromkeys(levels[level:], f"level {level} already fits every cell")
            if noise is None:
                reasons[level] = f"it would fit every cell exactly, and {UNKNOWN_NOISE}"
                return mean_squares, mean_square, reasons
            return mean_squares | {level: mean_square}, noise, reasons
        mean_squares[level], below = mean_square, left

    residual = below.squares / below.df
    if noise is None:
        return mean_squares, residual, reasons
    return mean_squares | {levels[-1]: residual}, noise, reasons


def _is_saturated(left: Residual, cells: int) -> bool:
    """Whether too few degrees of freedom are left to estimate a variance.

    A small table has few in any case, and they beat assuming that the variance is 0. Probes
    cannot tell a few from none, because a solve that stops early leaves some behind.
    """
    enough = min(10.0, 0.05 * cells) if left.exact else max(10.0, 0.01 * cells)
    return left.df < max(0.5, enough)
