"""Delta Lake tables, whose log the deltalake package reads."""

from __future__ import annotations

import json
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from hanova_spark.core.errors import HanovaError
from hanova_spark.io.columnar.table_formats import DELTA, THROUGH_CATALOG, refusal
from hanova_spark.io.filesystems.local import LocalFiles
from hanova_spark.io.filesystems.paths import local_path
from hanova_spark.io.filesystems.protocol import Files

# With these, the live files are plain Parquet. For the first two, that holds until they are used.
_KNOWN_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "v2Checkpoint",
    "vacuumProtocolCheck",
}


@dataclass(frozen=True)
class Snapshot:
    """The latest version of a table, as Parquet files that any reader can take."""

    schema: dict[str, Any]  # in Spark's JSON
    names: list[str]
    partition_values: pa.Table  # a row for each file


def read_rows(root: str) -> pa.Table:
    with _opened(LocalFiles(), root) as table:
        return pa.table(table.scan())


def read_snapshot(files: Files, root: str) -> Snapshot:
    with _opened(files, root) as table:
        added = pa.table(table.get_add_actions())
        names = list(map(unquote, added["path"].to_pylist()))
        if reason := _need_of_connector(table, added, names):
            raise refusal(root, DELTA, f"{reason}, and this Spark has no Delta connector")
        keys = table.metadata().partition_columns
        values = pa.table({key: added["partition"].combine_chunks().field(key) for key in keys})
        return Snapshot(json.loads(table.schema().to_json()), names, values)


def _need_of_connector(table: Any, added: pa.Table, names: list[str]) -> str | None:
    features = set(table.protocol().reader_features or ())
    if unknown := features - _KNOWN_FEATURES:
        return f"it has the feature {min(unknown)}"
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        return "it uses column mapping"
    if "deletion_vector" in added.column_names and added["deletion_vector"].null_count < len(added):
        return "deletion vectors mark some of its rows as deleted"
    if any(re.match(r"/|[\w+.-]+:/", name) for name in names):
        return "it takes files from another folder"
    return None


@contextmanager
def _opened(files: Files, root: str) -> Iterator[Any]:
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise HanovaError(
            f"{root} is {DELTA}, and reading its log needs deltalake. Run pip install '.[delta]' "
            f"in a clone of hanova-spark. Or give Spark the Delta connector, or {THROUGH_CATALOG}."
        ) from None
    with tempfile.TemporaryDirectory() as scratch:
        is_here = isinstance(files, LocalFiles)
        folder = local_path(root) if is_here else _copy_log(files, root, Path(scratch))
        try:
            yield DeltaTable(folder.as_uri())
        except (HanovaError, MemoryError):
            raise
        except Exception as error:  # deltalake has no one class for a table that it cannot read
            raise refusal(root, DELTA, str(error).strip().splitlines()[0].rstrip(".")) from None


def _copy_log(files: Files, root: str, folder: Path) -> Path:
    """Spark may reach a file system that deltalake cannot. The log's last part is all it needs."""
    log = f"{root}/_delta_log"
    names, first = files.list(log, hidden=True), 0
    if "_last_checkpoint" in names:
        first = json.loads(files.read_text(f"{log}/_last_checkpoint"))["version"]
    for name in names:
        if not name[:20].isdecimal() or int(name[:20]) >= first:
            copy = folder / "_delta_log" / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            copy.write_bytes(files.read_bytes(f"{log}/{name}"))
    return folder
