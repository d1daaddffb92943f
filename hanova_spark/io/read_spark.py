"""Reading a table with Spark, with settings under which it misreads nothing silently."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.rows import Table, input_columns
from hanova_spark.engines.spark.compile import text
from hanova_spark.engines.spark.frame import SparkFrame
from hanova_spark.io.dialect import Dialect
from hanova_spark.io.files import open_files
from hanova_spark.io.source import CATALOG, Source, is_pattern
from hanova_spark.io.spark_files import literal

_CSV = {
    "multiLine": True,  # or a line break in quotes starts a new row
    "mode": "FAILFAST",  # or a short row is padded with nulls
    "columnPruning": False,  # or it is padded all the same
    "unescapedQuoteHandling": "STOP_AT_DELIMITER",
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "csv": Dialect().spark_options() | _CSV,
    "json": {"mode": "FAILFAST"},
    "parquet": {"mergeSchema": True},
    "orc": {"mergeSchema": True},
}


def read_spark(source: Source, spark: SparkSession, ordered: bool = False) -> Table:
    """``ordered`` adds columns that can sort the rows back into the order of the input."""
    order = ["monotonically_increasing_id()"]
    try:
        if source.is_catalog:
            kind, df = "table", spark.table(source.path.removeprefix(CATALOG))
        else:
            kind, df = _read_files(source, spark)
            # Spark reads the largest files first.
            order = ["_metadata.file_path", "_metadata.file_block_start", *order]
        names = tuple(df.columns)
    except AnalysisException as error:
        raise HanovaError(f"Cannot read {source.path}: {str(error).splitlines()[0]}") from None
    order = order if ordered else []
    order_columns = tuple(f"order_{i}" for i in range(len(order)))
    own = input_columns(len(names))
    df = df.selectExpr("*", *order).toDF(*own, *order_columns)
    if kind == "csv":
        df = df.selectExpr(*map(_decoded_or_error, own), *order_columns)
    return Table(names, SparkFrame(df), order_columns)


def _read_files(source: Source, spark: SparkSession) -> tuple[str, DataFrame]:
    files, path = open_files(source.path, spark)
    names = list(files.list(path))
    if names or not is_pattern(source.path):
        path = literal(path)
    else:
        names, path = [""], source.path
    kind = source.format_of(names)
    if kind == "csv" and "\\" in path:  # with multiLine, Spark expands the name a second time
        raise HanovaError(
            f"Spark cannot read a CSV whose path has any of []{{}}*?. Rename {source.path}."
        )
    reader = spark.read.format(kind).options(**_OPTIONS[kind])
    # Spark would match parts by position, whatever their headers say. Its check of them refuses
    # a column with no name, as pandas and R write, so a lone file goes without.
    reader = reader.option("enforceSchema", len(names) == 1 and not is_pattern(source.path))
    if any("/" in name for name in names) and not any("=" in name for name in names):
        reader = reader.option("recursiveFileLookup", True)  # or subfolders are passed over
    with _partitions_as_text(spark):
        df = reader.load(path)
        if not df.columns:
            raise HanovaError(f"The input {source.path} is empty: it has no rows.")
    return kind, df


def _decoded_or_error(name: str) -> str:
    """Spark turns bytes that it cannot decode into U+FFFD, which would merge different labels."""
    failure = f"raise_error(concat('Not UTF-8: ', {name}))"
    return f"if(contains({name}, {text(chr(0xFFFD))}), {failure}, {name}) AS {name}"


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
