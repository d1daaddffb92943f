"""What a site has set for Spark and Hadoop, read without starting a JVM."""

from __future__ import annotations

import os
import re
import sys
from contextlib import suppress
from pathlib import Path
from xml.etree import ElementTree

_DEFAULT_FS = ("fs.defaultFS", "fs.default.name")  # the second is its older name


def spark_defaults() -> dict[str, str]:
    file = _spark_folder() / "spark-defaults.conf"
    text = file.read_text("utf-8") if file.is_file() else ""
    return dict(re.findall(r"^\s*(spark\.[^\s=:]+)[\s=:]+(.*?)\s*$", text, re.MULTILINE))


def default_file_system() -> str | None:
    """Where Spark takes a path with no scheme to be, unless that is the local disk."""
    given = dict(re.findall(r"(spark\.\S+?)=([^\s'\"]+)", os.getenv("PYSPARK_SUBMIT_ARGS", "")))
    of_spark = {k.removeprefix("spark.hadoop."): v for k, v in (spark_defaults() | given).items()}
    sources = (_running_session(), of_spark, _core_site())
    address = next((each[key] for each in sources for key in _DEFAULT_FS if key in each), "file:")
    return None if address.startswith("file:") else address.removesuffix("/")


def _spark_folder() -> Path:
    return Path(os.getenv("SPARK_CONF_DIR") or Path(os.getenv("SPARK_HOME", "/"), "conf"))


def _running_session() -> dict[str, str]:
    """A program may run a command inside a session of its own."""
    if "pyspark.sql" in sys.modules:
        with suppress(Exception):  # there is none, or it is over Connect and has no JVM here
            session = sys.modules["pyspark.sql"].SparkSession.active()._jsparkSession
            return {_DEFAULT_FS[0]: session.sessionState().newHadoopConf().get(_DEFAULT_FS[0])}
    return {}


def _core_site() -> dict[str, str]:
    """Hadoop takes the first such file on Spark's class path."""
    folders = [_spark_folder(), os.getenv("HADOOP_CONF_DIR"), os.getenv("YARN_CONF_DIR")]
    for folder in filter(None, folders):
        with suppress(OSError, ElementTree.ParseError):
            found = ElementTree.parse(Path(folder, "core-site.xml")).iter("property")
            return {p.findtext("name", "").strip(): p.findtext("value", "").strip() for p in found}
    return {}
