"""The bytes that the blocks engine keeps for each cell and coefficient, for the sizing rules."""

from __future__ import annotations

import logging
import tempfile
from pathlib import Path
from unittest.mock import patch

from benchmarks.harness import fit, on_each_record, record, speed_path, start_spark
from hanova_spark.core import passes
from hanova_spark.engines.blocks import planning
from hanova_spark.engines.packed.passes import KEPT
from tests.helpers import delete_disk_copies


def measure(spark, scratch: Path, order: int) -> None:
    """Look at the disk after the third pass. Then delete it, so that Spark caches the blocks."""
    files, cached = {}, {}

    def look(done: logging.LogRecord) -> None:
        solve, _, number = done.pass_name.partition(", pass ")
        if solve != f"level {order}":
            return
        files[number] = {file: file.stat().st_size for file in scratch.glob("*/hanova-*/*/*")}
        stored = spark.sparkContext._jsc.sc().getRDDStorageInfo()
        cached[number] = {rdd.id(): rdd.memSize() + rdd.diskSize() for rdd in stored}
        if number == "3":
            delete_disk_copies(spark)

    options = {"engine": "blocks", "max_order": order, "lambdas": [5] * order, "max_iter": 5}
    with on_each_record(passes.log, look):
        summary = fit(speed_path(2), spark, **options).model.summary

    packed = sum(size for file, size in files["3"].items() if not file.name.startswith(KEPT))
    written = sum(size for file, size in files["3"].items() if file not in files["2"])
    copy = max(size for rdd, size in cached["4"].items() if rdd not in cached["3"])
    margins = {term: count for term, count in summary.margins.items() if 0 < term.order <= order}
    owned = sum(count for term, count in margins.items() if 0 in term and term.order == order)
    record(
        f"sizing-{order}",
        terms=len(margins),
        packed_cell=packed / summary.cells,
        cached_cell=copy / summary.cells,
        written_for_coefficient=written / owned,
    )


def main() -> None:
    # Blocks keep their own coefficients here even where the driver has room for them.
    with tempfile.TemporaryDirectory() as folder, patch.object(planning, "driver_margins") as room:
        room.return_value = 0
        spark = start_spark(**{"spark.local.dir": folder})
        for order in (1, 2, 3):
            measure(spark, Path(folder), order)
        spark.stop()


if __name__ == "__main__":
    main()
