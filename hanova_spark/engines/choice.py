"""Choosing an engine, and putting the rows on it."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.protocol import Engine, Frame, Plan
from hanova_spark.engines.memory import MemoryEngine
from hanova_spark.engines.packed.engine import PackedEngine
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.scope import free_afterwards

if TYPE_CHECKING:
    from hanova_spark.engines.sizing import SizeEstimate

log = logging.getLogger(__name__)

MOST_CELLS_IN_MEMORY = 1_000_000  # beyond this, packing on the executors beats collecting
BYTES_PER_CELL_AND_COLUMN = 100  # while cells are collected, in the JVM and in Python


def open_engine(rows: Frame, count: int, plan: Plan, wanted: str) -> tuple[str, Engine]:
    """The engine's name, and the engine with ``count`` rows reduced to cells on it."""
    if isinstance(rows, LocalFrame):
        if wanted not in ("auto", "memory"):
            raise HanovaError(f"The {wanted} engine needs a Spark DataFrame as its input.")
        log.info("Engine: memory, because the rows are in this process")
        return "memory", MemoryEngine(rows, plan)

    # Imported here, so that a fit in this process does not pay for importing pyspark.
    from hanova_spark.engines.blocks.engine import BlocksEngine
    from hanova_spark.engines.sizing import SizeEstimate
    from hanova_spark.engines.sql.engine import SqlEngine
    from hanova_spark.frames.spark.frame import SparkFrame
    from hanova_spark.frames.spark.session import NO_CACHE, can_cache, require_checkpoints

    assert isinstance(rows, SparkFrame)
    size = SizeEstimate(rows, count, plan)
    name, reason = wanted, "it was asked for"
    if name == "auto":
        name, reason = choose(size, plan)
    if name == "sql" and (plan.orders or plan.multipliers):
        raise HanovaError(
            f"The sql engine cannot fit {'--ordered' if plan.orders else '--slopes'}, and it was "
            f"chosen because {reason}. Give --engine blocks"
            f"{', with more memory for the driver' if wanted == 'auto' else ''}."
        )
    log.info("Engine: %s, because %s", name, reason)
    if name != "memory":
        if not can_cache(rows.df.sparkSession):
            raise HanovaError(
                f"{NO_CACHE}, and the {name} engine needs it. That engine was chosen because "
                f"{reason}. Use a cluster that allows caching or, if this process has room for "
                "the cells, --engine memory."
            )
        require_checkpoints(rows.df.sparkSession)
    if name == "sql":
        return name, SqlEngine(rows, plan, size)
    if name == "blocks":
        return name, BlocksEngine(rows, plan, size)
    cells = rows.pool(plan.labels, plan.sums)
    return name, MemoryEngine(cells.to_local(), plan)


def replanned(engine: Engine, count: int, plan: Plan) -> Engine:
    """An engine that can follow a new plan. Packed cells are packed again to index new designs."""
    if not isinstance(engine, PackedEngine) or engine.packing.designs == plan.designs:
        return engine
    cells = engine.cell_table()
    if isinstance(cells, LocalFrame):
        return MemoryEngine(cells, plan)

    from hanova_spark.engines.blocks.engine import BlocksEngine
    from hanova_spark.engines.sizing import SizeEstimate
    from hanova_spark.frames.spark.frame import SparkFrame

    assert isinstance(cells, SparkFrame)
    free_afterwards(lambda: cells)  # lost blocks are rebuilt from these, so they must stay
    return BlocksEngine(cells, plan, SizeEstimate(cells, count, plan))


def choose(size: SizeEstimate, plan: Plan) -> tuple[str, str]:
    from hanova_spark.engines.sizing import coefficient_room
    from hanova_spark.frames.spark.session import driver_bytes, python_share

    spark = size.rows.df.sparkSession
    driver = f"a driver of {driver_bytes(spark) / 2**30:.3g} GB"
    room = coefficient_room(spark, plan)
    columns = len(plan.labels) + len(plan.terms) / 4 + plan.width
    cell_room = (
        driver_bytes(spark) * python_share(spark) / 2 / (BYTES_PER_CELL_AND_COLUMN * columns)
    )
    cell_room = min(cell_room, MOST_CELLS_IN_MEMORY)
    if size.count <= min(cell_room, room / len(plan.terms)):
        return "memory", f"at most {size.count:,} cells fit {driver}"
    cells = f"about {size.cells:,.0f} cells"
    if size.cells <= cell_room and size.margins <= room:
        return "memory", f"{cells} and their coefficients fit {driver}"
    if size.blocks_fit(room):
        return "blocks", f"{cells} are better left on the executors, with {driver}"
    return "sql", f"the coefficients that blocks would leave there exceed {driver}"
