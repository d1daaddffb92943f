"""Lazy columns of numbers: the language in which the method is written.

An ``Expr`` has one row per cell, or one per margin of a ``Design``, and ``width`` columns, which
are right-hand sides solved side by side. Arithmetic only builds a tree. An engine evaluates the
tree with NumPy or compiles it to SQL, so each formula is written once for all of them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NoReturn, TypeAlias

import numpy as np
from numpy.typing import NDArray

from hanova_spark.core.terms import Chain, Term

Floats: TypeAlias = NDArray[np.float64]
Operand: TypeAlias = "Expr | float | Floats"  # an array holds one constant for each column

TINY = 1e-300


@dataclass(frozen=True, eq=False)
class Expr:
    """A node of the tree. ``design`` names the margins it ranges over; None means cells or rows.

    A comparison gives 1 or 0. Dividing by 0 gives 0, so a margin with no weight adds nothing.
    """

    op: str
    args: tuple[Expr, ...] = ()
    detail: Any = None
    width: int = 1
    design: Design | None = None

    __array_ufunc__ = None  # makes `array * expr` call our __rmul__

    def __bool__(self) -> NoReturn:
        raise TypeError("An expression has no truth value until it is evaluated. Use where().")

    def __add__(self, other: Operand) -> Expr:
        return apply("+", self, other)

    def __radd__(self, other: Operand) -> Expr:
        return apply("+", other, self)

    def __sub__(self, other: Operand) -> Expr:
        return apply("-", self, other)

    def __rsub__(self, other: Operand) -> Expr:
        return apply("-", other, self)

    def __mul__(self, other: Operand) -> Expr:
        return apply("*", self, other)

    def __rmul__(self, other: Operand) -> Expr:
        return apply("*", other, self)

    def __truediv__(self, other: Operand) -> Expr:
        return apply("/", self, other)

    def __rtruediv__(self, other: Operand) -> Expr:
        return apply("/", other, self)

    def __pow__(self, power: float) -> Expr:
        if power == 1:
            return self
        return self * self if power == 2 else apply("pow", self, power)

    def __matmul__(self, matrix: Floats) -> Expr:
        """Combinations of the columns, one for each column of the matrix."""
        if self.op == "combine":
            return self.args[0] @ (self.detail @ matrix)
        if np.array_equal(matrix, np.eye(self.width)):
            return self
        return Expr("combine", (self,), matrix, matrix.shape[1], self.design)

    def __abs__(self) -> Expr:
        return apply("abs", self)

    def __lt__(self, other: Operand) -> Expr:
        return apply("<", self, other)

    def __gt__(self, other: Operand) -> Expr:
        return apply("<", other, self)

    def equals(self, other: Operand) -> Expr:
        return apply("=", self, other)

    def whole(self) -> Expr:
        """A whole number as an integer, for output."""
        return apply("whole", self)

    def is_missing(self) -> Expr:
        return apply("missing", self)

    def or_else(self, other: Operand) -> Expr:
        return where(self.is_missing(), other, self)

    def take(self, columns: Iterable[int]) -> Expr:
        """The given columns, in the given order. A single column stands for any."""
        if self.width == 1:
            return self
        chosen = tuple(map(int, columns))
        return Expr("take", (self,), chosen, len(chosen), self.design)


@dataclass(frozen=True)
class Design:
    """The matrix Z, with one column for each observed margin of each term.

    The column is 1 on the margin's cells or, for a ``Slope``, their value of its covariate.
    """

    terms: tuple[Term, ...]

    def __matmul__(self, coefficients: Expr) -> Expr:
        """Zδ: each cell adds up the coefficients of its margins."""
        return self.gather(coefficients, "sum")

    def margin_sums(self, values: Operand, only: Term | None = None) -> Expr:
        """Z'v, the paper's table sum.

        With ``only``, it must be kept beside a vector that has all the margins. The other terms'
        margins then get 0.
        """
        return self.scatter(as_expr(values), "sum", only)

    def gather(self, coefficients: Expr, how: str) -> Expr:
        return Expr("gather", (coefficients,), Reduction(self, how), coefficients.width)

    def scatter(self, values: Expr, how: str, only: Term | None = None) -> Expr:
        return Expr("scatter", (values,), Reduction(self, how, only), values.width, self)

    @property
    def ids(self) -> list[int]:
        return [term.id for term in self.terms]

    @property
    def key(self) -> Expr:
        """A 64-bit hash of each margin's term and labels, the same on every engine."""
        return Expr("column", detail="key", design=self)

    @property
    def term(self) -> Expr:
        """The id of each margin's term."""
        return Expr("column", detail="term", design=self)

    def in_term(self, term: Term) -> Expr:
        """1 on the margins of this term, and 0 on the others."""
        return self.term.equals(term.id)

    def per_term(self, values: Iterable[float]) -> Expr:
        """One number for each term, repeated on its margins."""
        by_id = dict(zip(self.ids, map(float, values), strict=True))
        return Expr("per_term", (self.term,), by_id, 1, self)

    def term_sums(self, values: Expr) -> Expr:
        """For use as a total only: each term's sums, one term after another."""
        ids = tuple(self.ids)
        return Expr("term_sums", (values, self.term), ids, len(ids) * values.width, self)

    @property
    def chains(self) -> list[Chain]:
        return [term for term in self.terms if isinstance(term, Chain)]

    def chained(
        self,
        how: Literal["precision", "root", "solve", "inverse_diagonal"],
        x: Expr,
        d: Operand = 0,
    ) -> Expr:
        """With K the effects' correlations and d a diagonal, one of these, in the order of ``how``:

            K⁻¹x        Lx, where LL' = K        (K⁻¹ + d)⁻¹x        diag((K⁻¹ + d)⁻¹) x

        K is the identity but for the margins of a ``Chain``.
        """
        if self.chains:
            return Expr("chained", (x, as_expr(d)), how, x.width, self)
        return x / (1 + d) if isinstance(d, Expr) else x

    def joint_step(self, residual: Expr, variances: Expr, weights: Expr, diagonal: Expr) -> Expr:
        """The residual over the diagonal, but a chain and its term are solved together.

        They have the same data, whose weight on each margin is given.
        """
        if not self.chains:
            return residual / diagonal
        operands = residual, variances, weights, diagonal
        return Expr("chained", operands, "joint_step", residual.width, self)

    def rebalanced(self, residual: Expr, variances: Sequence[float]) -> Expr:
        """Rr: the preconditioner's step along the directions that only the prior identifies.

        Raising Paris, and lowering each (Paris, cuisine) as much, changes no fitted value. Only
        the ridge decides that split, so dividing the residual r by the diagonal barely moves it.

        A *group* is a parent margin, such as Paris, with its children. A *branch* is the group's
        margins of one term. Let s be the sum of r over a branch, and v the prior variance of its
        mean effect: the term's variance over the number of its margins. Each of them moves by

            v · (s − Σ v·s / Σ v),  with sums over the group's branches.

        That is Newton's step for the group, among the moves that add to 0 and so change no fit.
        """
        return Expr("rebalanced", (residual,), tuple(variances), residual.width, self)

    def rebalanced_size(self, residual: Expr, variances: Sequence[float], plus: Expr) -> Expr:
        """For use as a total only: r'Rr, plus the total of another expression."""
        return Expr("rebalanced_size", (residual, plus), tuple(variances), residual.width, self)


