"""The blocks engine: cells packed once on the executors, and margins reduced by a Spark groupBy.

The packed cells are cached with their lineage, so Spark rebuilds any block that an executor loses.
"""

from __future__ import annotations

import math
import pickle
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from hanova_spark.core.expr import Expr
from hanova_spark.core.plan import EXACT_COLUMNS, Plan
from hanova_spark.core.protocol import Frame
from hanova_spark.engines.packed import executors
from hanova_spark.engines.packed.disk_copies import MISSED, DiskCopies
from hanova_spark.engines.packed.engine import PackedEngine, Reads, Reduced
from hanova_spark.engines.packed.packing import Block, Packing, block_count, split_above
from hanova_spark.engines.packed.passes import Output
from hanova_spark.engines.sizing import SizeEstimate, coefficient_room
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.scope import free_afterwards, quietly
from hanova_spark.frames.spark.frame import SparkFrame
from hanova_spark.frames.spark.session import (
    collect_arrow,
    cores,
    is_connect,
    task_bytes,
    use_this_python,
)
from hanova_spark.frames.spark.storage import Checkpoint, cache, passing_checkpoint, without_plan

ONE_TASK_CELLS = 100_000  # below this, a second task costs more than it saves
TASK_BLOCKS = 22
BLOCKS_IN_HEAP = 100
MAX_MISSES = 4  # after which tasks evidently move about, and the copies are no longer used
PIECES = "number int, data binary"


class BlocksEngine(PackedEngine):
    def __init__(self, rows: SparkFrame, plan: Plan, size: SizeEstimate) -> None:
        self._spark = rows.df.sparkSession
        use_this_python(self._spark)
        packing, self._tasks = _packing(rows, plan, size)
        numbers = _block_numbers(self._spark, packing.blocks, self._tasks)

        columns = without_plan(rows.select(*packing.labels, *packing.numbers).df)
        pieces = columns.mapInArrow(partial(executors.deal_rows, packing, numbers), PIECES)
        parts = ", ".join(["number int", *(f"{part} binary" for part in packing.parts)])
        packed = self._by_block(pieces).mapInArrow(partial(executors.pack_blocks, packing), parts)
        room = max(EXACT_COLUMNS, coefficient_room(self._spark, plan, owned=True))
        # Kept values are joined to their blocks in place, once Spark knows how those are laid out.
        may_keep = not plan.rebalances and size.margins > room / 2
        self._blocks = cache(self._by_block(packed) if may_keep else packed)
        self._copies = DiskCopies(uuid.uuid4().hex)
        self._parts_read: Counter[str] = Counter()
        self._misses_left = 0
        super().__init__(packing, room if may_keep else math.inf)
        if self._tasks > 1:
            # Cached where their blocks are, these bring each task to the executor with its copies.
            self._numbers, self._misses_left = cache(self._blocks.select("number")), MAX_MISSES
            clearing = partial(executors.clear_copies, self._copies)
            free_afterwards(self._numbers.mapInArrow(clearing, "number int").collect)

    def export(self, vectors: Sequence[Expr]) -> dict[str, Frame]:
        tables = super().export(vectors)
        if (checkpoint := vectors[0].detail.remote) is not None:
            kept = checkpoint.df.where("number IS NOT NULL")
            tables["blocks"] = SparkFrame(kept.select("number", *(v.detail.name for v in vectors)))
        return tables

    def restore(self, tables: Mapping[str, Frame], like: Sequence[Expr]) -> list[Expr]:
        vectors = super().restore(tables, like)
        if "blocks" in tables:
            saved = SparkFrame(self._blocks).fetch(tables["blocks"]).df
            checkpoint = passing_checkpoint(saved.toDF("number", *(v.detail.name for v in vectors)))
            for vector in vectors:
                vector.detail.remote = checkpoint
        return vectors

    def _reduce(
        self,
        task: Callable[[Block], Output],
        reads: Reads,
        hows: Sequence[str],
        keeps: Sequence[str] = (),
    ) -> Reduced:
        while True:
            # A part is copied when it is read for the second time, since many are read only once.
            times = {part: self._parts_read[part] for part in reads.parts if self._misses_left}
            self._parts_read.update(reads.parts)
            take = [part for part, before in times.items() if before > 1]
            put = [part for part, before in times.items() if before == 1]
            copies = replace(self._copies, take=take, put=put)
            reduced = self._pass(task, copies, reads, hows, keeps)
            if MISSED not in reduced.notes.values():
                return reduced
            self._misses_left -= 1
            self._parts_read = Counter(self._parts_read.keys())

    def _pass(
        self,
        task: Callable[[Block], Output],
        copies: DiskCopies,
        reads: Reads,
        hows: Sequence[str],
        keeps: Sequence[str],
    ) -> Reduced:
        schema = from_arrow_schema(executors.output_schema(len(hows), keeps))
        from_spark = Reads([part for part in reads.parts if part not in copies.take], reads.stored)
        with self._sent(partial(executors.run_task, task, copies, hows, keeps)) as function:
            outputs = self._read(from_spark).mapInArrow(function, schema)
            kept = passing_checkpoint(outputs, eager=False, on_disk=True) if keeps else None
            partial_sums = (kept.df if kept else outputs).drop(*keeps)
            # Workers have combined their own sums, and the default 200 partitions would be slow.
            if self._tasks == 1:
                partial_sums = partial_sums.coalesce(1)
            else:
                partial_sums = partial_sums.repartition(min(self._tasks, 64), "number", "position")
            sums = [F.expr(f"{how}(sum_{j}) AS sum_{j}") for j, how in enumerate(hows)]
            by_margin = partial_sums.groupBy("number", "position")
            table = collect_arrow(by_margin.agg(F.first("note").alias("note"), *sums))

        margins = table.filter(pc.is_valid(table["position"]))
        notes = table.filter(pc.is_valid(table["number"])).sort_by("number")
        values = np.array([margins[f"sum_{j}"].to_numpy() for j in range(len(hows))])
        return Reduced(
            margins["position"].to_numpy(),
            values.reshape(len(hows), len(margins)).T,
            {
                number.as_py(): pickle.loads(note.as_buffer())
                for number, note in zip(notes["number"], notes["note"], strict=True)
            },
            kept,
        )

    def _frame(
        self, task: Callable[[Block], LocalFrame], reads: Reads, columns: Sequence[str]
    ) -> SparkFrame:
        with self._sent(partial(executors.make_pieces, task)) as function:
            pieces = Checkpoint(
                self._read(reads).mapInArrow(function, PIECES), copies=2, on_disk=True
            )
        types = dict.fromkeys(self.packing.labels, "string") | {"term": "long"}
        schema = ", ".join(f"{name} {types.get(name, 'double')}" for name in columns)
        return SparkFrame(pieces.df.mapInArrow(executors.unpack_pieces, schema), (pieces,))

    def _read(self, reads: Reads) -> DataFrame:
        tables = [self._blocks.selectExpr("number", *reads.parts)] if reads.parts else []
        for checkpoint in dict.fromkeys(stored.remote for stored in reads.stored):
            names = {stored.name for stored in reads.stored if stored.remote is checkpoint}
            kept = checkpoint.df.where("number IS NOT NULL")
            tables.append(kept.selectExpr("number", *sorted(names)))
        # Kept values lie where the copies are, so a pass that needs nothing else shuffles none.
        blocks, *others = tables or [self._numbers]
        for other in others:
            blocks = blocks.join(self._by_block(other).hint("merge"), "number")
        return blocks

    def _by_block(self, df: DataFrame) -> DataFrame:
        return df.repartition(self._tasks, "number").sortWithinPartitions("number")

    @contextmanager
    def _sent(self, function: Callable[[Any], Any]) -> Iterator[Callable[[Any], Any]]:
        """Send a function with its coefficients, and leave no copy of them behind."""
        if is_connect(self._spark):
            yield function
            return
        broadcast = self._spark.sparkContext.broadcast(function)
        try:
            yield lambda batches: broadcast.value(batches)
        finally:
            quietly(broadcast.destroy)


