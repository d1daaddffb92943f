"""The package's own tables as folders of Parquet files, with checksums that every read verifies."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

from hanova_spark.core.protocol import Frame
from hanova_spark.engines.local.frame import LocalFrame
from hanova_spark.io.files import LocalFiles, is_local_path, local_path

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

UNREADABLE = (OSError, pa.ArrowException)


def read(path: str, spark: SparkSession | None) -> Frame:
    if spark is None:
        files = [local_path(path) / name for name in LocalFiles().list(path)]
        parts = [pq.ParquetFile(file, page_checksum_verification=True).read() for file in files]
        return LocalFrame.from_arrow(pa.concat_tables(parts, promote_options="default"))

    from hanova_spark.engines.spark.frame import SparkFrame
    from hanova_spark.io.spark_files import literal

    reader = spark.read.option("parquet.page.verify-checksum.enabled", "true")
    return SparkFrame(reader.parquet(literal(path)))


def write(frame: Frame, path: str, spark: SparkSession | None) -> None:
    if spark is None or (isinstance(frame, LocalFrame) and path.startswith("file:")):
        assert is_local_path(path)
        folder = local_path(path)
        folder.mkdir(parents=True)
        pq.write_table(frame.to_arrow(), folder / "part-00000.parquet", write_page_checksum=True)
        return

    from hanova_spark.engines.spark.frame import SparkFrame

    SparkFrame(spark.range(0)).fetch(frame).df.write.parquet(path)