@dataclass(frozen=True)
class Reduction:
    """How a gather or a scatter combines values: by "sum" or by "min"."""

    design: Design
    how: str
    only: Term | None = None


def column(name: str) -> Expr:
    return Expr("column", detail=name)


def stored(handle: Any, like: Expr, width: int | None = None) -> Expr:
    """An engine's handle to values that it has kept, on the rows of ``like``."""
    return Expr("stored", (), handle, width or like.width, like.design)


def as_expr(value: Operand) -> Expr:
    if isinstance(value, Expr):
        return value
    values = np.atleast_1d(np.asarray(value, dtype=float))
    return Expr("constant", detail=values, width=len(values))


def apply(op: str, *operands: Operand) -> Expr:
    """An operation row by row. An operand of one column is repeated to match the others."""
    args = tuple(map(as_expr, operands))
    width = max(arg.width for arg in args)
    if any(arg.width not in (1, width) for arg in args):
        raise TypeError(f"{op} on operands of {[arg.width for arg in args]} columns")
    return Expr(op, args, None, width, _design_of(args))


def where(condition: Expr, then: Operand, otherwise: Operand) -> Expr:
    return apply("where", condition, then, otherwise)


def clip(value: Expr, least: Operand, most: Operand) -> Expr:
    return where(value < least, least, where(value > most, most, value))


def exp(value: Operand) -> Expr:
    return apply("exp", value)


def ln(value: Operand) -> Expr:
    """The logarithm of 0 is that of ``TINY``, so that 0 · ln 0 is 0."""
    return apply("ln", value)


def expit(value: Operand) -> Expr:
    return apply("expit", value)


def outside(value: Expr, least: float) -> Expr:
    """1 where the value is missing, infinite or too low."""
    return 1 - (value < np.inf) * (1 - (value < least))


def is_fractional(value: Expr) -> Expr:
    bounded = where(abs(value) < 2**53, value, 0.0)
    return 1 - apply("floor", bounded).equals(bounded)


def required(value: Expr, message: str) -> Expr:
    """The value, or an error at the first row where it is not a finite number."""
    return Expr("required", (value,), message)


def stack(operands: Iterable[Operand]) -> Expr:
    """Columns side by side."""
    args = tuple(map(as_expr, operands))
    if len(args) == 1:
        return args[0]
    return Expr("stack", args, None, sum(arg.width for arg in args), _design_of(args))


def add_up(operands: Sequence[Operand]) -> Expr:
    """A sum as a balanced tree, which stays shallow with a thousand terms."""
    if len(operands) <= 1:
        return as_expr(operands[0] if operands else 0.0)
    half = len(operands) // 2
    return add_up(operands[:half]) + add_up(operands[half:])


def days(label: str) -> Expr:
    """Since 1970, for a label that is a month, a date or a time. Otherwise it is missing."""
    return Expr("days", (column(label),))


def has_label(name: str, label: str) -> Expr:
    return Expr("has_label", (column(name),), label)


def find(roots: Iterable[Expr], op: str, stop_at: str | None = None) -> list[Expr]:
    """Every node with this operation, each once, but for those below a ``stop_at`` node."""
    seen: dict[Expr, None] = {}
    pending = list(roots)
    while pending:
        node = pending.pop()
        if node not in seen:
            seen[node] = None
            pending.extend(() if node.op == stop_at else node.args)
    return [node for node in seen if node.op == op]


def _design_of(args: Sequence[Expr]) -> Design | None:
    designs = {arg.design for arg in args if arg.design is not None}
    if len(designs) > 1:
        raise TypeError("operands range over the margins of different designs")
    return next(iter(designs), None)


def ratio(top: Floats, bottom: Floats, otherwise: Floats | float = 0.0) -> Floats:
    """top / bottom, or ``otherwise`` where the bottom is not positive."""
    if np.all(bottom > 0):  # a masked division is much slower
        return top / bottom
    return np.divide(top, bottom, out=np.full_like(top, otherwise), where=bottom > 0)
