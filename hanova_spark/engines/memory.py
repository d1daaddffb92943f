"""The memory engine: blocks of cells in this process, where a margin sum is a sparse product."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from hanova_spark.core.expr import Expr
from hanova_spark.core.protocol import Frame, Plan
from hanova_spark.engines.packed.driver import Reads, Reduced
from hanova_spark.engines.packed.engine import PackedEngine, as_table, from_table
from hanova_spark.engines.packed.packing import Block, Packing, block_count, split_above
from hanova_spark.engines.packed.passes import Output, reduce_by_position
from hanova_spark.frames.local.codes import codes_of
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.local.hashing import hash_text

Result = TypeVar("Result")

MOST_THREADS = 16  # beyond this they wait for memory, and each holds a block's temporaries


class MemoryEngine(PackedEngine):
    def __init__(self, rows: LocalFrame, plan: Plan) -> None:
        packing = _packing(rows, plan)
        homes = packing.homes(rows)
        self._blocks = _in_threads(
            lambda number: packing.pack(packing.piece(rows, homes[number])) | {"number": number},
            list(homes),
        )
        super().__init__(packing, driver_margins=math.inf)

    def export(self, vectors: Sequence[Expr]) -> dict[str, Frame]:
        if vectors[0].design is not None:
            return super().export(vectors)
        return {"cells": as_table([np.vstack(v.detail.remote[v.detail.name]) for v in vectors])}

    def restore(self, tables: Mapping[str, Frame], like: Sequence[Expr]) -> list[Expr]:
        vectors = super().restore(tables, like)
        if "cells" in tables:
            ends = np.cumsum([block["size"] for block in self._blocks])[:-1]
            for vector, values in zip(vectors, from_table(tables["cells"], like), strict=True):
                vector.detail.remote = {vector.detail.name: np.split(values, ends)}
        return vectors

    def _reduce(
        self,
        task: Callable[[Block], Output],
        reads: Reads,
        hows: Sequence[str],
        keeps: Sequence[str] = (),
    ) -> Reduced:
        outputs = _in_threads(task, self._with_kept(reads))
        notes = {b["number"]: output.note for b, output in zip(self._blocks, outputs, strict=True)}
        kept = {name: [output.kept[j] for output in outputs] for j, name in enumerate(keeps)}
        return Reduced(*reduce_by_position(outputs, hows), notes, kept)

    def _frame(
        self, task: Callable[[Block], LocalFrame], reads: Reads, columns: Sequence[str]
    ) -> LocalFrame:
        return LocalFrame.union(*_in_threads(task, self._with_kept(reads)))

    def _with_kept(self, reads: Reads) -> list[Block]:
        """Kept values stay with their handles, not in the blocks, and are freed with them."""
        return [
            block | {each.name: each.remote[each.name][i] for each in reads.stored}
            for i, block in enumerate(self._blocks)
        ]


def thread_count() -> int:
    """The cores that this process may use. joblib and batch systems set OMP_NUM_THREADS."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0]
    return max(1, min(cores or 1, int(limit) if limit.isdecimal() else MOST_THREADS))


def _in_threads(work: Callable[[Any], Result], items: Sequence[Any]) -> list[Result]:
    """Results come in order, so a sum is the same for any number of threads."""
    if (threads := min(thread_count(), len(items))) == 1:
        return list(map(work, items))
    with ThreadPoolExecutor(threads, "hanova") as pool:
        return list(pool.map(work, items))


def _packing(rows: LocalFrame, plan: Plan) -> Packing:
    factors = [rows.data[name] for name in plan.labels]
    levels = [len(labels.dictionary) for labels in factors]
    lead = max(plan.leads, key=levels.__getitem__)
    blocks = block_count(min(rows.length, math.prod(levels)), plan.designs, plan.width)
    sizes = np.bincount(codes_of(factors[lead]), minlength=levels[lead])
    is_oversized = sizes > split_above(rows.length, blocks)
    oversized = factors[lead].dictionary.take(np.flatnonzero(is_oversized))
    return Packing.of(plan, lead, blocks, hash_text(oversized).tolist())