def _packing(rows: SparkFrame, plan: Plan, size: SizeEstimate) -> tuple[Packing, int]:
    spark, width = rows.df.sparkSession, plan.width
    # A block is one row to the JVM, which copies it several times and cannot spill a part of it.
    room = size.cells * (30 + 8 * len(plan.terms)) + size.margins * 40 * width
    by_size = math.ceil(room / max(task_bytes(spark) / BLOCKS_IN_HEAP, 4 * 2**20))
    blocks, tasks = max(block_count(size.cells, plan.designs, width), by_size), 1
    if blocks > 1 or size.cells > ONE_TASK_CELLS:
        slots = min(cores(spark), math.ceil(size.cells / ONE_TASK_CELLS * 2))
        tasks = slots * math.ceil(blocks / TASK_BLOCKS / slots)
        blocks = tasks * max(2, math.ceil(blocks / tasks))
    split = size.lead_levels_above(split_above(size.cells, blocks))
    return Packing(len(plan.labels), plan.designs, plan.sums, size.lead, blocks, split), tasks


def _block_numbers(spark: SparkSession, blocks: int, tasks: int) -> list[int]:
    """Numbers for the blocks that Spark's hash partitioning deals out evenly over the tasks."""
    if tasks == 1:
        return list(range(blocks))
    candidates = spark.range(0, 4 * blocks + 40 * tasks, 1, 1)
    homes = collect_arrow(candidates.selectExpr(f"pmod(hash(int(id)), {tasks})"))[0].to_numpy()
    return [
        int(n) for task in range(tasks) for n in np.flatnonzero(homes == task)[: blocks // tasks]
    ]
