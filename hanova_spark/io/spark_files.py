"""File operations through Spark: Hadoop's file systems, or what Spark Connect leaves of them."""

from __future__ import annotations

import re
from typing import Any
from urllib.parse import unquote

from py4j.protocol import Py4JJavaError
from pyspark.errors import AnalysisException
from pyspark.sql import SparkSession

from hanova_spark.core.errors import HanovaError
from hanova_spark.engines.spark.session import is_connect
from hanova_spark.io.files import Files, LocalFiles, is_visible, temporary_beside


def spark_files(path: str, spark: SparkSession) -> tuple[Files, str]:
    if is_connect(spark):
        return ConnectFiles(spark), path.rstrip("/")
    files = HadoopFiles(spark, path)
    full = files.system.makeQualified(files.path(path)).toString()
    # Hadoop's local rename replaces its target, so it cannot settle a race between two writers.
    return (LocalFiles() if full.startswith("file:") else files), full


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
        content = b""
        for name in self.list(path):
            stream = self.system.open(self.path(f"{path}/{name}"))
            try:
                content += self.jvm.org.apache.commons.io.IOUtils.toByteArray(stream)
            finally:
                stream.close()
        return content.decode("utf-8")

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
        tail = "/" + re.sub(r"^[\w+.-]+:(//[^/]*)?", "", path).removeprefix("./").strip("/") + "/"
        sizes = {}
        for name, size in sorted(found):
            full = (name if tail in name + "/" else unquote(name)) + "/"
            sizes[full[full.rindex(tail) + len(tail) :].rstrip("/")] = size
        return sizes

    def read_text(self, path: str) -> str:
        parts = self._read(path).orderBy("path").select("content").collect()
        return b"".join(part.content for part in parts).decode("utf-8")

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
