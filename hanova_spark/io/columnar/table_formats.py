"""Folders in which a log says which files are the table. Read as plain files, they mislead."""

from __future__ import annotations

import json
import posixpath
import re
from collections.abc import Iterable, Iterator, Sequence

from hanova_spark.core.errors import HanovaError
from hanova_spark.io.filesystems.paths import FileNames
from hanova_spark.io.filesystems.protocol import Files

DELTA, STREAM = "a Delta Lake table", "the output of a streaming query"
HUDI, ICEBERG = "a Hudi table", "an Iceberg table"
THROUGH_CATALOG = "register it in Spark's catalog, and give table:NAME as the input"

_SINK_LOG = "_spark_metadata"
_MARKERS = {
    "_delta_log": DELTA,
    _SINK_LOG: STREAM,
    ".hoodie": HUDI,
    ".hoodie_partition_metadata": HUDI,
}
_ICEBERG_METADATA = re.compile(r"(v\d+|\d+-.*?)(\.gz)?\.metadata\.json(\.gz)?")


def table_format(files: Files, root: str, names: Sequence[str], is_whole: bool) -> str | None:
    """DELTA or STREAM if the folder is one, and None for plain files. All else is refused.

    ``is_whole`` is false when a pattern chose the names.
    """
    if list(names) == [""]:
        return None
    for folder in dict.fromkeys([root, *_folders_above(root), *_folders_below(root, names)]):
        if (found := _format_of(files, folder)) is None:
            continue
        if found not in (DELTA, STREAM):
            raise refusal(folder, found, "only its own connector knows which files are live")
        if folder != root or not is_whole:
            raise HanovaError(
                f"{folder} is {found}, and not all of its files are live. Give that folder itself "
                f"as the input, or {THROUGH_CATALOG}."
            )
        return found
    return None


def committed_files(files: Files, root: str, names: Iterable[str]) -> list[str]:
    """The files of a streaming sink's finished batches. A failed batch leaves others behind."""
    log = f"{root}/{_SINK_LOG}"
    numbered = (re.fullmatch(r"(\d+)(\.compact)?", name) for name in files.list(log))
    batches = {int(found[1]): found[0] for found in numbered if found}
    # A compact file repeats all that came before it.
    first = max((number for number, name in batches.items() if "." in name), default=0)
    known, committed = FileNames({name: name for name in names}), set()
    try:
        for number in range(first, max(batches) + 1):
            version, *entries = files.read_text(f"{log}/{batches[number]}").splitlines()
            if version != "v1":
                raise ValueError(version)
            committed |= {known.of(json.loads(entry)["path"]) for entry in filter(None, entries)}
    except (ValueError, LookupError, TypeError):
        raise refusal(root, STREAM, f"its {_SINK_LOG} does not match its files") from None
    return sorted(committed)


def refusal(folder: str, kind: str, reason: str) -> HanovaError:
    remedy = THROUGH_CATALOG[0].upper() + THROUGH_CATALOG[1:]
    return HanovaError(f"Cannot read {folder}, which is {kind}: {reason}. {remedy}.")


def _format_of(files: Files, folder: str) -> str | None:
    for marker, kind in _MARKERS.items():
        if files.exists(f"{folder}/{marker}"):
            return kind
    is_iceberg = any(map(_ICEBERG_METADATA.fullmatch, files.list(f"{folder}/metadata")))
    return ICEBERG if is_iceberg else None


def _folders_above(folder: str) -> Iterator[str]:
    """The input may be one partition of a table, or Iceberg's folder of data."""
    while re.search(r"[^/]/([^/]*=[^/]*|data)$", folder):
        yield (folder := posixpath.dirname(folder))


def _folders_below(root: str, names: Sequence[str]) -> Iterator[str]:
    """Partition folders can be many, so those of the first file stand for all."""
    for i, name in enumerate(names):
        steps = name.split("/")[:-1]
        for depth, step in enumerate(steps, 1):
            if i == 0 or "=" not in step:
                yield "/".join([root, *steps[:depth]])
