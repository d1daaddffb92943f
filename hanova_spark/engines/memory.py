"""The memory engine: blocks of cells in this process, where a margin sum is a sparse product."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import numpy as np

from hanova_spark.core.plan import Plan
from hanova_spark.engines.packed.engine import PackedEngine, Reads, Reduced
from hanova_spark.engines.packed.packing import Block, Packing, block_count, split_above
from hanova_spark.engines.packed.passes import Output, reduce_by_position
from hanova_spark.frames.local.codes import codes_of
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.local.hashing import hash_text


class MemoryEngine(PackedEngine):
    def __init__(self, rows: LocalFrame, plan: Plan) -> None:
        packing = _packing(rows, plan)
        self._blocks = [
            packing.pack(piece.pool(packing.labels, packing.sums)) | {"number": number}
            for number, piece in packing.cut(rows)
        ]
        super().__init__(packing, driver_margins=math.inf)

    def _reduce(
        self,
        task: Callable[[Block], Output],
        reads: Reads,
        hows: Sequence[str],
        keeps: Sequence[str] = (),
    ) -> Reduced:
        outputs = {block["number"]: task(block) for block in self._blocks}
        notes = {number: output.note for number, output in outputs.items()}
        return Reduced(*reduce_by_position(list(outputs.values()), hows), notes)

    def _frame(
        self, task: Callable[[Block], LocalFrame], reads: Reads, columns: Sequence[str]
    ) -> LocalFrame:
        return LocalFrame.union(*map(task, self._blocks))


def _packing(rows: LocalFrame, plan: Plan) -> Packing:
    factors = [rows.data[name] for name in plan.labels]
    levels = [len(labels.dictionary) for labels in factors]
    lead = int(np.argmax(levels))
    blocks = block_count(min(rows.length, math.prod(levels)), plan.designs, plan.width)
    sizes = np.bincount(codes_of(factors[lead]), minlength=levels[lead])
    oversized = factors[lead].dictionary.filter(sizes > split_above(rows.length, blocks))
    return Packing(
        len(factors), plan.designs, plan.sums, lead, blocks, tuple(hash_text(oversized).tolist())
    )
