"""The report of a model of ten million cells: its time on local Spark, and the size of its file."""

from __future__ import annotations

import multiprocessing
import resource
import sys
import tempfile
from pathlib import Path

from benchmarks.harness import DATA, QUICK, fit, record, run_cases, speed_path, timed
from hanova_spark.cli.main import main
from hanova_spark.model.store import ModelStore

STORE = ModelStore(str(DATA / f"model-10{'-quick' * QUICK}"))


def large_model() -> None:
    if not STORE.numbers():
        # Fitting takes gigabytes, which would count as the report's.
        saving = multiprocessing.get_context("fork").Process(
            target=lambda: STORE.save(fit(speed_path(10)).model)
        )
        saving.start()
        saving.join()
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        command = ["report", "--model", STORE.path, "--output", str(page), "--master", "local[2]"]
        seconds, status = timed(lambda: main(command))
        if status:
            sys.exit(status)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
        record(
            "report",
            cells=STORE.version().summary.cells,
            seconds_with_spark_start=seconds,
            file_megabytes=page.stat().st_size / 1e6,
            peak_driver_python_megabytes=peak / (2**20 if sys.platform == "darwin" else 2**10),
        )


if __name__ == "__main__":
    run_cases(large_model)
