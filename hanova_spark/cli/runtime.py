"""Whether a command needs Spark, and starting it without overriding spark-submit."""

from __future__ import annotations

import logging
import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace
from typing import TYPE_CHECKING

from hanova_spark.core.errors import HanovaError
from hanova_spark.io.files import is_local_path
from hanova_spark.io.source import CATALOG, Source, is_small_and_local

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from hanova_spark.core.rows import Table

log = logging.getLogger(__name__)

INSTALL_JAVA = "install it with 'apt install openjdk-17-jre-headless' or 'brew install openjdk@17'"


@contextmanager
def spark_if_needed(
    args: SimpleNamespace, reads: list[str], writes: list[str]
) -> Iterator[SparkSession | None]:
    """No JVM starts for small local files, unless an engine, a master or spark-submit asks."""
    engine = getattr(args, "engine", "auto")
    is_here = [is_local_path(path) and not path.startswith(CATALOG) for path in reads + writes]
    is_small = all(is_here) and (engine == "memory" or all(map(is_small_and_local, reads)))
    if is_small and engine in ("auto", "memory") and not (args.master or _is_submitted()):
        yield None
        return
    with spark_session(args, any(path.startswith(CATALOG) for path in reads + writes)) as spark:
        yield spark


@contextmanager
def spark_session(args: SimpleNamespace, catalog: bool = False) -> Iterator[SparkSession]:
    from pyspark.sql import SparkSession

    if (running := SparkSession.getActiveSession()) is not None:
        yield running
        return
    spark = _start(args, catalog)
    try:
        yield spark
    except Exception as error:
        error.spark_text = str(error)  # type: ignore[attr-defined]  # the JVM cannot be asked later
        raise
    finally:
        spark.stop()


def read_input(args: SimpleNamespace, spark: SparkSession | None, ordered: bool = False) -> Table:
    source = Source(args.input, args.format)
    if spark is None:
        from hanova_spark.io.read_local import read_local

        return read_local(source)
    from hanova_spark.io.read_spark import read_spark

    return read_spark(source, spark, ordered)


def _is_submitted() -> bool:
    return "PYSPARK_GATEWAY_PORT" in os.environ


def _start(args: SimpleNamespace, catalog: bool) -> SparkSession:
    from pyspark import SparkConf, SparkContext
    from pyspark.sql import SparkSession

    if not args.verbose:
        for name in ("SQLQueryContextLogger", "DataFrameQueryContextLogger"):
            logging.getLogger(name).disabled = True  # they repeat errors as JSON
    builder = SparkSession.builder
    if _is_submitted():
        SparkContext._ensure_initialized()
        submitted = SparkConf()
        if args.master not in (None, submitted.get("spark.master")):
            log.warning("Ignoring --master %s, since spark-submit sets the master.", args.master)
        if catalog and not submitted.contains("spark.sql.catalogImplementation"):
            builder = builder.enableHiveSupport()
        return builder.getOrCreate()

    _check_java()
    os.environ.setdefault("PYSPARK_PYTHON", sys.executable)
    os.environ.setdefault("PYTHONWARNINGS", "ignore::FutureWarning")
    master = args.master or _configured().get("spark.master", "local[*]")
    defaults = {"spark.app.name": "hanova", "spark.ui.showConsoleProgress": "false"}
    if catalog:
        defaults["spark.sql.catalogImplementation"] = "hive"
    if master.startswith("local"):
        os.environ.setdefault("SPARK_LOCAL_IP", "127.0.0.1")
        defaults |= {"spark.ui.enabled": "false", **_sized_for_this_machine()}
    if not args.verbose and "SPARK_CONF_DIR" not in os.environ:
        quiet = Path(__file__).parents[1] / "data" / "log4j2-quiet.properties"
        defaults["spark.driver.extraJavaOptions"] = f"-Dlog4j2.configurationFile={quiet.as_uri()}"
    for key in defaults.keys() - _configured().keys():
        builder = builder.config(key, defaults[key])
    log.info("Starting Spark on %s", master)
    return builder.master(master).getOrCreate()


def _configured() -> dict[str, str]:
    """The user's own Spark defaults, which win over ours."""
    folder = os.environ.get("SPARK_CONF_DIR") or Path(os.environ.get("SPARK_HOME", "/"), "conf")
    file = Path(folder, "spark-defaults.conf")
    text = file.read_text("utf-8") if file.is_file() else ""
    return dict(re.findall(r"^\s*(spark\.[^\s=:]+)[\s=:]+(.*?)\s*$", text, re.MULTILINE))


def _sized_for_this_machine() -> dict[str, str]:
    settings = {"spark.sql.shuffle.partitions": str(4 * (os.cpu_count() or 1))}
    if hasattr(os, "sysconf") and "SPARK_DRIVER_MEMORY" not in os.environ:
        gigabytes = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") // 2**30
        settings["spark.driver.memory"] = f"{min(max(gigabytes // 4, 1), 16)}g"
    return settings


def _check_java() -> None:
    home = os.environ.get("JAVA_HOME")
    java = shutil.which("java", path=os.path.join(home, "bin") if home else None)
    if java is None:
        place = f"JAVA_HOME ({home})" if home else "the PATH"
        raise HanovaError(f"Spark needs Java 17 or later, and {place} has none: {INSTALL_JAVA}.")
    answer = subprocess.run([java, "-version"], capture_output=True, text=True, check=False)
    version = re.search(r'version "(\d+)', answer.stderr)
    if version is None or int(version[1]) < 17:
        raise HanovaError(f"Spark needs Java 17 or later, and {java} is not: {INSTALL_JAVA}.")
