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
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hanova_spark.core.cells import STATISTICS, extra_columns
from hanova_spark.core.expr import Design, Expr, Floats, Operand, column, find, stack, stored
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term, term_id
from hanova_spark.engines.spark.compile import to_sql
from hanova_spark.engines.spark.frame import SparkFrame, is_broadcastable
from hanova_spark.engines.spark.session import collect_arrow, cores, create_frame
from hanova_spark.engines.spark.storage import Checkpoint, cache, passing_checkpoint, without_plan
from hanova_spark.engines.survey import Survey

ONE_TASK_CELLS = 50_000  # below this, a shuffle costs more than a second core saves
TASK_CELLS = 2_000_000
LEVELS_IN_TASK = 20  # a level with a larger share of a task is dealt over all of them

Known = Mapping[Expr, Sequence[str]]


@dataclass(frozen=True, eq=False)
class Stored:
    margins: Checkpoint
    columns: tuple[str, ...]


class SqlEngine:
    layout = "by key"

    def __init__(self, rows: SparkFrame, options: Options, survey: Survey) -> None:
        self._labels = options.cell_columns
        self._numbers = [*STATISTICS, *extra_columns(options)]
        self._names = (f"v{serial}" for serial in itertools.count())
        self._counts: dict[Term, int] = {}

        hashes = [f"xxhash64({name}) AS hash_{i}" for i, name in enumerate(self._labels)]
        key = f"xxhash64({', '.join(f'xxhash64({name})' for name in self._labels)}) AS key"
        pooled = rows.pool(self._labels, extra_columns(options)).df.selectExpr("*", *hashes, key)
        self._tasks = 1
        if survey.count > ONE_TASK_CELLS and survey.cells > ONE_TASK_CELLS:
            self._tasks = max(cores(pooled.sparkSession), math.ceil(survey.cells / TASK_CELLS))
            pooled = _by_lead(pooled, survey, self._tasks)
        self._cells = cache(without_plan(self._narrow(pooled))).coalesce(self._tasks)

    def run(
        self, keep: Sequence[Expr] = (), totals: Sequence[Expr] = ()
    ) -> tuple[list[Expr], list[Floats]]:
        if keep and keep[0].op == "mapped":
            return [self._map(vector) for vector in keep], self.run(totals=totals)[1]
        over_cells = [total for total in totals if total.design is None]
        over_margins = [total for total in totals if total.design is not None]
        sums: dict[Expr, Floats] = {}
        kept: list[Expr] = []
        if over_cells:
            sums |= _add_up(*self._look_up(over_cells), over_cells)
        if exprs := [*keep, *map(_summand, over_margins)]:
            margins, known = self._margins(exprs)
            if keep:
                margins, known = self._select(margins, exprs, known, "key", "term")
                checkpoint = passing_checkpoint(margins, eager=not over_margins)
                margins = self._narrow(checkpoint.df)
                kept = [stored(Stored(checkpoint, tuple(known[e])), e) for e in keep]
            if over_margins:
                sums |= _add_up(margins, known, over_margins)
        return kept, [sums[total] for total in totals]

    def export(self, vectors: Sequence[Expr]) -> dict[str, Frame]:
        columns = [name for vector in vectors for name in vector.detail.columns]
        margins = vectors[0].detail.margins.df.select("key", "term", *columns)
        return {"margins": SparkFrame(margins)}

    def restore(self, tables: Mapping[str, Frame], like: Sequence[Expr]) -> list[Expr]:
        names = [tuple(next(self._names) for _ in range(vector.width)) for vector in like]
        saved = SparkFrame(self._cells).fetch(tables["margins"]).df
        checkpoint = passing_checkpoint(saved.toDF("key", "term", *itertools.chain(*names)))
        return [
            stored(Stored(checkpoint, own), vector) for own, vector in zip(names, like, strict=True)
        ]

    def margin_counts(self, design: Design) -> list[int]:
        if any(term not in self._counts for term in design.terms):
            margins, _ = self._table_sums(design, [])
            counts = {row[0]: row[1] for row in margins.groupBy("term").count().collect()}
            self._counts |= {term: counts[term_id(term)] for term in design.terms}
        return [self._counts[term] for term in design.terms]

    def gram(self, design: Design, values: Expr, weight: Operand = 1.0) -> tuple[Floats, Floats]:
        cells, known = self._look_up([values])
        v, w = to_sql(stack([values, weight]), known)
        keys = [_margin_key(term) for term in design.terms]
        cells = cells.selectExpr(f"array({', '.join(keys)}) keys", f"{v} v", f"{w} w")
        pairs = cells.selectExpr("*", "posexplode(keys) AS (t, i)").selectExpr(
            "i", "v", "w", "explode(slice(keys, t + 1, size(keys))) AS j"
        )
        entries = pairs.groupBy("i", "j").agg(F.expr("sum(w) AS w"), F.expr("sum(v) AS v"))
        matrix = entries.selectExpr(*(f"collect_list({name})" for name in entries.columns))
        i, j, counts, sums = (each[0].values.to_numpy() for each in collect_arrow(matrix).columns)

        margins = np.unique(i)
        i, j = np.searchsorted(margins, i), np.searchsorted(margins, j)
        gram, right = np.zeros((len(margins), len(margins))), np.zeros(len(margins))
        gram[i, j] = gram[j, i] = counts
        right[i[i == j]] = sums[i == j]
        return gram, right

    def margin_labels(self, design: Design) -> None:
        return None

    def margin_table(self, design: Design, **values: Expr) -> SparkFrame:
        def labelled(term: Term) -> str:
            labels = [
                f"{name if factor in term else 'string(NULL)'} AS {name}"
                for factor, name in enumerate(self._labels)
            ]
            return f"struct({_margin_key(term)} AS key, {', '.join(labels)})"

        names = self._cells.selectExpr(f"inline(array({', '.join(map(labelled, design.terms))}))")
        margins, known = self._margins(list(values.values()))
        columns = [f"{to_sql(value, known)[0]} AS {name}" for name, value in values.items()]
        table = names.distinct().join(margins.selectExpr("key", "term", *columns), "key")
        return SparkFrame(table.selectExpr("term", *self._labels, *values)).lasting()

    def cell_table(self, **values: Expr) -> SparkFrame:
        values = {name: column(name) for name in self._numbers} | values
        cells, known = self._look_up(list(values.values()))
        columns = [f"{to_sql(value, known)[0]} AS {name}" for name, value in values.items()]
        return SparkFrame(cells.selectExpr(*self._labels, *columns)).lasting()

    def _map(self, vector: Expr) -> Expr:
        """Apply a function to the few margins of a small design, on the driver."""
        (source,) = vector.args
        margins, known = self._margins([source])
        table = collect_arrow(self._select(margins, [source], known, "key", "term")[0])
        key, term, *columns = table.sort_by("key").columns
        result = vector.detail(np.column_stack([each.to_numpy() for each in columns]))
        names = tuple(next(self._names) for _ in range(vector.width))
        table = pa.table([key, term, *np.ascontiguousarray(result.T)], ["key", "term", *names])
        df = create_frame(self._cells.sparkSession, table).coalesce(1)
        return stored(Stored(passing_checkpoint(df), names), vector)

    def _look_up(self, exprs: Sequence[Expr]) -> tuple[DataFrame, Known]:
        """The cells, with the columns of every Zδ in the expressions."""
        cells, known = self._cells, {}
        for gather in find(exprs, "gather"):
            design, (delta,) = gather.detail.design, gather.args
            margins, found = self._margins([delta])
            # Spark multiplies its size estimates at a join unless it knows the key to be unique.
            # Over hundreds of iterations, the product alone would fill the driver.
            coefficients = margins.groupBy("key").agg(
                F.expr("first(term) AS term"),
                *(F.expr(f"first({sql}) AS c{j}") for j, sql in enumerate(to_sql(delta, found))),
            )
            by_term = []
            for term, table in self._join_sides(design, coefficients, delta.width).items():
                key, *own = (next(self._names) for _ in range(1 + delta.width))
                matches = F.expr(f"{_margin_key(term)} = {key}")
                cells = cells.join(table.toDF(key, *own), matches, "left")
                by_term.append(own)
            combine = {
                "sum": " + ".join,
                "min": lambda each: f"array_min(array({', '.join(each)}))",
            }
            known[gather] = [
                f"({combine[gather.detail.how](e)})" for e in zip(*by_term, strict=True)
            ]
        return cells, known

    def _join_sides(self, design: Design, table: DataFrame, width: int) -> dict[Term, DataFrame]:
        """Small terms share one broadcast table. A large term is joined by a shuffle."""
        counts = dict(zip(design.terms, self.margin_counts(design), strict=True))
        by_size = sorted(counts, key=counts.__getitem__)
        # Rows of a few numbers take a small part of the room that rows of labels do.
        sizes = np.cumsum([counts[term] for term in by_size]) * (4 + width) / 25
        small = [t for t, size in zip(by_size, sizes, strict=True) if is_broadcastable(table, size)]

        def rows_of(terms: Sequence[Term], hint: str) -> DataFrame:
            chosen = ", ".join(str(term_id(term)) for term in terms)
            return table.where(f"term IN ({chosen})").drop("term").hint(hint)

        shared = dict.fromkeys(small, rows_of(small, "broadcast")) if small else {}
        return shared | {term: rows_of([term], "merge") for term in by_size[len(small) :]}

    def _table_sums(self, design: Design, scatters: Sequence[Expr]) -> tuple[DataFrame, Known]:
        """Each margin's ``key`` and ``term``, with the columns of every Z'v in ``scatters``."""
        values = [scatter.args[0] for scatter in scatters]
        cells, known = self._look_up(values)
        only = {scatter.detail.only for scatter in scatters} - {None}
        terms = list(only) or design.terms
        margins = ", ".join(f"{term_id(term)}L, {_margin_key(term)}" for term in terms)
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
        checkpoints = {node.detail.margins: None for node in find(exprs, "stored", "scatter")}
        tables = [self._narrow(checkpoint.df) for checkpoint in checkpoints]
        known: Known = {}
        if scatters or not tables:
            sums, names = self._table_sums(design, scatters)
            tables.append(sums)
            known = {s: [f"coalesce({name}, 0D)" for name in own] for s, own in names.items()}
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
        columns = [
            f"{sql} AS {name}"
            for expr, own in names.items()
            for sql, name in zip(to_sql(expr, known), own, strict=True)
        ]
        return df.selectExpr(*carried, *columns), names

    def _narrow(self, df: DataFrame) -> DataFrame:
        return df.coalesce(1) if self._tasks == 1 else df

    def _hash_columns(self) -> list[str]:
        return [f"hash_{factor}" for factor in range(len(self._labels))]


