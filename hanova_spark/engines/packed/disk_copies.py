"""Copies of blocks on the executor's own disk, where its Python workers read them directly.

Handing a block from the JVM to Python takes longer than the pass over it, so each part is handed
over once. Spark's cache stays the source of truth: a pass that misses a copy is run again from it.
"""

from __future__ import annotations

import os
import pickle
import shutil
import tempfile
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hanova_spark.engines.packed.packing import Block

MISSED = "not on this executor's disk"


@dataclass(frozen=True)
class DiskCopies:
    name: str  # of the fit
    take: Sequence[str] = ()  # parts to read from the copies
    put: Sequence[str] = ()  # parts that come from Spark, and are copied

    def fill(self, block: Block) -> bool:
        """Complete the block. Returns whether the disk had all that it should."""
        folder = self._folder() / str(block["number"])
        try:
            for part in self.put:
                folder.mkdir(parents=True, exist_ok=True)
                draft = folder / uuid.uuid4().hex
                draft.write_bytes(pickle.dumps(block[part], pickle.HIGHEST_PROTOCOL))
                draft.replace(folder / part)
        except OSError:
            self.clear()  # the disk is full, and Spark needs it more
        try:
            for part in self.take:
                with (folder / part).open("rb") as file:
                    block[part] = pickle.load(file)
        except FileNotFoundError:
            return False
        return True

    def clear(self) -> None:
        shutil.rmtree(self._folder(), ignore_errors=True)

    def _folder(self) -> Path:
        # Spark deletes its local folders when the executor ends, so no copy can outlive that.
        root = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or tempfile.gettempdir()
        return Path(root, f"hanova-{self.name}")
