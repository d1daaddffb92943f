"""Least squares after each stage: the sums of squares and the ranks behind the penalties.

With cell weights w, and P the w-weighted projection on a stage's span, this finds Σ w (y − Py)² and
N − rank P. It also averages w over the directions that each stage adds, which tells how much noise
they hold.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack, solve_triangular

from hanova_spark.core.cells import CellTable, key, y
from hanova_spark.core.expr import Design, Expr, Floats, as_expr, stack
from hanova_spark.core.hashing import uniform
from hanova_spark.core.options.solving import SolverSettings
from hanova_spark.core.passes import step
from hanova_spark.core.protocol import EXACT_COLUMNS, Engine, Sparse
from hanova_spark.core.solvers import Convergence, Equations, Stopping, conjugate_gradients
from hanova_spark.hanova.roughness import ROUGH, may_be_rough
from hanova_spark.hanova.stages import Schedule

EXACT_TERMS = 100  # with more, forming Z'WZ costs more than the probes do
MAX_PROBES = 16
PROBED_CELLS = 2_000_000  # probes × cells; their relative error falls as the table grows
MAX_LINKS = 200  # passes spent on counting connected groups before the probes take over
SATURATED = 0.01  # of the cells: probes cannot tell fewer degrees of freedom from none
PLAIN_GAIN = 0.1  # of the rank so far, which is far more than a rough solve leaves behind


@dataclass(frozen=True)
class Source:
    """A line of an analysis of variance: what a stage adds, or what it leaves."""

    squares: float
    df: float
    mean_weight: float  # Σ h w / Σ h, with h the leverages of the projection on these directions
    exact: bool = True

    def minus(self, other: Source) -> Source:
        df = self.df - other.df
        weight = self.df * self.mean_weight - other.df * other.mean_weight
        return Source(self.squares - other.squares, df, weight / df if df else 0.0)


@dataclass(frozen=True)
class Analysis:
    added: list[Source]  # by each stage
    left: list[Source]  # by the mean, and then by each stage
    solves: list[Convergence]
    mean: float  # weighted by w
    effective_cells: float  # (Σn)² / Σn², the number of equal cells that the mean by n is worth


def project(
    cells: CellTable, schedule: Schedule, weight: Expr | None, solving: SolverSettings
) -> Analysis:
    """Without a weight, this is the paper's unweighted analysis."""
    engine = cells.engine
    w = as_expr(1.0) if weight is None else weight
    origin = cells.unweighted_mean if weight is None else cells.mean
    shifted = y - origin
    share = cells.precision / (cells.mean_precision * cells.count)
    sums = engine.run(totals=[w, w * w, w * shifted, w * shifted**2, share**2])[1]
    of_w, of_ww, first, second, concentration = (float(each[0]) for each in sums)
    centred = shifted - first / of_w
    total = max(0.0, second - first * (first / of_w))
    whole = Source(total, cells.count, of_w / cells.count)
    about_mean = whole.minus(Source(0.0, 1, of_ww / of_w))

    # Probes take one stage after another out of y, as the fit does, so they suit any span.
    exact = [
        _exact(cells, stage.span, centred, weight, whole) if stage.is_cumulative else None
        for stage in schedule.stages
    ]
    for is_rough in (may_be_rough(cells, solving), False):
        probes = _Probes(cells, centred, w, whole, solving, is_rough)
        if lines := _lines(cells, schedule, exact, about_mean, probes):
            break
    assert lines is not None
    return Analysis(*lines, probes.solves, origin + first / of_w, 1 / concentration)


def _lines(
    cells: CellTable,
    schedule: Schedule,
    exact: Sequence[Source | None],
    about_mean: Source,
    probes: _Probes,
) -> tuple[list[Source], list[Source]] | None:
    """What each stage adds and leaves. None if rough probes leave so little that it misleads."""
    last_probed = max((k for k, known in enumerate(exact) if known is None), default=-1)
    added, left = [], [about_mean]
    for k, (stage, known) in enumerate(zip(schedule.stages, exact, strict=True)):
        Z = stage.span
        before = left[-1]
        if known is None and not before.exact and probes.are_spent:
            known = before
        # Exact stages below a probed one are probed too, to tell whether that one adds any rank.
        is_probed = k <= last_probed and Z.terms and not (known and probes.are_spent)
        probed = probes.project(Z, stage.name) if is_probed else None
        if not Z.terms or (known is None and probed is not None and probed.df < 0.5):
            after = before
        elif known is not None:
            after = known
        elif stage.is_cumulative and (counted := _two_factor_df(cells, Z)) is not None:
            after = Source(probes.rest.squares, counted, probes.rest.mean_weight)
        else:
            df = min(probes.rest.df, before.df)
            after = Source(probes.rest.squares, df, probes.rest.mean_weight, exact=False)
        gain = before.minus(after)
        if known is None and probed is not None:
            gain = Source(gain.squares, gain.df, probed.mean_weight)
            is_slight = probes.is_rough and gain.df < PLAIN_GAIN * (cells.count - before.df)
            # Only an order that is probed and saturated has no use for the little that it leaves.
            if is_slight or (probes.are_spent and (schedule.is_nested or after.exact)):
                return None
        added.append(gain)
        left.append(after)
    return added, left


