"""Blocks on the executor's own disk, where its Python workers read and write them directly.

Handing a block between the JVM and Python takes longer than the pass over it. So its parts, and
the values that it keeps, lie in files. Spark can make any of them again: see ``placement.py``.
"""

from __future__ import annotations

import os
import pickle
import shutil
import tempfile
import uuid
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

from hanova_spark.engines.packed.packing import Block
from hanova_spark.engines.packed.passes import KEPT


@dataclass(frozen=True)
class DiskCopies:
    name: str  # of the fit
    take: Sequence[str] = ()
    put: Sequence[str] = ()
    in_use: Collection[str] = ()  # the other kept values are deleted

    def take_into(self, block: Block) -> bool:
        """Complete the block. Returns whether the disk had all that it should."""
        try:
            for part in self.take:
                with (self._folder() / str(block["number"]) / part).open("rb") as file:
                    block[part] = pickle.load(file)
        except FileNotFoundError:
            return False
        return True

    def put_from(self, block: Block) -> None:
        if not self.put:
            return
        folder = self._folder() / str(block["number"])
        try:
            folder.mkdir(parents=True, exist_ok=True)
            for name in os.listdir(folder):
                if name.startswith(KEPT) and name not in self.in_use:
                    (folder / name).unlink(missing_ok=True)
            for part in self.put:
                draft = folder / uuid.uuid4().hex
                with draft.open("wb") as file:
                    pickle.dump(block[part], file, pickle.HIGHEST_PROTOCOL)
                draft.replace(folder / part)
        except OSError:
            self.clear()  # the disk is full, and Spark needs it more

    def clear(self) -> None:
        shutil.rmtree(self._folder(), ignore_errors=True)

    def _folder(self) -> Path:
        # Spark deletes its local folders when the executor ends, so no copy can outlive that.
        root = os.environ.get("SPARK_LOCAL_DIRS", "").split(",")[0] or tempfile.gettempdir()
        return Path(root, f"hanova-{self.name}")
