"""Reading a table with Spark, with settings under which it misreads nothing silently."""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa
from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.rows import Table, input_columns
from hanova_spark.engines.spark.frame import SparkFrame
from hanova_spark.engines.spark.session import create_frame, is_connect
from hanova_spark.io import faults
from hanova_spark.io.csv_spark import read_csv
from hanova_spark.io.file_table import FileTable, Origin
from hanova_spark.io.files import open_files
from hanova_spark.io.source import CATALOG, Source, is_pattern
from hanova_spark.io.spark_files import literal, matching, reader_of

_OPTIONS: dict[str, dict[str, Any]] = {
    "json": {"mode": "FAILFAST"},
    "parquet": {"mergeSchema": True},
    "orc": {"mergeSchema": True},
}
_POSITION = "monotonically_increasing_id()"
# A table's names, a frame of its columns and then of any that give its order, and its origin.
_Found = tuple[Sequence[str], SparkFrame, Origin]


def read_spark(source: Source, spark: SparkSession, ordered: bool = False) -> Table:
    """``ordered`` adds columns that can sort the rows back into the order of the input."""
    try:
        if source.is_catalog:
            df = spark.table(source.path.removeprefix(CATALOG))
            names, frame, origin = _typed(df, [_POSITION] * ordered)
        else:
            names, frame, origin = _read_files(source, spark, ordered)
    except AnalysisException as error:
        raise HanovaError(f"Cannot read {source.path}: {str(error).splitlines()[0]}") from None
    own = input_columns(len(names))
    order = tuple(f"order_{i}" for i in range(len(frame.columns) - len(own)))
    frame = replace(frame, df=frame.df.toDF(*own, *order))
    if order and not ordered:
        frame, order = frame.select(*own), ()
    return FileTable(tuple(names), frame, order, source=source, origin=origin)


def _read_files(source: Source, spark: SparkSession, ordered: bool) -> _Found:
    files, root = open_files(source.path, spark)
    sizes = files.list(root)
    if sizes or not is_pattern(source.path):
        kind, path = source.format_of(sizes), literal(root)
        names = [name for name, size in sizes.items() if size]
    else:
        kind, path, names = source.format_of([""]), source.path, [""]
        if kind in ("csv", "xlsx"):
            root, names = matching(source.path, spark)
            source = replace(source, path=root if names else source.path)
    if not names:
        raise faults.empty(source.path)
    if kind == "csv":
        return read_csv(source, spark, root, names)
    if kind == "xlsx":
        return _read_workbooks(source, spark, root, names)

    reader = spark.read.format(kind).options(**_OPTIONS[kind])
    if any("/" in name for name in names) and not any("=" in name for name in names):
        reader = reader.option("recursiveFileLookup", True)  # or subfolders are passed over
    with _partitions_as_text(spark):
        df = reader.load(path)
        schema = df.schema
    if not schema.names:
        raise faults.empty(source.path)
    if is_connect(spark):  # it would infer the schema again for each query, without the setting
        df = reader.schema(schema).load(path)
    # Spark reads the largest files first.
    return _typed(df, ["_metadata.file_path", "_metadata.file_block_start", _POSITION] * ordered)


def _typed(df: DataFrame, order: Sequence[str]) -> _Found:
    return df.columns, SparkFrame(df.selectExpr("*", *order)), Origin()


def _read_workbooks(source: Source, spark: SparkSession, root: str, names: list[str]) -> _Found:
    """Spark has no reader for them, and the limit on their size lets the driver be one."""
    from hanova_spark.io.workbook import read_workbooks

    read = reader_of(root, spark).read_bytes
    contents = ((name, io.BytesIO(read(f"{root}/{name}".rstrip("/")))) for name in names)
    table, origin = read_workbooks(source, contents)
    numbered = pa.table(
        [*table.columns, pa.array(range(len(table)), pa.int64())],
        names=input_columns(table.num_columns + 1),
    )
    return table.column_names, SparkFrame(create_frame(spark, numbered)), origin


@contextmanager
def _partitions_as_text(spark: SparkSession) -> Iterator[None]:
    """Spark would read a folder named zip=02134 as the number 2134."""
    setting = "spark.sql.sources.partitionColumnTypeInference.enabled"
    before = spark.conf.get(setting)
    spark.conf.set(setting, "false")
    try:
        yield
    finally:
        spark.conf.set(setting, before or "true")