def _by_lead(cells: DataFrame, survey: Survey, tasks: int) -> DataFrame:
    """Sorted by the largest factor, most look-ups and sums stay within the processor's cache."""
    lead = F.col(f"hash_{survey.lead}")
    oversized = survey.lead_levels_above(survey.cells / tasks / LEVELS_IN_TASK)
    home = F.when(lead.isin(*oversized), F.col("key")).otherwise(lead) if oversized else lead
    return cells.repartition(tasks, home).sortWithinPartitions(lead)


def _margin_key(term: Term) -> str:
    return f"xxhash64({term_id(term)}L{''.join(f', hash_{factor}' for factor in term)})"


def _summand(total: Expr) -> Expr:
    return total.args[0] if total.op == "term_sums" else total


def _add_up(df: DataFrame, known: Known, totals: Sequence[Expr]) -> dict[Expr, Floats]:
    summands = list(map(_summand, totals))
    sums = [f"sum({sql})" for summand in summands for sql in to_sql(summand, known)]
    if any(total.op == "term_sums" for total in totals):
        rows = df.groupBy("term").agg(*map(F.expr, sums)).collect()
    else:
        rows = df.selectExpr("0", *sums).collect()
    terms, values = [row[0] for row in rows], np.array([row[1:] for row in rows], dtype=float)
    ends = np.cumsum([summand.width for summand in summands])
    return {
        total: own[list(map(terms.index, total.detail))].ravel()
        if total.op == "term_sums"
        else own.sum(axis=0)
        for total, own in zip(totals, np.hsplit(values, ends[:-1]), strict=True)
    }
