"""The folder in which a fit saves its progress. ``replay.py`` says what is saved."""

from __future__ import annotations

import json
import logging
import uuid
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.options import OPTIONS, Options
from hanova_spark.core.protocol import Engine, Frame
from hanova_spark.io.columnar import parquet
from hanova_spark.io.filesystems.opening import open_files
from hanova_spark.model.fitting.replay import RecordedEngine

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)


FORMAT = 4  # of a saved state, which only a release with the same sequence of runs can resume


class Checkpoints:
    """The saved state of one fit, in a subfolder of its own so that nothing else is touched."""

    def __init__(self, path: str, spark: SparkSession | None, is_private: bool = False) -> None:
        """A private folder serves one job, so the state of any other fit in it is out of date."""
        self.path, self.spark, self.is_private = path, spark, is_private
        self.files, root = open_files(path, spark)
        if not self.files.can_delete:
            raise HanovaError("Checkpoints need to delete files, which Spark Connect cannot do.")
        self.root = f"{root}/hanova-checkpoint"
        self.identity: dict[str, Any] = {}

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
