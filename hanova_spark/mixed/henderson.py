"""Henderson's equations, which give the effects of the mixed model at given variances.

    y = μ + Σ b_J + c + e,    b_J ~ N(0, v_J K_J),    c ~ N(0, v_cell),    e ~ N(0, σ²/n)

The last two fold into the weights W = 1/(v_cell + σ²/n), and the effects solve

    (Z'WZ + (vK)⁻¹) b = Z'W y

Each K is the identity, unless its term is a chain. μ is the coefficient of a term with no
factors and no ridge.
"""

from __future__ import annotations

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from hanova_spark.core.cells import CellTable, key
from hanova_spark.core.elimination import Elimination
from hanova_spark.core.expr import Design, Expr, Operand, stack
from hanova_spark.core.hashing import signs
from hanova_spark.core.passes import step
from hanova_spark.core.protocol import Engine
from hanova_spark.core.solvers import Convergence, Stopping, conjugate_gradients
from hanova_spark.core.terms import GRAND_MEAN, Chain, Term
from hanova_spark.mixed.dense import DenseInverse
from hanova_spark.mixed.equations import (
    RidgeEquations,
    SharedEquations,
    WholeEquations,
)
from hanova_spark.mixed.fixed import conditioning_variance
from hanova_spark.mixed.terms import ByComponent, RandomTerms

log = logging.getLogger(__name__)

MOST_FOR_A_LEVEL, MOST_IN_ALL = 1e8, 1e12


class IllConditioned(Exception):
    """The table has so little noise that rounding swamps a factorisation, or its traces."""


@dataclass(frozen=True)
class Response:
    """Columns of the form Z·effects + rest. Where the effects are known, a solve starts at them."""

    effects: Expr
    rest: Expr


@dataclass(frozen=True)
class Draws:
    """Draws of ±1 for each margin, for each cell's effect and for each cell's noise."""

    margins: Expr
    cells: Expr
    noise: Expr

    @classmethod
    def numbered(cls, Z: Design, numbers: Iterable[int], seed: int) -> Draws:
        numbers = list(numbers)
        keys = (Z.key, key, key)
        return cls(*(signs(each, numbers, seed, stream) for stream, each in enumerate(keys)))


@dataclass(frozen=True)
class Scores:
    """Py = W(y − Zb̂), and its margin sums. REML matches their squares to their expectations."""

    margins: Expr
    cells: Expr


@dataclass(frozen=True)
class Solver:
    """What the solves of one fit share."""

    engine: Engine
    terms: RandomTerms
    max_iter: int
    solves: list[Convergence]
    eliminates: bool = False
    is_rough: bool = True  # as in ``Suitability``

    @classmethod
    def suited_to(cls, cells: CellTable, terms: RandomTerms, max_iter: int) -> Solver:
        solver = cls(cells.engine, terms, max_iter, [])
        if solver.is_dense:
            log.debug("Solver: one factorisation, because the model is small")
            return solver
        reason, eliminates, is_rough = cells.engine.suits_elimination(terms.Z, cells.count)
        log.info("Solver: %s, because %s", "elimination" if eliminates else "general", reason)
        return replace(solver, eliminates=eliminates, is_rough=is_rough)

    @cached_property
    def most_condition(self) -> float:
        """How large the terms' variance times the total weight may be, for an elimination."""
        levels = max(
            self.engine.margin_counts(self.Z)[i] for i, J in enumerate(self.Z.terms) if J.order < 2
        )
        return min(MOST_FOR_A_LEVEL * levels, MOST_IN_ALL)

    def has_traces(self, cells: int) -> bool:
        """An elimination's cannot tell the cell term from one with nearly as many margins."""
        is_coarse = max(self.engine.margin_counts(self.Z)) < cells / 2
        return self.is_dense or (self.eliminates and is_coarse and not self.is_rough)

    @property
    def Z(self) -> Design:
        return self.terms.Z

    @cached_property
    def is_dense(self) -> bool:
        return DenseInverse.suits(self.engine.margin_counts(self.Z))


