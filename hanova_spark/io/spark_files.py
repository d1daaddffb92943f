"""File operations through Spark: Hadoop's file systems, or what Spark Connect leaves of them."""

from __future__ import annotations

import logging
import os
import posixpath
import re
from contextlib import closing
from functools import cache, cached_property
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from hanova_spark.core.errors import HanovaError
from hanova_spark.engines.spark.session import is_connect
from hanova_spark.io import faults, settings
from hanova_spark.io.files import (
    Entries,
    Files,
    LocalFiles,
    has_scheme,
    local_path,
    temporary_beside,
    walk,
    without_scheme,
)

log = logging.getLogger(__name__)

START_LINES = 1_000


def spark_files(path: str, spark: SparkSession) -> tuple[Files, str]:
    if is_connect(spark):
        return ConnectFiles(spark), path.rstrip("/")
    files = HadoopFiles(spark, path)
    full = files.qualified(path)
    if not has_scheme(path):
        if full.startswith("file:"):
            full = files.qualified(os.path.expanduser(path))
        elif LocalFiles().list(path):
            if not files.exists(full):
                raise faults.two_places(path, local_path(path).as_uri(), full)
            _warn_of_local_copy(path, full)
    # Hadoop's local rename replaces its target, so it cannot settle a race between two writers.
    return (LocalFiles() if full.startswith("file:") else files), full


def reader_of(path: str, spark: SparkSession) -> HadoopFiles | ConnectFiles:
    """For reading an input as Spark's own readers will find it."""
    return ConnectFiles(spark) if is_connect(spark) else HadoopFiles(spark, path)


@cache
def _warn_of_local_copy(path: str, full: str) -> None:
    log.warning("%s means %s, and not the one on this machine's disk.", path, full)


def matching(pattern: str, spark: SparkSession) -> tuple[str, list[str]]:
    """The folder above a pattern's first wildcard, and the files below it that match."""
    reader = settings.reader(spark).format("binaryFile").option("recursiveFileLookup", "true")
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

    def qualified(self, path: str) -> str:
        return self.system.makeQualified(self.path(path)).toString()

    def list(self, path: str, hidden: bool = False) -> dict[str, int]:
        status = self._unless_missing(self.system.getFileStatus, path)
        if status is None:
            return {}
        return walk(path, self._entries, hidden) if status.isDirectory() else {"": status.getLen()}

    def exists(self, path: str) -> bool:
        try:
            return self.system.exists(self.path(path))
        except Py4JJavaError as error:
            # A user may read one partition and have no right to the folder above it.
            if "Access" not in error.java_exception.getClass().getName():
                raise
            return False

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
            try:
                self._rename(source, target)
            except BaseException:
                self._rename(aside, target)
                raise
            self.delete(aside)
        else:
            self._rename(source, target)

    def delete(self, path: str) -> None:
        self.system.delete(self.path(path), True)

    def _entries(self, folder: str) -> Entries:
        statuses = self._unless_missing(self.system.listStatus, folder) or ()
        return {s.getPath().getName(): None if s.isDirectory() else s.getLen() for s in statuses}

    def _unless_missing(self, look: Any, path: str) -> Any:
        """Another writer may have deleted the path since it was listed."""
        try:
            return look(self.path(path))
        except Py4JJavaError as error:
            if "FileNotFoundException" not in error.java_exception.getClass().getName():
                raise
            return None

    def _rename(self, source: str, target: str) -> None:
        if not self.system.rename(self.path(source), self.path(target)):
            raise OSError(f"Could not rename {source} to {target}")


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
