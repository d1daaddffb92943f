"""The sql engine: cells and coefficients are DataFrames, and no Python runs on the executors.

In the paper's pseudocode, an update of block J has three lines. Here they are:

    update μ                         ``_look_up``: join each cell to its margins' coefficients
    s ← apply(μ(n + λ), Jᶜ, sum)     ``_table_sums``: groupBy(J).agg(sum)
    β ← β + (u − s) / z              ``run``: a select over the table of margins

A margin of J is named by ``key``, a 64-bit hash of J and its labels, so one groupBy can serve all
terms at once. Each step ends in a checkpoint, which keeps the plan from growing.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from weakref import WeakKeyDictionary

from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from scipy import sparse

from hanova_spark.core.cells import STATISTICS
from hanova_spark.core.expr import Design, Expr, Floats, column, find, stack, stored
from hanova_spark.core.protocol import Frame, Plan, Sparse, Suitability
from hanova_spark.core.terms import Term
from hanova_spark.engines.sizing import SizeEstimate
from hanova_spark.engines.sql.margins import (
    Known,
    by_lead,
    column_totals,
    gram_matrices,
    join_sides,
    margin_key,
    on_driver,
    summand,
)
from hanova_spark.engines.sql.rebalancing import group_members, rebalanced, rebalancing_gains
from hanova_spark.frames.spark.compile import to_sql, with_shared
from hanova_spark.frames.spark.frame import SparkFrame
from hanova_spark.frames.spark.session import cores
from hanova_spark.frames.spark.storage import Checkpoint, cache, passing_checkpoint, without_plan

ONE_TASK_CELLS = 50_000  # below this, a shuffle costs more than a second core saves
TASK_CELLS = 2_000_000


@dataclass(frozen=True, eq=False)
class Stored:
    table: Checkpoint  # of margins, or of the cells with all their own columns
    columns: tuple[str, ...]


class SqlEngine:
    layout = "by key"

    def __init__(self, rows: SparkFrame, plan: Plan, size: SizeEstimate) -> None:
        self._labels = plan.labels
        self._numbers = [*STATISTICS, *plan.sums]
        self._names = (f"v{serial}" for serial in itertools.count())
        self._counts: dict[Term, int] = {}
        self._group_members: dict[Design, DataFrame] = {}
        self._moves: WeakKeyDictionary[Expr, Stored] = WeakKeyDictionary()

        hashes = [f"xxhash64({name}) AS hash_{i}" for i, name in enumerate(self._labels)]
        key = f"xxhash64({', '.join(f'xxhash64({name})' for name in self._labels)}) AS key"
        pooled = rows.pool(self._labels, plan.sums).df.selectExpr("*", *hashes, key)
        self._tasks = 1
        if size.count > ONE_TASK_CELLS and size.cells > ONE_TASK_CELLS:
            self._tasks = max(cores(pooled.sparkSession), math.ceil(size.cells / TASK_CELLS))
            pooled = by_lead(pooled, size, self._tasks)
        self._cells = cache(without_plan(self._narrow(pooled))).coalesce(self._tasks)

    def suits_elimination(self, design: Design, cells: int) -> Suitability:
        return Suitability("the sql engine has no blocks")

    def run(
        self, keep: Sequence[Expr] = (), totals: Sequence[Expr] = ()
    ) -> tuple[list[Expr], list[Floats]]:
        if keep and keep[0].design is None:
            return self._keep_on_cells(keep, totals)
        over_cells = [total for total in totals if total.design is None]
        over_margins = [total for total in totals if total.design is not None]
        sums: dict[Expr, Floats] = {}
        kept: list[Expr] = []
        if over_cells:
            sums |= column_totals(*self._look_up(over_cells), over_cells)
        sizes = [total for total in over_margins if total.op == "rebalanced_size"]
        if exprs := [*keep, *map(summand, over_margins), *(size.args[0] for size in sizes)]:
            exprs = list(dict.fromkeys(exprs))
            margins, known = self._margins(exprs)
            if keep or sizes:
                margins, known = self._select(margins, exprs, known, "key", "term")
                checkpoint = passing_checkpoint(margins, eager=not over_margins)
                margins = self._narrow(checkpoint.df)
                kept = [stored(Stored(checkpoint, tuple(known[e])), e) for e in keep]
            if over_margins:
                sums |= column_totals(margins, known, over_margins)
            if sizes:
                gains = rebalancing_gains(margins, known, self._members(sizes[0].design), sizes)
                sums |= {size: sums[size] + gain for size, gain in gains.items()}
        return kept, [sums[total] for total in totals]

    def export(self, vectors: Sequence[Expr]) -> dict[str, Frame]:
        names = [name for vector in vectors for name in vector.detail.columns]
        columns = [f"{name} AS value_{j}" for j, name in enumerate(names)]  # two may share a column
        table = vectors[0].detail.table.df
        if vectors[0].design is None:
            return {"cells": SparkFrame(table.selectExpr("key", *columns))}
        return {"margins": SparkFrame(table.selectExpr("key", "term", *columns))}

    def restore(self, tables: Mapping[str, Frame], like: Sequence[Expr]) -> list[Expr]:
        names = [tuple(next(self._names) for _ in range(vector.width)) for vector in like]
        ((kind, table),) = tables.items()
        saved = SparkFrame(self._cells).fetch(table).df
        columns = list(itertools.chain(*names))
        if kind == "cells":
            checkpoint = passing_checkpoint(self._cells.join(saved.toDF("key", *columns), "key"))
        else:
            checkpoint = passing_checkpoint(saved.toDF("key", "term", *columns))
        return [
            stored(Stored(checkpoint, its_names), vector)
            for its_names, vector in zip(names, like, strict=True)
        ]

    def margin_counts(self, design: Design) -> list[int]:
        if any(term not in self._counts for term in design.terms):
            margins, _ = self._table_sums(design, [])
            counts = {row[0]: row[1] for row in margins.groupBy("term").count().collect()}
            self._counts |= {term: counts[term.id] for term in design.terms}
        return [self._counts[term] for term in design.terms]

    def gram(self, design: Design, values: Expr, weights: Expr) -> tuple[list[Sparse], Floats]:
        both = stack([values, weights])
        cells, known = self._look_up([both])
        cells, known = self._select(cells, [both], known, *self._hash_columns())
        return gram_matrices(cells, known[both], design)

    def correlation_root(self, design: Design) -> Sparse:
        return sparse.csr_array(sparse.identity(sum(self.margin_counts(design))))

    def margin_table(self, design: Design, **values: Expr) -> SparkFrame:
        def labelled(term: Term) -> str:
            labels = [
                f"{name if factor in term else 'string(NULL)'} AS {name}"
                for factor, name in enumerate(self._labels)
            ]
            return f"struct({margin_key(term)} AS key, {', '.join(labels)})"

        names = self._cells.selectExpr(f"inline(array({', '.join(map(labelled, design.terms))}))")
        margins, known = self._margins(list(values.values()))
        columns = [f"{to_sql(value, known)[0]} AS {name}" for name, value in values.items()]
        table = names.distinct().join(margins.selectExpr("key", "term", *columns), "key")
        return SparkFrame(table.selectExpr("term", *self._labels, *values)).materialised()

    def cell_table(self, **values: Expr) -> SparkFrame:
        values = {name: column(name) for name in self._numbers} | values
        cells, known = self._look_up(list(values.values()))
        columns = [f"{to_sql(value, known)[0]} AS {name}" for name, value in values.items()]
        return SparkFrame(cells.selectExpr(*self._labels, *columns)).materialised()

    def apply(self, function: Callable[[Floats], Floats], vector: Expr, width: int) -> Expr:
        return self._kept(on_driver(self._table_of(vector), function), vector, width)

    def _keep_on_cells(
        self, keep: Sequence[Expr], totals: Sequence[Expr]
    ) -> tuple[list[Expr], list[Floats]]:
        exprs = list(dict.fromkeys([*keep, *totals]))
        cells, known = self._look_up(exprs)
        cells, known = self._select(cells, exprs, known, *self._cells.columns)
        checkpoint = passing_checkpoint(cells, eager=not totals)
        sums = column_totals(checkpoint.df, known, totals) if totals else {}
        kept = [stored(Stored(checkpoint, tuple(known[expr])), expr) for expr in keep]
        return kept, [sums[total] for total in totals]

    def _members(self, design: Design | None) -> DataFrame:
        assert design is not None
        if design not in self._group_members:
            self._group_members[design] = cache(group_members(self._cells, design))
        return self._group_members[design]

    def _table_of(self, vector: Expr) -> DataFrame:
        margins, known = self._margins([vector])
        return self._select(margins, [vector], known, "key", "term")[0]

    def _kept(self, table: DataFrame, like: Expr, width: int) -> Expr:
        names = tuple(next(self._names) for _ in range(width))
        checkpoint = passing_checkpoint(self._narrow(table).toDF("key", "term", *names))
        return stored(Stored(checkpoint, names), like, width)

    def _with_kept(self, exprs: Sequence[Expr]) -> DataFrame:
        """The cells, with the values kept on them. Those that one run kept need no join."""
        tables = {node.detail.table: None for node in find(exprs, "stored") if node.design is None}
        if not tables:
            return self._cells
        cells, *others = (each.df for each in tables)
        for other in others:
            cells = cells.join(other.drop(*set(self._cells.columns) - {"key"}), "key")
        return cells.coalesce(self._tasks)

    def _look_up(self, exprs: Sequence[Expr]) -> tuple[DataFrame, Known]:
        """The cells, with the columns of every Zδ in the expressions."""
        cells = self._with_kept(exprs)
        known = {}
        for gather in find(exprs, "gather"):
            design = gather.detail.design
            (delta,) = gather.args
            margins, found = self._margins([delta])
            # Spark multiplies its size estimates at a join unless it knows the key to be unique.
            # Over hundreds of iterations, the product alone would fill the driver.
            coefficients = margins.groupBy("key").agg(
                F.expr("first(term) AS term"),
                *(F.expr(f"first({sql}) AS c{j}") for j, sql in enumerate(to_sql(delta, found))),
            )
            counts = dict(zip(design.terms, self.margin_counts(design), strict=True))
            by_term = []
            for term, table in join_sides(coefficients, counts, delta.width).items():
                key, *columns = (next(self._names) for _ in range(1 + delta.width))
                matches = F.expr(f"{margin_key(term)} = {key}")
                cells = cells.join(table.toDF(key, *columns), matches, "left")
                by_term.append(columns)
            combine = {
                "sum": " + ".join,
                "min": lambda each: f"array_min(array({', '.join(each)}))",
            }
            known[gather] = [
                f"({combine[gather.detail.how](e)})" for e in zip(*by_term, strict=True)
            ]
        return cells, known

    def _table_sums(self, design: Design, scatters: Sequence[Expr]) -> tuple[DataFrame, Known]:
        """Each margin's ``key`` and ``term``, with the columns of every Z'v in ``scatters``."""
        values = [scatter.args[0] for scatter in scatters]
        cells, known = self._look_up(values)
        only = {scatter.detail.only for scatter in scatters} - {None}
        terms = list(only) or design.terms
        margins = ", ".join(f"{term.id}L, {margin_key(term)}" for term in terms)
        cells, known = self._select(cells, values, known, *self._hash_columns())
        each_margin = cells.selectExpr("*", f"stack({len(terms)}, {margins}) AS (term, margin)")

        names = {scatter: [next(self._names) for _ in range(scatter.width)] for scatter in scatters}
        sums = [
            F.expr(f"{scatter.detail.how}({value}) AS {name}")
            for scatter in scatters
            for value, name in zip(known[scatter.args[0]], names[scatter], strict=True)
        ]
        by_margin = each_margin.groupBy(F.col("margin").alias("key"))
        return by_margin.agg(F.expr("first(term) AS term"), *sums), names

    def _margins(self, exprs: Sequence[Expr]) -> tuple[DataFrame, Known]:
        """A design's margins, with the kept columns and the table sums that the expressions use."""
        design = exprs[0].design
        assert design is not None
        scatters = find(exprs, "scatter")
        checkpoints = {node.detail.table: None for node in find(exprs, "stored", "scatter")}
        known: dict[Expr, Sequence[str]] = {}
        for node in find(exprs, "rebalanced", "scatter"):
            if node not in self._moves:  # a gather and the margins both read them
                moves = rebalanced(self._table_of(node.args[0]), self._members(design), node)
                self._moves[node] = self._kept(moves, node, node.width).detail
            checkpoints[self._moves[node].table] = None
            known[node] = self._moves[node].columns
        tables = [self._narrow(checkpoint.df) for checkpoint in checkpoints]
        if scatters or not tables:
            sums, names = self._table_sums(design, scatters)
            tables.append(sums)
            known |= {
                s: [f"coalesce({name}, 0D)" for name in columns] for s, columns in names.items()
            }
        if len(tables) == 1:
            return tables[0], known
        # A union and a groupBy line the tables up in one shuffle, however many there are.
        everything = tables[0]
        for table in tables[1:]:
            everything = everything.unionByName(table, allowMissingColumns=True)
        firsts = [F.expr(f"max({name}) AS {name}") for name in everything.columns if name != "key"]
        return self._narrow(everything).groupBy("key").agg(*firsts), known

    def _select(
        self, df: DataFrame, exprs: Sequence[Expr], known: Known, *carried: str
    ) -> tuple[DataFrame, Known]:
        """Evaluate expressions into columns of their own."""
        names = {expr: [next(self._names) for _ in range(expr.width)] for expr in exprs}
        df, known = with_shared(df, [*names], known)
        columns = [
            f"{sql} AS {name}"
            for expr, aliases in names.items()
            for sql, name in zip(to_sql(expr, known), aliases, strict=True)
        ]
        return df.selectExpr(*carried, *columns), names

    def _narrow(self, df: DataFrame) -> DataFrame:
        return df.coalesce(1) if self._tasks == 1 else df

    def _hash_columns(self) -> list[str]:
        return [f"hash_{factor}" for factor in range(len(self._labels))]
