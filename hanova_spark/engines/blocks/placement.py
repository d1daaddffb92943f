"""Where the blocks are, and how a task gets the parts of them that it reads.

At first they are only on the executors' disks, and a cached table of their numbers brings each
task to the right executor. A task can still miss its block: Spark may run it elsewhere, or the
executor may be lost. Then the blocks are packed again into Spark's cache, which fills the disks
anew. After a few misses, everything goes through Spark.
"""

from __future__ import annotations

import logging
import uuid
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial

from pyspark.sql import DataFrame

from hanova_spark.engines.blocks import executors
from hanova_spark.engines.blocks.disk_copies import DiskCopies
from hanova_spark.engines.packed.packing import Packing
from hanova_spark.frames.scope import free_afterwards
from hanova_spark.frames.spark.session import job_description
from hanova_spark.frames.spark.storage import Checkpoint, cache, without_plan

log = logging.getLogger(__name__)

MAX_MISSES = 4
NUMBERS = "number int"


class Placement:
    def __init__(self, pieces: DataFrame, packing: Packing, tasks: int) -> None:
        self.tasks, self._packing = tasks, packing
        self._pieces = without_plan(self._by_block(pieces))  # its shuffle is made only once
        self._copies = DiskCopies(uuid.uuid4().hex)
        self._misses_left = MAX_MISSES
        self._cached: DataFrame | None = None
        self.on_disk = set(packing.parts)
        to_disk = partial(executors.pack_to_disk, packing, replace(self._copies, put=packing.parts))
        self._numbers = self._home(self._pieces.mapInArrow(to_disk, NUMBERS))

    @property
    def uses_disks(self) -> bool:
        return self._misses_left > 0

    def missed(self) -> None:
        log.debug("A task missed its blocks on the executor's disk")
        self._misses_left -= 1
        self.on_disk.clear()
        self.use_cache()

    def use_cache(self) -> None:
        if self._cached is None:
            parts = ", ".join([NUMBERS, *(f"{part} binary" for part in self._packing.parts)])
            packed = self._pieces.mapInArrow(partial(executors.pack_blocks, self._packing), parts)
            # Kept values are joined to their blocks in place, once Spark knows their layout.
            self._cached = cache(self._by_block(packed))
            self._numbers = self._home(self._cached.select("number"))
            self.on_disk.clear()

    def read(
        self,
        parts: Sequence[str],
        kept: Mapping[str, Checkpoint | None],
        keeps: Sequence[str],
        in_use: Collection[str],
    ) -> tuple[DataFrame, DiskCopies]:
        """A row for each block with what the disks lack, and what a task does with the disk."""
        take = [name for name in (*parts, *kept) if name in self.on_disk]
        parts = [name for name in parts if name not in take]
        kept = {name: checkpoint for name, checkpoint in kept.items() if name not in take}
        put = [*parts, *kept, *keeps] if self.uses_disks else []
        copies = replace(self._copies, take=take, put=put, in_use=in_use)
        if not (parts or kept):
            return self._numbers, copies
        assert self._cached is not None
        blocks = self._cached.selectExpr("number", *parts)
        for checkpoint in dict.fromkeys(kept.values()):
            assert checkpoint is not None
            names = [name for name, own in kept.items() if own is checkpoint]
            values = checkpoint.df.where("number IS NOT NULL").selectExpr("number", *names)
            blocks = blocks.join(self._by_block(values).hint("merge"), "number")
        return blocks, copies

    def _home(self, numbers: DataFrame) -> DataFrame:
        cached = without_plan(cache(numbers))
        cached.collect()
        free_afterwards(partial(_clear, self._copies, cached))
        return cached

    def _by_block(self, df: DataFrame) -> DataFrame:
        return df.repartition(self.tasks, "number").sortWithinPartitions("number")


def _clear(copies: DiskCopies, numbers: DataFrame) -> None:
    with job_description(numbers.sparkSession, "hanova: delete the blocks"):
        numbers.mapInArrow(partial(executors.clear_copies, copies), NUMBERS).collect()
