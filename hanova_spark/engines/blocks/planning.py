"""How many blocks and tasks a table gets, and which coefficients the driver holds."""

from __future__ import annotations

import math

import numpy as np
from pyspark.sql import SparkSession

from hanova_spark.core.protocol import EXACT_COLUMNS, Plan
from hanova_spark.engines.packed.packing import Packing, block_count, split_above
from hanova_spark.engines.sizing import SizeEstimate, coefficient_room
from hanova_spark.frames.spark.session import collect_arrow, cores, task_bytes

ONE_TASK_CELLS = 100_000  # below this, a second task costs more than it saves
TASK_BLOCKS = 32
BLOCKS_IN_HEAP = 100
COPIES_IN_HEAP = 8
MOST_SENT = 100_000  # numbers in a vector; beyond this, blocks are quicker to keep their own


def driver_margins(spark: SparkSession, plan: Plan) -> float:
    return max(EXACT_COLUMNS, min(coefficient_room(spark, plan), MOST_SENT / plan.width))


def plan_blocks(spark: SparkSession, plan: Plan, size: SizeEstimate) -> tuple[Packing, int]:
    """The packing, and the number of tasks."""
    # A block is one row to the JVM, which copies it several times and cannot spill a part of it.
    kept = size.margins * 40 * plan.width
    room = size.cells * (30 + 8 * len(plan.terms)) + kept
    by_size = math.ceil(room / max(task_bytes(spark) / BLOCKS_IN_HEAP, 4 * 2**20))
    blocks, tasks = max(block_count(size.cells, plan.designs, plan.width), by_size), 1
    if blocks > 1 or size.cells > ONE_TASK_CELLS:
        slots = min(cores(spark), math.ceil(size.cells / ONE_TASK_CELLS * 2))
        # To make a second copy of what a task keeps, Spark reads all of it into the heap.
        needed = max(blocks / TASK_BLOCKS, kept / (task_bytes(spark) / COPIES_IN_HEAP))
        tasks = slots * math.ceil(needed / slots)
        blocks = tasks * max(2, math.ceil(blocks / tasks))
    split = size.lead_levels_above(split_above(size.cells, blocks))
    return Packing.of(plan, size.lead, blocks, split), tasks


def block_numbers(spark: SparkSession, blocks: int, tasks: int) -> list[int]:
    """Numbers for the blocks that Spark's hash partitioning deals out evenly over the tasks."""
    if tasks == 1:
        return list(range(blocks))
    candidates = spark.range(0, 4 * blocks + 40 * tasks, 1, 1)
    homes = collect_arrow(candidates.selectExpr(f"pmod(hash(int(id)), {tasks})"))[0].to_numpy()
    order = np.argsort(homes, kind="stable")
    firsts = np.searchsorted(homes[order], np.arange(tasks))
    return order[firsts[:, None] + np.arange(blocks // tasks)].ravel().tolist()
