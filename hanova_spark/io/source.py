"""Where an input is and what format it has."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import dataclass

from hanova_spark.core.errors import HanovaError
from hanova_spark.io.files import LocalFiles, is_local_path

FORMATS = ("csv", "parquet", "json", "orc")
EXTENSIONS = {
    "csv": "csv",
    "txt": "csv",
    "parquet": "parquet",
    "pq": "parquet",
    "jsonl": "json",
    "ndjson": "json",
    "json": "json",
    "orc": "orc",
}
CATALOG = "table:"
SMALL_BYTES = 128 * 2**20  # on disk; read in this process, that takes a gigabyte or two


@dataclass(frozen=True)
class Source:
    path: str
    format: str | None = None  # None: tell it from the names of the files

    @property
    def is_catalog(self) -> bool:
        return self.path.startswith(CATALOG)

    def format_of(self, names: Iterable[str]) -> str:
        """The format, given the names of the files below the path."""
        names = list(names)
        if not names:
            raise HanovaError(f"The input {self.path} does not exist, or holds no files.")
        if self.format is not None:
            return self.format
        found = {format_by_name(name or self.path) or format_by_name(self.path) for name in names}
        if len(found) > 1:
            kinds = ", ".join(sorted(kind or "other" for kind in found))
            raise HanovaError(f"The folder {self.path} mixes {kinds} files. Keep one kind in it.")
        if (kind := found.pop()) is None:
            raise HanovaError(
                f"The name of {self.path} does not tell its format. "
                f"Give --format with one of {', '.join(FORMATS)}."
            )
        return kind


def format_by_name(path: str) -> str | None:
    name = re.sub(r"\.(gz|bz2)$", "", path.rstrip("/").lower())
    return EXTENSIONS.get(name.rpartition(".")[2])


def is_pattern(path: str) -> bool:
    return bool(re.search(r"[*?\[{]", path))


def is_small_and_local(path: str) -> bool:
    """Whether a path can be handled without Spark. One that does not exist yet can."""
    if path.startswith(CATALOG) or not is_local_path(path):
        return False
    sizes = LocalFiles().list(path)
    return sum(sizes.values()) <= SMALL_BYTES if sizes else not is_pattern(path)
