"""File operations through Spark: Hadoop's file systems, or what Spark Connect leaves of them."""

from __future__ import annotations

import posixpath
import re
from contextlib import closing
from functools import cached_property
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from hanova_spark.core.errors import HanovaError
from hanova_spark.engines.spark.session import is_connect
from hanova_spark.io.files import Files, LocalFiles, is_visible, temporary_beside

START_LINES = 1_000


def spark_files(path: str, spark: SparkSession) -> tuple[Files, str]:
    if is_connect(spark):
        return ConnectFiles(spark), path.rstrip("/")
    files = HadoopFiles(spark, path)
    full = files.system.makeQualified(files.path(path)).toString()
    # Hadoop's local rename replaces its target, so it cannot settle a race between two writers.
    return (LocalFiles() if full.startswith("file:") else files), full


def reader_of(path: str, spark: SparkSession) -> HadoopFiles | ConnectFiles:
    """For reading an input as Spark's own readers will find it."""
    return ConnectFiles(spark) if is_connect(spark) else HadoopFiles(spark, path)


def without_scheme(path: str) -> str:
    return re.sub(r"^[\w+.-]+:(//[^/]*)?", "", path)


def matching(pattern: str, spark: SparkSession) -> tuple[str, list[str]]:
    """The folder above a pattern's first wildcard, and the files below it that match."""
    reader = spark.read.format("binaryFile").option("recursiveFileLookup", "true")
    paths = sorted(map(unquote, reader.load(pattern).inputFiles()))
    folder = re.split(r"[*?\[{]", pattern)[0].rpartition("/")[0]
    if not is_connect(spark):
        folder = spark_files(folder or ".", spark)[1]
    tail = "/" + posixpath.normpath(without_scheme(folder)).strip("/") + "/"
    # A Connect server may have resolved a relative folder against one that only it knows.
    root = next((path[: path.index(tail) + len(tail)] for path in paths if tail in path), None)
    root = root or posixpath.commonprefix(paths).rpartition("/")[0] + "/"
    return root[:-1], [path[len(root) :] for path in paths]


def literal(path: str) -> str:
    """A path for Spark's readers, which would take brackets and stars in it as a pattern."""
    return re.sub(r"([\\\[\]{}*?])", r"\\\1", path)


class HadoopFiles:
    can_delete = True

    def __init__(self, spark: SparkSession, path: str) -> None:
        jvm: Any = spark._jvm
        self.jvm, self.path = jvm, jvm.org.apache.hadoop.fs.Path
        self.conf = spark._jsparkSession.sessionState().newHadoopConf()
        try:
            self.system = self.path(path).getFileSystem(self.conf)
        except Py4JJavaError as error:
            raise HanovaError(
                f"Spark cannot reach {path}: {error.java_exception.getMessage()}. "
                "Check the address, and that Spark has the jars of that file system."
            ) from None

    def list(self, path: str, hidden: bool = False) -> dict[str, int]:
        if not self.system.exists(self.path(path)):
            return {}
        sizes, statuses = {}, self.system.listFiles(self.path(path), True)
        while statuses.hasNext():
            status = statuses.next()
            sizes[status.getPath().toString()[len(path) + 1 :]] = status.getLen()
        return {name: sizes[name] for name in sorted(sizes) if hidden or is_visible(name)}

    def read_text(self, path: str) -> str:
        return self.read_bytes(path).decode("utf-8")

    def read_bytes(self, path: str) -> bytes:
        content = b""
        for name in self.list(path):
            with closing(self.system.open(self.path(f"{path}/{name}"))) as stream:
                content += self.jvm.org.apache.commons.io.IOUtils.toByteArray(stream)
        return content

    def read_start(self, path: str, size: int) -> bytes:
        """The first bytes of a text file, unpacked."""
        codec = self.codecs.getCodec(self.path(path))
        with closing(self.system.open(self.path(path))) as packed:
            try:
                with closing(codec.createInputStream(packed) if codec else packed) as stream:
                    io = self.jvm.org.apache.commons.io  # readNBytes is not in Java 8
                    return bytes(io.IOUtils.toByteArray(io.input.BoundedInputStream(stream, size)))
            except Py4JJavaError as error:
                cause = error.java_exception.getMessage()
                raise HanovaError(f"Cannot read {path} as csv: {cause}.") from None

    @cached_property
    def codecs(self) -> Any:
        return self.jvm.org.apache.hadoop.io.compress.CompressionCodecFactory(self.conf)

    def create(self, path: str, text: str) -> bool:
        draft, target = self.path(temporary_beside(path)), self.path(path)
        try:
            stream = self.system.create(draft, False)
            try:
                stream.write(bytearray(text.encode("utf-8")))
            finally:
                stream.close()
            if self.system.exists(target):
                return False
            if not self.system.rename(draft, target) and not self.system.exists(target):
                raise OSError(f"Could not create {path}")
            # An object store's rename can replace another writer's file, so see whose is there.
            return self.read_text(path) == text
        finally:
            self.system.delete(draft, False)

    def move(self, source: str, target: str) -> None:
        if "" in self.list(target):
            aside = temporary_beside(target)
            self._rename(target, aside)
            self._rename(source, target)
            self.delete(aside)
        else:
            self._rename(source, target)

    def delete(self, path: str) -> None:
        self.system.delete(self.path(path), True)

    def _rename(self, source: str, target: str) -> None:
        if not self.system.rename(self.path(source), self.path(target)):
            raise OSError(f"Could not rename {source} to {target}")


class ConnectFiles:
    """A client can only read and write DataFrames, so a file is a folder of one part."""

    can_delete = False

    def __init__(self, spark: SparkSession) -> None:
        self.spark = spark

    def list(self, path: str, hidden: bool = False) -> dict[str, int]:
        try:
            found = self._read(path).select("path", "length").collect()
        except AnalysisException as error:
            if "PATH_NOT_FOUND" in str(error):
                return {}
            raise
        # The server reports full paths, of which a relative or unqualified one is the tail.
        tail = "/" + without_scheme(path).removeprefix("./").strip("/") + "/"
        sizes = {}
        for name, size in sorted(found):
            full = (name if tail in name + "/" else unquote(name)) + "/"
            sizes[full[full.rindex(tail) + len(tail) :].rstrip("/")] = size
        return sizes

    def read_text(self, path: str) -> str:
        return self.read_bytes(path).decode("utf-8")

    def read_bytes(self, path: str) -> bytes:
        parts = self._read(path).orderBy("path").select("content").collect()
        return b"".join(part.content for part in parts)

    def read_start(self, path: str, size: int) -> bytes:
        """The first lines of a text file, unpacked. A binary read would load all of it."""
        lines = self.spark.read.text(literal(path), lineSep="\n").where(
            "_metadata.file_block_start = 0"
        )
        pieces = lines.selectExpr(f"substring(binary(value), 1, {size})").limit(START_LINES)
        return b"".join(piece[0] + b"\n" for piece in pieces.collect())[:size]

    def create(self, path: str, text: str) -> bool:
        try:
            self.spark.createDataFrame([(text,)], "text string").coalesce(1).write.text(path)
        except AnalysisException as error:
            if "PATH_ALREADY_EXISTS" in str(error):
                return False
            raise
        return True

    def move(self, source: str, target: str) -> None:
        raise HanovaError("Spark Connect cannot rename files. Run this with spark-submit.")

    def delete(self, path: str) -> None:
        raise HanovaError("Spark Connect cannot delete files. Run this with spark-submit.")

    def _read(self, path: str) -> Any:
        reader = self.spark.read.format("binaryFile").option("recursiveFileLookup", "true")
        return reader.load(literal(path))
