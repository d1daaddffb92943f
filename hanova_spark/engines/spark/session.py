"""What a Spark session can do and how large it is, over classic Spark and Spark Connect alike."""

from __future__ import annotations

import os
import re
import sys

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import from_arrow_schema, to_arrow_schema

CONNECT_CORES = 8  # Connect does not say how many there are


def is_connect(spark: SparkSession) -> bool:
    return type(spark).__module__.startswith("pyspark.sql.connect")


def is_local(spark: SparkSession) -> bool:
    return bool(re.fullmatch(r"local(\[.*\])?", spark.conf.get("spark.master", None) or ""))


def cores(spark: SparkSession) -> int:
    return CONNECT_CORES if is_connect(spark) else spark.sparkContext.defaultParallelism


def driver_bytes(spark: SparkSession) -> float:
    return _bytes(spark.conf.get("spark.driver.memory", None) or "1g")


def task_bytes(spark: SparkSession) -> float:
    """The heap that one task can count on."""
    if is_local(spark):
        return driver_bytes(spark) / cores(spark)
    sharing = int(spark.conf.get("spark.executor.cores", None) or cores(spark))
    return _bytes(spark.conf.get("spark.executor.memory", None) or "1g") / sharing


def _bytes(setting: str) -> float:
    amount, unit = re.findall(r"(\d+)\s*([kmgtb]?)", setting.lower())[0]
    return int(amount) * 1024.0 ** "bkmgt".index(unit or "m")


def use_this_python(spark: SparkSession) -> None:
    """Local workers default to the python3 on the PATH, which may lack this package."""
    if is_local(spark) and not is_connect(spark) and "PYSPARK_PYTHON" not in os.environ:
        spark.sparkContext.pythonExec = sys.executable


def collect_arrow(df: DataFrame) -> pa.Table:
    if not df.sparkSession.version.startswith("3."):
        return df.toArrow()
    if is_connect(df.sparkSession):
        return df._to_table()[0]  # type: ignore[operator]
    return pa.Table.from_batches(df._collect_as_arrow(), to_arrow_schema(df.schema))  # type: ignore[operator]


def create_frame(spark: SparkSession, table: pa.Table) -> DataFrame:
    if not spark.version.startswith("3."):
        return spark.createDataFrame(table)
    rows = zip(*(column.to_pylist() for column in table.columns), strict=True)
    return spark.createDataFrame(rows, from_arrow_schema(table.schema))
