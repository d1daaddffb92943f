"""What Spark Connect leaves of a file system."""

from __future__ import annotations

from typing import Any
from urllib.parse import unquote

from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from hanova_spark.core.errors import HanovaError
from hanova_spark.io import faults
from hanova_spark.io.filesystems.paths import (
    literal,
    without_scheme,
)
from hanova_spark.io.spark import settings

START_LINES = 1_000


class ConnectFiles:
    """A client can only read and write DataFrames, so a file is a folder of one part."""

    can_delete = False

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    def list(self, path: str, hidden: bool = False) -> dict[str, int]:
        if not self.exists(path):
            return {}
        found = self._read(path).select("path", "length").collect()
        # The server reports full paths, of which a relative or unqualified one is the tail.
        tail = "/" + without_scheme(path).removeprefix("./").strip("/") + "/"
        sizes = {}
        for name, size in sorted(found):
            full = (name if tail in name + "/" else unquote(name)) + "/"
            sizes[full[full.rindex(tail) + len(tail) :].rstrip("/")] = size
        return sizes

    def exists(self, path: str) -> bool:
        try:
            return bool(self._read(path).columns)
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return False
            raise

    def read_text(self, path: str) -> str:
        return self.read_bytes(path).decode("utf-8")

    def read_bytes(self, path: str) -> bytes:
        parts = self._read(path).orderBy("path").select("content").collect()
        return b"".join(part.content for part in parts)

    def read_start(self, path: str, size: int) -> bytes:
        """The first lines of a text file, unpacked. A binary read would load all of it."""
        lines = settings.reader(self.spark).text(literal(path), lineSep="\n")
        lines = lines.where("_metadata.file_block_start = 0")
        pieces = lines.selectExpr(f"substring(binary(value), 1, {size})").limit(START_LINES)
        return b"".join(piece[0] + b"\n" for piece in pieces.collect())[:size]

    def create(self, path: str, text: str) -> bool:
        row = self.spark.createDataFrame([(text,)], "text string").coalesce(1)
        try:
            settings.writer(row, "text").save(path)
        except AnalysisException as error:
            if "PATH_ALREADY_EXISTS" in str(error):
                return False
            raise
        if not self.list(path):
            raise faults.not_shared(path, 1)
        return True

    def move(self, source: str, target: str) -> None:
        raise HanovaError("Spark Connect cannot rename files. Run this with spark-submit.")

    def delete(self, path: str) -> None:
        raise HanovaError("Spark Connect cannot delete files. Run this with spark-submit.")

    def _read(self, path: str) -> Any:
        reader = settings.reader(self.spark).format("binaryFile")
        return reader.option("recursiveFileLookup", "true").load(literal(path))