def _exact(
    cells: CellTable, Z: Design, centred: Expr, weight: Expr | None, whole: Source
) -> Source | None:
    """What Z leaves, where that can be had without iterating."""
    if not Z.terms:
        return whole
    engine = cells.engine
    w = as_expr(1.0) if weight is None else weight
    counts = engine.margin_counts(Z)
    if max(counts) == cells.count:
        return Source(0.0, 0, 0.0)
    if len(counts) == 1:
        size = Z.margin_sums(w)
        sums = [Z.margin_sums(w * centred) ** 2 / size, Z.margin_sums(w * w) / size]
        squares, leveraged = (float(each[0]) for each in engine.run(totals=sums)[1])
        explained = Source(squares, counts[0], leveraged / counts[0])
    elif sum(counts) <= EXACT_COLUMNS and len(counts) <= EXACT_TERMS:
        weights = w if weight is None else stack([w, w * w])
        explained = _factorise(*engine.gram(Z, w * centred, weights))
    else:
        return None
    rest = whole.minus(explained)
    return Source(max(0.0, rest.squares), rest.df, rest.mean_weight)


def _factorise(grams: Sequence[Sparse], sums: Floats) -> Source:
    """What Z explains, by a pivoted Cholesky factorisation of Z'WZ scaled to a unit diagonal.

    The second matrix, if there is one, is Z'W²Z, and Σ h w = tr((Z'WZ)⁻ Z'W²Z).
    """
    scale = 1 / np.sqrt(grams[0].diagonal())
    gram, *squared = (each.multiply(scale).multiply(scale[:, None]).tocsr() for each in grams)
    factor, pivots, rank, _ = lapack.dpstrf(gram.toarray().T, tol=1e-10, lower=1, overwrite_a=1)
    basis = pivots[:rank] - 1
    factor = np.asfortranarray(factor[:rank, :rank])
    coordinates = solve_triangular(factor, (scale * sums)[basis], lower=True)
    mean_weight = 1.0
    if squared:
        inverse, _ = lapack.dpotri(factor, lower=1, overwrite_c=1)  # its lower triangle
        entries = squared[0][basis][:, basis].tocoo()
        i, j = np.maximum(entries.row, entries.col), np.minimum(entries.row, entries.col)
        mean_weight = float(inverse[i, j] @ entries.data) / rank
    return Source(float(coordinates @ coordinates), int(rank), mean_weight)


def _two_factor_df(cells: CellTable, Z: Design) -> int | None:
    if list(map(len, Z.terms)) != [1, 1] or not (groups := _connected_groups(cells.engine, Z)):
        return None
    return cells.count - sum(cells.engine.margin_counts(Z)) + groups


def _connected_groups(engine: Engine, Z: Design) -> int | None:
    """Two factors lose one rank for each group of cells that shares no level with the rest.

    Every margin draws a number, and passes the least that it has heard on to its neighbours.
    """
    drawn = least = uniform(Z.key)
    for _ in range(MAX_LINKS):
        heard = Z.scatter(Z.gather(least, "min"), "min")
        (least,), (changed, groups) = engine.run([heard], [heard < least, heard.equals(drawn)])
        if changed[0] == 0:
            return round(groups[0])
    return None


class _Probes:
    """y and a few probes z = ±1/√w, projected together: Σ w (z − Pz)² estimates N − rank P."""

    def __init__(
        self,
        cells: CellTable,
        centred: Expr,
        w: Expr,
        whole: Source,
        solving: SolverSettings,
        is_rough: bool,
    ) -> None:
        count = min(MAX_PROBES, math.ceil(PROBED_CELLS / cells.count))
        signs = [2 * (uniform(key, solving.seed, probe) < 0.5) - 1 for probe in range(count)]
        self.engine = cells.engine
        self.w = w
        self.solving = solving
        self.left = stack([centred, stack(signs) / w**0.5])
        self.rest = whole
        self.cells = cells.count
        self.is_rough = is_rough
        self.solves: list[Convergence] = []

    @property
    def are_spent(self) -> bool:
        return self.is_rough and self.rest.df < SATURATED * self.cells

    def project(self, Z: Design, name: str) -> Source:
        """Take Z's columns out of what is left, and return what they added."""
        # The error of a sum of squares is quadratic in that of the solve.
        tol = max(self.solving.tol**0.5, ROUGH * self.is_rough)
        stopping = Stopping(f"rank of {name}", tol, self.solving.max_iter)
        w = self.w
        start = self.left
        first = self.rest
        # That error is relative to what was taken out, so if little is left, go over it again.
        for _ in range(3):
            before = self.rest
            with step(stopping.name):
                solution = conjugate_gradients(
                    self.engine, Equations(Z, w, w * self.left), stopping
                )
            self.solves.append(solution.convergence)
            self.left = self.left - Z @ solution.delta
            left, taken = w * self.left**2, w * (start - self.left) ** 2
            sums = self.engine.run(totals=[left, w * left, taken, w * taken])[1]
            self.rest, added = _probed(*sums[:2]), _probed(*sums[2:])
            if self.rest.squares >= 0.01 * before.squares or self.rest.df < 0.5 or self.are_spent:
                break
            if self.is_rough:
                stopping = replace(stopping, enough=tol**2 * sums[0])
        return Source(first.squares - self.rest.squares, first.df - self.rest.df, added.mean_weight)


def _probed(squares: Floats, weighted: Floats) -> Source:
    df = float(squares[1:].mean())
    return Source(float(squares[0]), df, float(weighted[1:].mean()) / df if df else 0.0, False)
