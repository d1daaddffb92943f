"""Resuming a fit, without the solvers knowing.

A fit is a fixed sequence of engine runs, steered only by the totals that they return. So the totals
so far and the vectors still in use are its whole state. To resume, the fit starts again and is
answered from that record, which costs nothing, until it reaches the run where it stopped.
"""

from __future__ import annotations

import json
import logging
import time
import uuid
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from itertools import groupby
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Expr, Floats, stored
from hanova_spark.core.options import OPTIONS, Options
from hanova_spark.core.protocol import Engine, Frame
from hanova_spark.io.columnar import parquet
from hanova_spark.io.filesystems.opening import open_files

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)


FORMAT = 7  # of a saved state, which only a release with the same sequence of runs can resume
WORK_BETWEEN_SAVES = 4  # times the cost of a save, so that saving adds at most a quarter

_Run = tuple[list[Expr], list[Floats]]


class Checkpoints:
    """The saved state of one fit, in a subfolder of its own so that nothing else is touched."""

    def __init__(self, path: str, spark: SparkSession | None, is_private: bool = False) -> None:
        """A private folder serves one job, so the state of any other fit in it is out of date."""
        self.path = path
        self.spark = spark
        self.is_private = is_private
        self.files, root = open_files(path, spark)
        if not self.files.can_delete:
            raise HanovaError("Checkpoints need to delete files, which Spark Connect cannot do.")
        self.root = f"{root}/hanova-checkpoint"
        self.identity: dict[str, Any] = {}

    def of_second_fit(self) -> Checkpoints:
        """For a fit that follows from this one. Clearing this state clears that too."""
        second = copy(self)
        second.root, second.is_private = f"{self.root}/second", True
        return second

    def claim(self, digest: Sequence[float], options: Options) -> None:
        """Refuse the saved state of any fit but one of these options and this digest of rows."""
        self.identity = {"format": FORMAT, "options": options.to_json(), "data": list(digest)}
        if (state := self._latest()) is None:
            return
        changed = [
            OPTIONS[name].flag
            for name, value in self.identity["options"].items()
            if state["options"].get(name, value) != value  # an older release lacks the newer ones
        ]
        is_of_another = changed or state["data"] != self.identity["data"]
        if is_of_another and self.is_private:
            self.clear()
        elif is_of_another:
            other = f"other options ({', '.join(changed)})" if changed else "other data"
            raise HanovaError(
                f"The checkpoint in {self.path} is of a fit with {other}. "
                f"Delete {self.root}, or give another --checkpoint."
            )

    def attach(self, engine: Engine) -> Any:
        state = self._latest()
        if state is not None and (state.get("format"), state["layout"]) != (FORMAT, engine.layout):
            log.warning(
                "Starting afresh: the checkpoint was made with the cells laid out otherwise."
            )
            self.clear()
            state = None
        if state is not None:
            log.info(
                "Resuming from the checkpoint in %s, after pass %d", self.path, len(state["runs"])
            )
        return RecordedEngine(engine, self, state or {"runs": [], "vectors": {}})

    def clear(self) -> None:
        # The states go first, so that none is ever left pointing at deleted vectors.
        self.files.delete(f"{self.root}/states")
        self.files.delete(self.root)

    def write_vectors(self, tables: Mapping[str, Frame]) -> dict[str, Any]:
        folder = uuid.uuid4().hex
        files = {
            name: parquet.write(table, f"{self.root}/vectors/{folder}/{name}", self.spark)
            for name, table in tables.items()
        }
        return {"folder": folder, "tables": files}

    def read_vectors(self, entry: Mapping[str, Any]) -> dict[str, Frame]:
        folder = f"{self.root}/vectors/{entry['folder']}"
        return {
            name: parquet.read(f"{folder}/{name}", files, self.spark)
            for name, files in entry["tables"].items()
        }

    def write_state(self, state: Mapping[str, Any]) -> None:
        """Commit a state by its one small file, and then drop what it no longer needs."""
        name = f"{len(state['runs']):09}.json"
        self.files.create(f"{self.root}/states/{name}", json.dumps(self.identity | {**state}))
        for older in self.files.list(f"{self.root}/states").keys() - {name}:
            self.files.delete(f"{self.root}/states/{older}")
        folders = {file.partition("/")[0] for file in self.files.list(f"{self.root}/vectors")}
        for unused in folders - {entry["folder"] for entry in state["vectors"].values()}:
            self.files.delete(f"{self.root}/vectors/{unused}")

    def _latest(self) -> dict[str, Any] | None:
        names = self.files.list(f"{self.root}/states")
        if not names:
            return None
        try:
            return json.loads(self.files.read_text(f"{self.root}/states/{max(names)}"))
        except ValueError:
            raise HanovaError(f"The checkpoint is damaged. Delete {self.root}.") from None


