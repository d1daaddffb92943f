"""A frame on Spark."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hanova_spark.core.expr import Expr, Operand, as_expr
from hanova_spark.core.protocol import Lookup
from hanova_spark.core.table import Table, input_columns
from hanova_spark.core.terms import source_column
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.spark.compile import to_sql, with_shared
from hanova_spark.frames.spark.conversion import as_labels, as_numbers
from hanova_spark.frames.spark.neighbours import window, with_neighbours
from hanova_spark.frames.spark.pooling import (
    is_groupable,
    is_large_columnar_scan,
    pooled_by_value,
    starts_distinct,
)
from hanova_spark.frames.spark.session import (
    can_cache,
    collect_arrow,
    create_frame,
    driver_bytes,
    job_description,
    setting,
    task_bytes,
)
from hanova_spark.frames.spark.storage import Checkpoint, cache, collected, without_plan

# A broadcast row takes a few hundred bytes of the driver while it is built, and a plan has many.
DRIVER_BYTES_PER_BROADCAST_ROW = 5_000
TASK_BYTES_PER_HASHED_ROW = 1_000  # about 150 are used, and the rest is room to spare


@dataclass(frozen=True)
class SparkFrame:
    """Missing numbers are null. ``sources`` keeps alive the checkpoints that the rows come from."""

    df: DataFrame
    sources: tuple[Checkpoint, ...] = ()

    @classmethod
    def from_local(cls, spark: SparkSession, frame: LocalFrame) -> SparkFrame:
        return cls(create_frame(spark, frame.to_arrow()))

    def to_local(self) -> LocalFrame:
        return LocalFrame.from_arrow(self.to_arrow())

    def to_arrow(self) -> pa.Table:
        return collect_arrow(self.df)

    def hand_over(self) -> DataFrame:
        """The rows as a DataFrame that stays valid for as long as its user holds it."""
        for source in self.sources:
            source.leave_to_spark()
        return self.df

    @property
    def columns(self) -> list[str]:
        return self.df.columns

    def select(self, *names: str) -> SparkFrame:
        return self._derive(self.df.selectExpr(*names))

    def assign(self, **columns: Operand) -> SparkFrame:
        unchanged = [name for name in self.columns if name not in columns]
        df, values = _compiled(self.df, columns)
        added = [f"{sql} AS {name}" for name, sql in values.items()]
        return self._derive(df.selectExpr(*unchanged, *added))

    def with_labels(self, **sources: str) -> SparkFrame:
        schema = self.df.schema
        added = {alias: as_labels(s, schema[s].dataType) for alias, s in sources.items()}
        return self._derive(self.df.withColumns(added)) if added else self

    def with_numbers(self, **sources: str) -> SparkFrame:
        schema = self.df.schema
        added = {alias: as_numbers(s, schema[s].dataType) for alias, s in sources.items()}
        return self._derive(self.df.withColumns(added)) if added else self

    def cheapest(self, label: str) -> str:
        """The column of whole numbers that a label was made from, or else the label's own.

        Making labels of those costs by the level in Python, and by the row in Spark.
        """
        source = source_column(label)
        is_whole = source in self.columns and isinstance(
            self.df.schema[source].dataType, T.IntegralType
        )
        return source if is_whole else label

    def is_nested(self, name: str) -> bool:
        kind = self.df.schema[name].dataType
        return isinstance(kind, T.ArrayType | T.MapType | T.StructType | T.UserDefinedType)

    def is_duration(self, name: str) -> bool:
        kind = self.df.schema[name].dataType
        return isinstance(kind, T.DayTimeIntervalType | T.YearMonthIntervalType)

    def where(self, condition: Expr) -> SparkFrame:
        return self._derive(self.df.where(f"{_sql(condition)} > 0"))

    def join(
        self, other: SparkFrame, on: Sequence[str], rows: float | None = None, only: Operand = 1.0
    ) -> SparkFrame:
        # Joining on one long is several times faster than on text. The labels' hashes stay in the
        # frame, so that a chain of joins hashes each label once.
        hashes = {f"{name}_hash": f"xxhash64({name})" for name in on}
        fresh = [f"{sql} AS {name}" for name, sql in hashes.items() if name not in self.columns]
        left = self.df.selectExpr("*", *fresh) if fresh else self.df
        added = [name for name in other.columns if name not in on and not name.endswith("_hash")]
        (key, guard), (their_key, their_guard) = _keys(hashes), _keys(hashes.values())
        right = other.df.selectExpr(f"{their_key} join_key", f"{their_guard} join_guard", *added)
        strategy = None if rows is None else _join_strategy(self.df, rows)
        # A large table may hold two keys that collide. Spark would take a plain = into the key.
        guarded = "" if strategy == "broadcast" else f" AND ({guard} ^ join_guard) = 0"
        right = right.hint(strategy) if strategy else right
        if strategy == "broadcast":
            key = f"if({_sql(only)} > 0, {key}, NULL)"
        else:  # null keys would all be shuffled to one task
            guarded += f" AND {_sql(only)} > 0"
        joined = left.join(right, F.expr(f"{key} = join_key{guarded}"), "left")
        return self._derive(joined.drop("join_key", "join_guard"), other)

    def add_matches(self, starts: Mapping[str, float], lookups: Sequence[Lookup]) -> SparkFrame:
        # The sums travel as one array, since Spark plans hundreds of columns very slowly.
        first = ", ".join(map(_sql, starts.values()))
        frame = self._derive(self.df.selectExpr("*", f"array({first}) AS running"))
        for table, on, rows, found, times in lookups:
            total = f"zip_with(running, matched, (a, b) -> a + {_sql(times)} * b)"
            added = f"if(matched IS NULL, running, {total}) AS running"
            packed = table.df.selectExpr(*on, f"array({', '.join(starts)}) matched", f"1D {found}")
            frame = frame.join(table._derive(packed), on, rows)
            frame = frame.select(
                *(c for c in frame.columns if c not in ("running", "matched")), added
            )
        sums = [f"running[{i}] AS {name}" for i, name in enumerate(starts)]
        return frame.select(*(name for name in frame.columns if name != "running"), *sums)

    def join_neighbours(
        self,
        other: SparkFrame,
        on: Sequence[str],
        at: str,
        rows: float | None = None,
        longest: float | None = None,
    ) -> SparkFrame:
        def strategy(step: int) -> str:
            return _join_strategy(self.df, math.inf if rows is None else rows / (1 if on else step))

        found = with_neighbours(self.df, other.df, on, at, longest or rows or 1, strategy)
        return self._derive(found, other)

    def running_sums(self, keys: Sequence[str], order: str, **values: Expr) -> SparkFrame:
        over = f"OVER ({window(keys, [order])} ROWS UNBOUNDED PRECEDING)"
        sums = [f"sum({_sql(value)}) {over} {name}" for name, value in values.items()]
        return self._derive(self.df.selectExpr("*", *sums))

    def sum_by(self, keys: Sequence[str], **values: Operand) -> SparkFrame:
        df, summands = _compiled(self.df, values)
        sums = [F.expr(f"coalesce(sum({sql}), 0D) AS {name}") for name, sql in summands.items()]
        return self._derive(df.groupBy(*keys).agg(*sums))

    def pool(self, keys: Sequence[str], sums: Sequence[str] = ()) -> SparkFrame:
        """Spark's stable variance takes no weights, so rows of equal weight are pooled first.

        That step combines on the map side. The next centres what is left on each group's mean.
        """
        added = [f"sum({name}) AS {name}" for name in ("rows", *sums)]
        same_weight = self.df.groupBy(*keys, F.col("n").alias("w")).agg(
            *map(F.expr, ["sum(n) AS n", "avg(y) AS y", "sum(ss) + sum(n) * var_pop(y) AS ss"]),
            *map(F.expr, added),
        )
        over = f"OVER (PARTITION BY {', '.join(keys)})"
        mean = f"if(count(1) {over} = 1, y, sum(n * y) {over} / sum(n) {over}) AS mean"
        pooled = ["sum(n) AS n", "first(mean) AS y", "sum(ss + n * pow(y - mean, 2)) AS ss", *added]
        cells = same_weight.selectExpr("*", mean).groupBy(*keys).agg(*map(F.expr, pooled))
        return self._derive(cells.selectExpr(*keys, "n", "y", "rows", "ss", *sums))

    def can_pool_raw(self, keys: Sequence[str]) -> bool:
        return all(is_groupable(self.df.schema[name].dataType) for name in keys)

    def is_file_of_cells(self, keys: Sequence[str]) -> bool:
        return is_large_columnar_scan(self.df) and starts_distinct(self.df, keys)

    def pool_raw(
        self, keys: Sequence[str], sums: Sequence[str], tallies: Sequence[str], weighted: bool
    ) -> SparkFrame:
        pooled = pooled_by_value(self.df, keys, sums, tallies, weighted)
        return self._derive(cache(without_plan(pooled)))

    def numbered(self, name: str, keys: Sequence[str], order: Sequence[str]) -> SparkFrame:
        number = f"bigint(row_number() OVER ({window(keys, order)})) {name}"
        return self._derive(self.df.selectExpr("*", number))

    def union(self, *others: SparkFrame) -> SparkFrame:
        df = self.df
        for other in others:
            df = df.unionByName(other.df, allowMissingColumns=True)
        return self._derive(df, *others)

    def cross(self, other: SparkFrame) -> SparkFrame:
        return self._derive(self.df.crossJoin(other.df), other)

    def sorted(self, *order: str) -> SparkFrame:
        return self._derive(self.df.orderBy(*order))

    def limit(self, rows: int) -> SparkFrame:
        return self._derive(self.df.limit(rows))

    def cached(self) -> SparkFrame:
        return self._derive(cache(self.df))

    def materialised(self) -> SparkFrame:
        if not can_cache(self.df.sparkSession):
            return SparkFrame(collected(self.df))
        checkpoint = Checkpoint(self.df, copies=2)
        return SparkFrame(checkpoint.df, (checkpoint,))

    def describing(self, text: str) -> AbstractContextManager[None]:
        return job_description(self.df.sparkSession, text)

    def fetch(self, other: Any) -> SparkFrame:
        if isinstance(other, SparkFrame):
            return other
        return SparkFrame.from_local(self.df.sparkSession, other)

    def totals(self, **values: Operand) -> dict[str, float]:
        return {
            name: float(total) for name, total in self.sum_by([], **values).records()[0].items()
        }

    def records(self) -> list[dict[str, Any]]:
        return [row.asDict() for row in self.df.collect()]

    def _derive(self, df: DataFrame, *others: SparkFrame) -> SparkFrame:
        sources = [source for frame in (self, *others) for source in frame.sources]
        return SparkFrame(df, tuple(dict.fromkeys(sources)))


def spark_table(df: DataFrame) -> Table:
    return Table(tuple(df.columns), SparkFrame(df.toDF(*input_columns(len(df.columns)))))


def to_dataframe(table: Table) -> DataFrame:
    assert isinstance(table.frame, SparkFrame)
    return table.frame.hand_over().drop(*table.order).toDF(*table.names)


def is_broadcastable(df: DataFrame, rows: float) -> bool:
    """Whether the driver has room to broadcast this many rows, and the user allows it."""
    spark = df.sparkSession
    allowed = setting(spark, "spark.sql.autoBroadcastJoinThreshold") != "-1"
    return allowed and rows * DRIVER_BYTES_PER_BROADCAST_ROW <= driver_bytes(spark)


def _join_strategy(df: DataFrame, rows: float) -> str:
    if is_broadcastable(df, rows):
        return "broadcast"
    # A hash join spares two sorts, but cannot spill.
    tasks = setting(df.sparkSession, "spark.sql.shuffle.partitions") or ""
    rows_per_task = rows / int(tasks) if tasks.isdecimal() else rows
    fits = rows_per_task * TASK_BYTES_PER_HASHED_ROW <= task_bytes(df.sparkSession)
    return "shuffle_hash" if fits else "merge"


def _keys(hashes: Iterable[str]) -> tuple[str, str]:
    listed = ", ".join(hashes)
    return f"xxhash64({listed})", f"xxhash64(1L, {listed})"


def _compiled(df: DataFrame, values: Mapping[str, Operand]) -> tuple[DataFrame, dict[str, str]]:
    exprs = {name: as_expr(value) for name, value in values.items()}
    df, known = with_shared(df, [*exprs.values()], {})
    return df, {name: to_sql(expr, known)[0] for name, expr in exprs.items()}


def _sql(value: Operand) -> str:
    return to_sql(as_expr(value))[0]
