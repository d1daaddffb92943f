"""What the method asks of the place where the data lives."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, Self, TypeAlias, runtime_checkable

from hanova_spark.core.expr import Design, Expr, Floats, Operand
from hanova_spark.core.terms import Term

Sparse: TypeAlias = Any  # a scipy.sparse.csr_array


class Lookup(NamedTuple):
    """The arguments of a ``join``, and a name for a column that is 1 where a row has a match."""

    table: Any  # a frame of the same kind
    on: Sequence[str]
    rows: float
    found: str
    times: Operand = 1.0  # in the rows: what multiplies the match's values


class Frame(Protocol):
    """A table, in this process or on Spark, whose columns hold labels or numbers."""

    @property
    def columns(self) -> list[str]: ...

    def select(self, *names: str) -> Self: ...

    def assign(self, **columns: Operand) -> Self:
        """Add or replace columns. Every expression sees the columns as they were before."""

    def with_labels(self, **sources: str) -> Self:
        """Read columns of any type as labels, by the rules of ``labels.py``."""

    def with_numbers(self, **sources: str) -> Self:
        """Read columns as doubles. What is not a number, nor missing, becomes infinite."""

    def is_nested(self, name: str) -> bool:
        """Whether a column holds lists, maps or structs, which are neither labels nor numbers."""

    def is_duration(self, name: str) -> bool: ...

    def where(self, condition: Expr) -> Self: ...

    def join(
        self, other: Self, on: Sequence[str], rows: float | None = None, only: Operand = 1.0
    ) -> Self:
        """Look each row up in ``other``, which has about ``rows`` rows and no key twice.

        A row where ``only`` is 0 finds nothing, and costs next to nothing.
        """

    def add_matches(self, starts: Mapping[str, float], lookups: Sequence[Lookup]) -> Self:
        """New columns, each its start plus that column of the row's match in every table."""

    def join_neighbours(
        self,
        other: Self,
        on: Sequence[str],
        at: str,
        rows: float | None = None,
        longest: float | None = None,
    ) -> Self:
        """Of the other's rows with a row's keys, find the last whose ``at`` is not above its own.

        That one's columns are added with ``before_`` before their names, and the next one's with
        ``after_``. About ``longest`` of the other's ``rows`` have the same keys, at most.
        """

    def running_sums(self, keys: Sequence[str], order: str, **values: Expr) -> Self:
        """Add the sums over a group's rows up to each one. No two have the same ``order``."""

    def sum_by(self, keys: Sequence[str], **values: Operand) -> Self: ...

    def pool(self, keys: Sequence[str], sums: Sequence[str] = ()) -> Self:
        """Merge the weight n, mean y, count ``rows`` and sum of squares ``ss`` within groups."""

    def numbered(self, name: str, keys: Sequence[str], order: Sequence[str]) -> Self:
        """Number the rows of each group from 1."""

    def union(self, *others: Self) -> Self:
        """The rows of all. A column that a frame lacks is missing there."""

    def cross(self, other: Self) -> Self: ...

    def sorted(self, *order: str) -> Self: ...

    def limit(self, rows: int) -> Self: ...

    def cached(self) -> Self:
        """The same rows, computed once and kept until the work in hand ends."""

    def materialised(self) -> Self:
        """The same rows, independent of the input and of the work in hand."""

    def describing(self, text: str) -> AbstractContextManager[None]:
        """Within this, Spark's jobs have this description."""

    def fetch(self, other: Frame) -> Self:
        """Another frame, moved to where this one lives so that the two can be joined."""

    def totals(self, **values: Operand) -> dict[str, float]:
        """Sums over all rows. Missing values add nothing."""

    def records(self) -> list[dict[str, Any]]:
        """The rows of a frame that is known to be small."""

    def to_arrow(self) -> Any:
        """The rows as an Arrow table in this process."""


@runtime_checkable
class RawPooling(Protocol):
    """A frame on which making every row's labels costs far more than grouping the rows."""

    def can_pool_raw(self, keys: Sequence[str]) -> bool: ...

    def is_file_of_cells(self, keys: Sequence[str]) -> bool:
        """Whether pooling would merge next to nothing, and the rows cost little to read again."""

    def pool_raw(
        self, keys: Sequence[str], sums: Sequence[str], tallies: Sequence[str], weighted: bool
    ) -> Frame:
        """``Frame.pool`` by the user's own columns, in one pass whose result is kept.

        The same keys may come more than once. Unless ``weighted``, each row's n is 1 or missing.
        """


