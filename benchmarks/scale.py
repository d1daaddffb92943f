"""Tables and models larger than the memory of the processes that fit them.

Two executors of 450 MB, the least that Spark accepts, and a driver of 1 GB.
"""

from __future__ import annotations

import multiprocessing
import threading
from collections import Counter
from contextlib import contextmanager
from functools import cache

import numpy as np
import psutil

from benchmarks.harness import MILLION, fit, on_disk, record, run_cases, speed_path, start_spark
from benchmarks.tables import with_response


@cache
def spark():
    memory = {"spark.driver.memory": "1g", "spark.executor.memory": "450m"}
    return start_spark("local-cluster[2,1,512]", **memory)


@contextmanager
def peaks():
    """Peak megabytes: resident by kind of process, and cached by Spark in memory and on disk."""
    most, done = Counter(), threading.Event()

    def sample() -> Counter:
        now, this = Counter(), psutil.Process()
        now["driver_python"] = this.memory_info().rss
        for process in this.children(recursive=True):
            try:
                command, resident = " ".join(process.cmdline()), process.memory_info().rss
            except psutil.Error:
                continue
            kind = "driver_jvm" if "SparkSubmit" in command else "executor_python"
            now["executor_jvm" if "ExecutorBackend" in command else kind] += resident
        cached = spark().sparkContext._jsc.sc().getRDDStorageInfo()
        now["largest_cached_table"] = max((r.memSize() + r.diskSize() for r in cached), default=0)
        now["cached_on_disk"] = sum(rdd.diskSize() for rdd in cached)
        return now

    def watch() -> None:
        while not done.wait(0.5):
            most.update(
                {
                    kind: size / 2**20 - most[kind]
                    for kind, size in sample().items()
                    if size / 2**20 > most[kind]
                }
            )

    spark()
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield most
    finally:
        done.set()
        watcher.join()


def _make_elsewhere(make) -> None:
    # Generating a table takes gigabytes, which would count as the driver's.
    process = multiprocessing.get_context("fork").Process(target=make)
    process.start()
    process.join()


def wide_path() -> str:
    def table():
        rng, levels = np.random.default_rng(0), 2 * MILLION
        lead = np.repeat(np.arange(levels), 5)
        return with_response([lead, *(rng.integers(0, n, len(lead)) for n in (50, 24))], rng)

    return on_disk("wide", table)


def many_coefficients() -> None:
    with peaks() as most:
        run = fit(wide_path(), spark())
    record("many-coefficients", **run.figures(), peak_megabytes=most)


def many_cells() -> None:
    with peaks() as most:
        run = fit(speed_path(50), spark())
    record("many-cells", **run.figures(), peak_megabytes=most)


if __name__ == "__main__":
    _make_elsewhere(lambda: (wide_path(), speed_path(50)))
    run_cases(many_coefficients, many_cells)
    spark().stop()
