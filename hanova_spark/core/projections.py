"""Unweighted least squares at each order: the sums of squares and ranks behind the penalties.

With P_k the projection on the terms of order k and below, this finds ‖y − P_k y‖² and N − rank P_k.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hanova_spark.core.cells import CellTable, key, y
from hanova_spark.core.expr import Design, Expr, Floats, as_expr, stack, uniform
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Engine
from hanova_spark.core.solvers import Convergence, Equations, Stopping, conjugate_gradients
from hanova_spark.core.terms import maximal

# Z'Z is factorised whole up to this size, in about a second and 140 MB. With more terms than
# this, forming it costs more than the probes do.
EXACT_COLUMNS = 4_200
EXACT_TERMS = 100
MAX_PROBES = 16
PROBED_CELLS = 2_000_000  # probes × cells; their relative error falls as the table grows
MAX_LINKS = 200  # passes spent on counting connected groups before the probes take over


@dataclass(frozen=True)
class Residual:
    squares: float
    df: float
    exact: bool = True


def projection_designs(options: Options) -> list[Design]:
    return [
        Design(maximal([term for term in options.model_terms if len(term) <= order]))
        for order in range(1, options.order + 1)
    ]


def project(cells: CellTable, options: Options) -> tuple[list[Residual], list[Convergence]]:
    """What is left after orders 0..K, and the record of the solves that it took."""
    engine, centred = cells.engine, y - cells.unweighted_mean
    total = float(engine.run(totals=[centred**2])[1][0][0])
    designs = projection_designs(options)
    exact = [_exact(cells, Z, centred, total) for Z in designs]
    last_probed = max((k for k, known in enumerate(exact, 1) if known is None), default=0)

    found = [Residual(total, cells.count - 1)]
    probes = _Probes(cells, centred, total, options)
    for order, (Z, known) in enumerate(zip(designs, exact, strict=True), 1):
        # Exact orders below a probed one are probed too, to tell whether that one adds any rank.
        rank_added = probes.project(Z, order) if order <= last_probed and Z.terms else 0.0
        if known is not None:
            found.append(known)
        elif rank_added < 0.5:
            found.append(found[-1])
        elif order == 1 and len(Z.terms) == 2 and (groups := _connected_groups(engine, Z)):
            rank = sum(engine.margin_counts(Z)) - groups
            found.append(Residual(probes.squares, cells.count - rank))
        else:
            found.append(Residual(probes.squares, min(probes.df, found[-1].df), exact=False))
    return found, probes.solves


def _exact(cells: CellTable, Z: Design, centred: Expr, total: float) -> Residual | None:
    if not Z.terms:
        return Residual(total, cells.count - 1)
    counts = cells.engine.margin_counts(Z)
    if max(counts) == cells.count:
        return Residual(0.0, 0)
    if len(counts) == 1:
        between = Z.margin_sums(centred) ** 2 / Z.margin_sums(1.0)
        explained, rank = float(cells.engine.run(totals=[between])[1][0][0]), counts[0]
    elif sum(counts) <= EXACT_COLUMNS and len(counts) <= EXACT_TERMS:
        explained, rank = _factorise(*cells.engine.gram(Z, centred))
    else:
        return None
    return Residual(max(0.0, total - explained), cells.count - rank)


def _factorise(gram: Floats, sums: Floats) -> tuple[float, int]:
    """‖Py‖² and the rank, by a pivoted Cholesky factorisation of Z'Z scaled to a unit diagonal."""
    scale = 1 / np.sqrt(np.diag(gram))
    gram *= scale
    gram *= scale[:, None]
    factor, pivots, rank, _ = lapack.dpstrf(gram.T, tol=1e-10, lower=1, overwrite_a=1)
    basis = pivots[:rank] - 1
    coordinates = solve_triangular(factor[:rank, :rank], (scale * sums)[basis], lower=True)
    return float(coordinates @ coordinates), int(rank)


def _connected_groups(engine: Engine, Z: Design) -> int | None:
    """Two factors lose one rank for each group of cells that shares no level with the rest.

    Every margin draws a number, and passes the least that it has heard on to its neighbours.
    """
    own = least = uniform(Z.key)
    for _ in range(MAX_LINKS):
        heard = Z.scatter(Z.gather(least, "min"), "min")
        (least,), (changed, groups) = engine.run([heard], [heard < least, heard.equals(own)])
        if changed[0] == 0:
            return round(groups[0])
    return None


class _Probes:
    """y and a few ±1 probes z, projected together: ‖z − Pz‖² estimates N − rank P."""

    def __init__(self, cells: CellTable, centred: Expr, total: float, options: Options) -> None:
        count = min(MAX_PROBES, math.ceil(PROBED_CELLS / cells.count))
        signs = [2 * (uniform(key, options.seed, probe) < 0.5) - 1 for probe in range(count)]
        self.engine, self.options = cells.engine, options
        self.left = stack([centred, *signs])
        self.squares, self.df = total, float(cells.count)
        self.solves: list[Convergence] = []

    def project(self, Z: Design, order: int) -> float:
        """Take Z's columns out of what is left, and return the rank that this added."""
        # The error of a sum of squares is quadratic in that of the solve.
        stopping = Stopping(f"rank of level {order}", self.options.tol**0.5, self.options.max_iter)
        df_before = self.df
        # That error is relative to what was taken out, so if little is left, go over it again.
        for _ in range(3):
            squares_before = self.squares
            solution = conjugate_gradients(
                self.engine, Equations(Z, as_expr(1.0), self.left), stopping
            )
            self.solves.append(solution.convergence)
            self.left = self.left - Z @ solution.delta
            (squares,) = self.engine.run(totals=[self.left**2])[1]
            self.squares, self.df = float(squares[0]), float(squares[1:].mean())
            if self.squares >= 0.01 * squares_before or self.df < 0.5:
                break
        return df_before - self.df
