"""What the benchmarks share: tables on disk, Spark sessions, timing and the record of results."""

from __future__ import annotations

import json
import logging
import os
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.tables import speed_table
from hanova_spark.core.options import Options
from hanova_spark.io.read_local import read_local
from hanova_spark.io.source import Source
from hanova_spark.model.fitted import Model
from hanova_spark.model.fitting import training

HERE = Path(__file__).parent
DATA = Path(os.environ.get("HANOVA_BENCH_DATA", HERE / "data"))
QUICK = bool(os.environ.get("HANOVA_BENCH_QUICK"))
MILLION = 20_000 if QUICK else 1_000_000
GIVEN = {"lambdas": [1, 5], "cell_lambda": "inf"}

os.environ |= {"PYSPARK_PYTHON": sys.executable, "SPARK_LOCAL_IP": "127.0.0.1"}
os.environ["PYTHONWARNINGS"] = "ignore::FutureWarning"
warnings.simplefilter("ignore", FutureWarning)


def on_disk(name: str, make: Callable[[], pa.Table]) -> str:
    path = DATA / f"{name}{'-quick' * QUICK}.parquet"
    if not path.exists():
        DATA.mkdir(exist_ok=True)
        pq.write_table(make(), path.with_suffix(".tmp"), row_group_size=500_000)
        path.with_suffix(".tmp").rename(path)
    return str(path)


def speed_path(millions: int) -> str:
    """The first factor grows with the table, so that every size is equally sparse."""
    cells = millions * MILLION
    return on_disk(f"speed-{millions}", lambda: speed_table(cells, (cells // 1000, 50, 7, 24)))


def start_spark(master: str = "local[2]", warm: bool = True, **settings: str):
    from pyspark.sql import SparkSession

    defaults = {
        "spark.driver.memory": "6g",
        "spark.sql.shuffle.partitions": "8",
        "spark.ui.showConsoleProgress": "false",
        "spark.ui.enabled": "false",
        "spark.log.level": "ERROR",
    }
    spark = SparkSession.builder.master(master).config(map=defaults | settings).getOrCreate()
    if warm:
        warm_up = on_disk("warm-up", lambda: speed_table(200_000, (200, 50, 7, 24)))
        fit(warm_up, spark, engine="blocks", max_iter=2)  # starting Python workers is start-up too
    return spark


def spark_ui(spark, resource: str):
    """What this application's own UI, on loopback, says about it."""
    context = spark.sparkContext
    url = f"{context.uiWebUrl}/api/v1/applications/{context.applicationId}/{resource}"
    return json.load(build_opener(ProxyHandler({})).open(url))


@dataclass
class Timed:
    model: Model
    seconds: float
    pass_seconds: dict[str, float]  # the median, by the name of the solve
    before_first_pass: float
    last_pass_end: float  # by the clock

    def figures(self) -> dict:
        summary = self.model.summary
        return {
            "seconds": self.seconds,
            "engine": summary.engine,
            "cells": summary.cells,
            "coefficients": sum(summary.margins.values()),
            "iterations": [order["iterations"] for order in summary.to_json()["levels"]],
            "converged": not summary.unconverged,
            "before_first_pass": self.before_first_pass,
            "pass_seconds": self.pass_seconds,
        }


@contextmanager
def on_each_record(log: logging.Logger, action: Callable[[logging.LogRecord], object]):
    handler = logging.Handler()
    handler.emit = action
    log.setLevel(logging.DEBUG)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)


def fit(path: str, spark=None, **given) -> Timed:
    """From Parquet on disk to a fitted model whose tables are computed."""
    factors = [name for name in pq.read_schema(path).names if name not in ("n", "y")]
    options = Options.parse({"factors": factors, "response": "y", "weight": "n"} | GIVEN | given)
    ends, log = defaultdict(list), logging.getLogger("hanova_spark")
    log.propagate = False

    def note_iteration(done: logging.LogRecord) -> None:
        if hasattr(done, "tol"):
            ends[done.args[0]].append(time.time())

    start = time.time()
    with on_each_record(log, note_iteration):
        model = training.fit(read(path, spark), options)
    seconds = time.time() - start
    passes = {name: float(np.median(np.diff(each))) for name, each in ends.items() if each[1:]}
    times = [end for each in ends.values() for end in each] or [start]
    return Timed(model, seconds, passes, min(times) - start, max(times))


def read(path: str, spark=None):
    if spark is None:
        return read_local(Source(path))
    from hanova_spark.io.read_spark import read_spark

    return read_spark(Source(path), spark)


def timed(work: Callable):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


def record(name: str, **figures) -> None:
    rounded = json.loads(json.dumps(figures), parse_float=lambda text: float(f"{float(text):.5g}"))
    print(f"{name}: {json.dumps(rounded)}", flush=True)
    (HERE / "results").mkdir(exist_ok=True)
    (HERE / "results" / f"{name}.json").write_text(json.dumps(rounded, indent=1))


def plot_path(name: str) -> Path:
    """A quick run leaves the pictures in the docs alone."""
    return (HERE / "results" if QUICK else HERE.parent / "docs") / name


def run_cases(*cases: Callable[[], None]) -> None:
    """Run every case, or those named on the command line."""
    for case in cases:
        if case.__name__ in sys.argv[1:] or not sys.argv[1:]:
            case()
