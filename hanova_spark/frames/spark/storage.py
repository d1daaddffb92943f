"""Keeping DataFrames on the executors, and freeing them."""

from __future__ import annotations

import functools
import re
import threading
import uuid
import weakref
from queue import SimpleQueue

from pyspark import StorageLevel
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hanova_spark.core.errors import HanovaError
from hanova_spark.frames.scope import free_afterwards, quietly
from hanova_spark.frames.spark.session import (
    NO_CACHE,
    can_cache,
    collect_arrow,
    create_frame,
    is_connect,
    is_local,
    require_checkpoints,
)

MOST_COLLECTED_VALUES = 20_000_000


def cache(df: DataFrame) -> DataFrame:
    """Keep the rows until the work in hand ends. Spark recomputes any that an executor loses."""
    if not can_cache(df.sparkSession):
        return collected(df)
    # Spark keys its cache by plan. The tag stops us freeing the twin of a fit that runs alongside.
    tagged = df.withColumn("cache_tag", F.lit(uuid.uuid4().int >> 97))
    tagged = tagged.persist(StorageLevel.MEMORY_AND_DISK)
    free_afterwards(tagged.unpersist)
    return tagged.drop("cache_tag")


def collected(df: DataFrame) -> DataFrame:
    """The rows, read once and held in this process, for a Spark that may not keep them.

    To read them again for each use would be wrong: a sample, or a growing table, gives other rows.
    """
    if re.search('"type":"(udt|map)"', df.schema.json()):  # pyspark cannot always send them back
        raise HanovaError(
            f"{NO_CACHE}, so this process must hold the rows, and it cannot hold a column of "
            "vectors or maps. Add that column afterwards, or use a cluster that allows caching."
        )
    most = MOST_COLLECTED_VALUES // len(df.columns)
    table = collect_arrow(df.limit(most + 1))
    if len(table) > most:
        raise HanovaError(
            f"{NO_CACHE}, so this process must hold the cells, or the rows for cross-validation "
            f"and for encoding out of fold. There are more than the {most:,} that it takes. "
            "Use a cluster that allows caching, or give fewer factors or rows."
        )
    return create_frame(df.sparkSession, table, df.schema)


def without_plan(df: DataFrame) -> DataFrame:
    """The same rows and lineage, behind a plan of one node.

    Spark goes over a cached DataFrame's whole plan for every query on it. If the user's plan is
    large, or holds its rows as one made from pandas does, that costs more than a pass.
    """
    spark = df.sparkSession
    if is_connect(spark):
        return df
    rows = df._jdf.queryExecution().toRdd()
    schema = df._jdf.schema()
    return DataFrame(spark._jsparkSession.internalCreateDataFrame(rows, schema, False), spark)


class Checkpoint:
    """Rows cut loose from their plan, which are freed when this object is dropped.

    Rows of many megabytes belong ``on_disk``: Spark checks the heap only every 16 rows, and
    overruns it.
    """

    def __init__(
        self, df: DataFrame, eager: bool = True, copies: int = 1, on_disk: bool = False
    ) -> None:
        spark = df.sparkSession
        require_checkpoints(spark)
        copies = 1 if is_local(spark) else copies
        has_level = (copies > 1 or on_disk) and not spark.version.startswith("3.")
        level = [StorageLevel(True, not on_disk, False, False, copies)] if has_level else []
        self.df = _checkpointed(df, eager, *level)
        # The collector can run in the middle of a call to the JVM, where a second call would
        # garble both. So another thread does the freeing.
        self._finalizer = weakref.finalize(self, _dropped().put, self.df)
        self._finalizer.atexit = False

    def leave_to_spark(self) -> None:
        """Once a user's DataFrame depends on the rows, only Spark can tell when they are unused."""
        self._finalizer.detach()


def _checkpointed(df: DataFrame, eager: bool, *level: StorageLevel) -> DataFrame:
    """Connect's client cannot ask to checkpoint a plan over 50 steps deep. A view is one step."""
    try:
        return df.localCheckpoint(eager, *level)
    except Exception as error:
        if type(error).__name__ != "DecodeError":  # protobuf's, which only Connect needs
            raise
    spark, name = df.sparkSession, f"hanova_{uuid.uuid4().hex}"
    df.createTempView(name)
    try:
        return spark.table(name).localCheckpoint(eager, *level)
    finally:
        quietly(functools.partial(spark.catalog.dropTempView, name))


def passing_checkpoint(
    df: DataFrame, eager: bool = True, on_disk: bool = False, copies: int = 1
) -> Checkpoint:
    """A checkpoint that ends with the work in hand at the latest, even if a traceback holds it."""
    checkpoint = Checkpoint(df, eager, copies, on_disk)
    free_afterwards(functools.partial(_free_now, checkpoint._finalizer))
    return checkpoint


@functools.cache
def _dropped() -> SimpleQueue[DataFrame]:
    queue: SimpleQueue[DataFrame] = SimpleQueue()

    def free_each() -> None:
        while True:
            quietly(functools.partial(_free, queue.get()))

    threading.Thread(target=free_each, name="hanova-cleanup", daemon=True).start()
    return queue


def _free_now(finalizer: weakref.finalize) -> None:
    if pending := finalizer.detach():
        _, _, (df,), _ = pending
        _free(df)


def _free(checkpointed: DataFrame) -> None:
    # unpersist() does not reach a checkpoint. Connect frees one when its DataFrame is dropped.
    if not is_connect(checkpointed.sparkSession):
        rdd = checkpointed._jdf.queryExecution().logical().rdd()
        # Asking the RDD itself would log a warning at every iteration.
        rdd.context().unpersistRDD(rdd.id(), False)