class RecordedEngine:
    """An engine whose runs are answered from a saved state, and then added to it."""

    def __init__(self, engine: Engine, checkpoints: Checkpoints, state: Mapping[str, Any]) -> None:
        self._engine = engine
        self._checkpoints = checkpoints
        self._runs: list[list[list[float]]] = list(state["runs"])
        self._saved: dict[str, Any] = dict(state["vectors"])  # by the run that made them
        self._in_use: WeakValueDictionary[tuple[int, int], Expr] = WeakValueDictionary()
        self._position = 0
        self._next_save = 0.0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._engine, name)

    def run(self, keep: Sequence[Expr] = (), totals: Sequence[Expr] = ()) -> _Run:
        return self._recorded(lambda: self._engine.run(keep, totals), keep, totals)

    def apply(self, function: Callable[[Floats], Floats], vector: Expr, width: int) -> Expr:
        like = stored(None, vector, width)
        return self._recorded(
            lambda: ([self._engine.apply(function, vector, width)], []), [like], []
        )[0][0]

    def _recorded(
        self, compute: Callable[[], _Run], keep: Sequence[Expr], totals: Sequence[Expr]
    ) -> _Run:
        if self._position < len(self._runs):
            kept = self._restore(keep)
            sums = list(map(np.array, self._runs[self._position]))
            if [len(each) for each in sums] != [total.width for total in totals]:
                raise HanovaError(
                    f"The checkpoint is of another fit. Delete {self._checkpoints.root}."
                )
        else:
            if self._in_use and time.monotonic() >= self._next_save:
                self._save()
            kept, sums = compute()
            self._runs.append([each.tolist() for each in sums])
        self._in_use.update({(self._position, i): vector for i, vector in enumerate(kept)})
        self._position += 1
        return kept, sums

    def _restore(self, keep: Sequence[Expr]) -> list[Expr]:
        # A vector that was not saved was out of use by then, so it is never read.
        kept = [stored(None, expr) for expr in keep]
        if entry := self._saved.get(str(self._position)):
            tables = self._checkpoints.read_vectors(entry)
            restored = self._engine.restore(tables, [kept[i] for i in entry["positions"]])
            for i, vector in zip(entry["positions"], restored, strict=True):
                kept[i] = vector
        return kept

    def _save(self) -> None:
        start = time.monotonic()
        in_use = dict(self._in_use)
        saved = {}
        for run, keys in groupby(sorted(in_use), key=lambda key: key[0]):
            positions = [i for _, i in keys]
            saved[str(run)] = self._saved.get(str(run)) or {
                "positions": positions,
                **self._checkpoints.write_vectors(
                    self._engine.export([in_use[run, i] for i in positions])
                ),
            }
        self._saved = saved
        self._checkpoints.write_state({"layout": self.layout, "runs": self._runs, "vectors": saved})
        self._next_save = time.monotonic() + WORK_BETWEEN_SAVES * (time.monotonic() - start)