class Henderson:
    def __init__(self, solver: Solver, n: Expr, variances: ByComponent) -> None:
        self.solver = solver
        self.terms = solver.terms
        self.n = n
        self.variances = variances
        self.Z = Z = solver.Z
        self.W = W = n / (variances.cell * n + variances.noise)
        self.v = Z.per_term([0, *variances.terms])  # each effect's variance, before any data
        self.is_fitted = Z.per_term([1, *(variances.terms > 0)])
        self.elimination = Elimination.of(Z, W, n, [np.inf, *variances.flat], solver.is_rough)
        asked = [self.elimination.factor, W] if solver.eliminates else []
        (self.D,), totals = solver.engine.run(keep=[self.terms.squared_sums(W)], totals=asked)
        if totals:
            (is_factorised,), (weight,) = totals
            condition = conditioning_variance(variances, self.terms) * weight
            if not (is_factorised and condition < solver.most_condition):
                raise IllConditioned
        self.ridge = 1 / self.v
        self.diagonal = self.is_fitted * (self.D + self.ridge)
        weights = stack([W, W * W, W * W / n])
        self.dense = DenseInverse(solver.engine, Z, weights, self.is_fitted, self.ridge)

    def penalty(self, b: Expr) -> Expr:
        return self.ridge * self.Z.chained("precision", b)

    def no_effects(self, width: int) -> Expr:
        return self.v * np.zeros(width)

    def simulate(self, draws: Draws, noise_share: Operand = 1.0) -> Response:
        effects = self.v**0.5 * self.Z.chained("root", draws.margins)
        noise = (self.variances.noise * noise_share / self.n) ** 0.5
        return Response(effects, self.variances.cell**0.5 * draws.cells + noise * draws.noise)

    def guess(self, effects: Expr) -> Expr:
        """What a solve would recover of these effects if each margin stood alone."""
        return self.Z.chained("solve", self.v * self.D * effects, self.v * self.D)

    @property
    def variances_alone(self) -> Expr:
        """What each effect would add to a margin's error, if that shared no data with others."""
        if not self.Z.chains:
            return self.v / (1 + self.v * self.D)
        # A chain has the share of a margin's weight that the term's own effect leaves.
        of_terms = dict(zip(self.Z.terms[1:], self.variances.terms, strict=True))
        own = [of_terms.get(Term(J), 0) * isinstance(J, Chain) for J in self.Z.terms]
        left = self.v / (1 + self.Z.per_term(own) * self.D)
        return self.Z.chained("inverse_diagonal", left, left * self.D)

    def equations(self, response: Response, start: Expr) -> RidgeEquations:
        start = self.is_fitted * start
        if self.solver.eliminates:
            start = self.elimination.shared_part(start)
        left = self.W * (self.Z @ (response.effects - start) + response.rest)
        given = self.Z, self.W, left, self.penalty, start, self.diagonal
        if self.solver.eliminates:
            return SharedEquations(*given, self.elimination)
        return WholeEquations(*given, self.variances.terms, self.terms.is_random, self.v, self.D)

    def solve(self, response: Response, start: Expr, name: str, tol: float) -> Expr:
        """b̂ for each column. ``tol`` is relative to the residual at the start."""
        solver = self.solver
        equations = self.equations(response, start)
        with step(name):
            if solver.is_dense:
                return self.dense.solve(equations.first_residual(), equations.start)
            stopping = Stopping(name, tol, solver.max_iter, is_inner=True)
            solution = conjugate_gradients(solver.engine, equations, stopping)
        end = solution.convergence
        if solver.eliminates and not end.converged and len(end.residuals) < solver.max_iter:
            raise IllConditioned
        solver.solves.append(end)
        return solution.delta

    def scores(self, response: Response, b: Expr) -> Scores:
        cells = self.W * (self.Z @ (response.effects - b) + response.rest)
        sums = self.Z.margin_sums(cells)
        if self.solver.eliminates and not self.solver.is_rough:
            # What a solve leaves undone would swamp the scores of a main effect with no variance.
            return Scores(sums - self.elimination.shared("fit", sums - self.penalty(b)), cells)
        # At the solution Z'Py = b̂/v. This blend of the two is the least moved by a solve that
        # stopped early, and holds at v = 0, so that a term can leave the model and come back.
        blend = self.Z.chained("solve", sums + self.D * b, self.v * self.D)
        return Scores(self.Z.chained("precision", blend), cells)

    def kept_errors(self, batches: Iterable[Expr]) -> tuple[list[Expr], list[float]]:
        """Compute errors of the effects. Returns each column, and its value for the grand mean."""
        columns: list[Expr] = []
        of_mean: list[float] = []
        is_mean = self.Z.in_term(GRAND_MEAN)
        for batch in batches:
            (kept,), (at_mean,) = self.solver.engine.run(keep=[batch], totals=[is_mean * batch])
            columns += [kept.take([j]) for j in range(kept.width)]
            of_mean += at_mean.tolist()
        return columns, of_mean