class Suitability(NamedTuple):
    reason: str
    eliminates: bool = False
    is_rough: bool = True  # Ŝ can then only solve, and gives no root and no moments


class Engine(Protocol):
    """A table of distinct cells, with the columns of ``cells.py`` and a hash, ``key``."""

    layout: str  # how kept vectors are arranged; ``restore`` needs the same as ``export`` had

    def run(
        self, keep: Sequence[Expr] = (), totals: Sequence[Expr] = ()
    ) -> tuple[list[Expr], list[Floats]]:
        """Make at most one pass over the cells.

        Evaluate and store each of ``keep``, all on the margins of one design or all on the cells,
        and sum each column of ``totals``. Beside values kept on the cells, those are over cells
        too. A margin sum must have been kept before ``Z @`` or ``rebalanced`` is applied to it.
        What is kept is freed when no expression refers to it any more.
        """

    def apply(self, function: Callable[[Floats], Floats], vector: Expr, width: int) -> Expr:
        """Keep a function of a small design's whole vector. The result has ``width`` columns."""

    def export(self, vectors: Sequence[Expr]) -> dict[str, Frame]:
        """Vectors that one run kept, as tables to be saved."""

    def restore(self, tables: Mapping[str, Frame], like: Sequence[Expr]) -> list[Expr]:
        """Exported vectors, kept again. ``like`` gives the design and the width of each."""

    def margin_counts(self, design: Design) -> list[int]:
        """How many margins of each term were observed."""

    def suits_elimination(self, design: Design, cells: int) -> Suitability:
        """Whether the engine offers an ``Elimination``, and that suits this table."""

    def gram(self, design: Design, values: Expr, weights: Expr) -> tuple[list[Sparse], Floats]:
        """Z'WZ for each column W of the weights, and Z'v, for a design with few columns.

        Their rows are in the order in which ``apply`` passes a vector.
        """

    def correlation_root(self, design: Design) -> Sparse:
        """The L of ``Design.chained``, for such a design and in that order."""

    def margin_table(self, design: Design, **values: Expr) -> Frame:
        """Each margin's ``term``, labels and values, in a frame that outlives the engine."""

    def cell_table(self, **values: Expr) -> Frame:
        """Each cell's labels, statistics and values, in a frame that outlives the engine."""


# Z'WZ is factorised whole up to this size, in a second or two and 140 MB. So any engine must be
# able to bring this many margins to the driver.
EXACT_COLUMNS = 4_200


class Order(NamedTuple):
    """The levels of an ordered factor that have a position, in order: see ordering.py."""

    labels: list[str]
    values: Floats  # numbers, or days since 1970
    positions: Floats
    is_dated: bool
    spans: list[float]  # below the first value and above the last, what adds 1 to a position
    placeholders: list[str]  # the labels whose values are too far out to get a position


@dataclass(frozen=True)
class Plan:
    cell_term: Term  # all the labels that tell cells apart
    sums: tuple[str, ...]  # the cell table's columns beyond its labels and statistics
    terms: tuple[Term, ...]  # those that get coefficients
    designs: tuple[Design, ...]  # every one that the fit may use, to be indexed in advance
    width: int  # how many right-hand sides a fit of a large table solves at once
    rebalanced: Design | None = None  # the one, if any, on which it uses Design.rebalanced
    orders: Mapping[int, Order] = field(default_factory=dict)  # of the factors that have chains
    multipliers: Mapping[int, Expr] = field(default_factory=dict)  # of the slopes, by covariate

    @property
    def labels(self) -> list[str]:
        return self.cell_term.labels

    @property
    def leads(self) -> Term:
        """The labels by which the cells may be cut into blocks. An ordered one would cut chains."""
        factors = Term(factor for Z in self.designs for term in Z.terms for factor in term)
        return Term(factor for factor in factors if factor not in self.orders) or factors
