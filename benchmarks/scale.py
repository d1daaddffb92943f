"""Tables and models larger than the memory of the processes that fit them.

The paper's method gets two executors of 450 MB, the least that Spark accepts, and a driver of 1 GB.
REML gets two of 3 GB and a driver of 2 GB. Each case has a process of its own.
"""

from __future__ import annotations

import logging
import multiprocessing
import sys
import threading
from collections import Counter
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np
import psutil

from benchmarks.harness import (
    MILLION,
    fit,
    on_disk,
    on_each_record,
    record,
    speed_path,
    start_spark,
)
from benchmarks.tables import with_response
from hanova_spark.core import passes


def cluster(driver: str, executor_megabytes: int):
    memory = {"spark.driver.memory": driver, "spark.executor.memory": f"{executor_megabytes}m"}
    master = f"local-cluster[2,1,{executor_megabytes}]"
    return start_spark(master, **memory, **{"spark.locality.wait": "30s"})


def children():
    """This benchmark's own processes, each with its command and its resident bytes."""
    for process in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):  # it has just ended
            yield process, " ".join(process.cmdline()), process.memory_info().rss


@contextmanager
def peaks(spark):
    """Peak megabytes: resident by kind of process, and cached by Spark in memory and on disk."""
    most, done = Counter(), threading.Event()

    def sample() -> Counter:
        now = Counter(driver_python=psutil.Process().memory_info().rss)
        for _, command, resident in children():
            kind = "driver_jvm" if "SparkSubmit" in command else "executor_python"
            now["executor_jvm" if "ExecutorBackend" in command else kind] += resident
        cached = spark.sparkContext._jsc.sc().getRDDStorageInfo()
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

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield most
    finally:
        done.set()
        watcher.join()


def in_own_process(work) -> None:
    """Generating a table takes gigabytes, which would count as the driver's."""
    process = multiprocessing.get_context("fork").Process(target=work)
    process.start()
    process.join()
    if process.exitcode:
        raise SystemExit(process.exitcode)


def wide_path() -> str:
    def table():
        rng, levels = np.random.default_rng(0), 2 * MILLION
        lead = np.repeat(np.arange(levels), 5)
        return with_response([lead, *(rng.integers(0, n, len(lead)) for n in (50, 24))], rng)

    return on_disk("wide", table)


def _measure(name: str, path, spark, **options):
    with peaks(spark) as most:
        run = fit(path(), spark, **options)
    record(name, **run.figures(), peak_megabytes=most)
    spark.stop()  # a cluster that outlives its application fills the log with errors
    return run.model


def many_coefficients() -> None:
    in_own_process(wide_path)
    _measure("scale-coefficients", wide_path, cluster("1g", 450))


def many_cells() -> None:
    in_own_process(partial(speed_path, 50))
    _measure("scale-cells", partial(speed_path, 50), cluster("1g", 450))


def long_path() -> str:
    def table():
        rng, lead = np.random.default_rng(0), np.repeat(np.arange(20 * MILLION), 2)
        others = [rng.integers(0, n, len(lead)) for n in (50, 24)]
        return with_response([lead, *others], rng, order=1)

    return on_disk("long", table)


def reml_coefficients() -> None:
    """Main effects, with draws for intervals. One executor is killed in the middle of a solve."""
    in_own_process(long_path)
    spark, killed = cluster("2g", 3072), []

    def kill_once(done: logging.LogRecord) -> None:
        if done.pass_name == "effects, pass 3" and not killed:
            killed.append(next(p for p, command, _ in children() if "ExecutorBackend" in command))
            killed[0].kill()

    options = {"method": "reml", "lambdas": "auto", "cell_lambda": "auto", "max_order": 1}
    with on_each_record(passes.log, kill_once):
        summary = _measure("scale-reml", long_path, spark, **options).summary
    sds = {each.name: each.sd for each in summary.components}
    record("scale-reml-fit", killed=len(killed), draws=len(summary.reml.mean_errors), sds=sds)


if __name__ == "__main__":
    for case in (many_coefficients, many_cells, reml_coefficients):
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            in_own_process(case)
