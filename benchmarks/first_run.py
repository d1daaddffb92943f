"""What a user runs: no options, as the first work of a new Spark application.

Every figure comes from an application of its own, with no warm-up, and so does every baseline.
Starting Spark is not timed.
"""

from __future__ import annotations

import logging
import tempfile
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import asdict, dataclass
from functools import cache
from multiprocessing import get_context

import numpy as np
import pyarrow.parquet as pq
from pyspark.sql import functions as F

from benchmarks import harness
from benchmarks.baselines import scipy_fit
from benchmarks.harness import (
    DATA,
    GIVEN,
    MILLION,
    QUICK,
    on_disk,
    on_each_record,
    record,
    run_cases,
    speed_path,
    start_spark,
    timed,
)
from benchmarks.tables import event_rows, with_response
from hanova_spark import Hanova, HanovaModel
from hanova_spark.core import passes

FACTORS = ["city", "device", "hour"]
PART = 5  # millions of rows in a file


def event_files(millions: int) -> list[str]:
    folder = DATA / f"events{'-quick' * QUICK}"
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"{part}.parquet" for part in range(millions // PART)]
    for seed, path in enumerate(paths):
        if not path.exists():
            pq.write_table(event_rows(PART * MILLION, seed), path.with_suffix(".tmp"))
            path.with_suffix(".tmp").rename(path)
    return list(map(str, paths))


@dataclass
class Run:
    seconds: float
    steps: dict[str, float]  # the seconds of the named passes, summed for each step


def in_new_application(work: Callable, paths: list[str], *arguments) -> Run:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_run, work, paths, *arguments).result()


def _run(work: Callable, paths: list[str], *arguments) -> Run:
    spark, steps = start_spark(warm=False), Counter()

    def add_to_its_step(done: logging.LogRecord) -> None:
        steps[done.pass_name.partition(",")[0]] += done.seconds

    with on_each_record(passes.log, add_to_its_step):
        seconds, _ = timed(lambda: work(spark.read.parquet(*paths), *arguments))
    spark.stop()
    return Run(seconds, dict(steps))


def compare(name: str, run: Run, baseline: float) -> None:
    record(name, **asdict(run), baseline=baseline, ratio=run.seconds / baseline)


def group(rows, factors) -> None:
    rows.groupBy(factors).agg(F.count("y"), F.avg("y"), F.var_samp("y")).toArrow()


def fit(rows, params, path=None) -> None:
    model = Hanova(labelCol="y", **params).fit(rows)
    if path:
        model.save(path)


def copy(rows, path, model=None) -> None:
    rows = rows.select(*FACTORS, "y")
    rows = HanovaModel.load(model).transform(rows) if model else rows
    rows.write.mode("overwrite").parquet(path)


def many_rows() -> None:
    paths = event_files(100)
    grouping = in_new_application(group, paths, FACTORS).seconds
    for name, params in {
        "many-rows": {"factorCols": FACTORS},
        "many-rows-weighted": {"factorCols": FACTORS, "weightCol": "w"},
        "many-rows-accented": {"factorCols": ["accented", *FACTORS[1:]]},
    }.items():
        compare(name, in_new_application(fit, paths, params), grouping)


def transform() -> None:
    paths = event_files(20)
    with tempfile.TemporaryDirectory() as folder:
        in_new_application(fit, paths[:1], {"factorCols": FACTORS}, f"{folder}/model")
        copying = in_new_application(copy, paths, f"{folder}/out").seconds
        run = in_new_application(copy, paths, f"{folder}/out", f"{folder}/model")
    compare("transform-rows", run, copying)


@cache
def scipy_seconds() -> float:
    path = speed_path(10)
    return timed(lambda: scipy_fit(path, "abcd", GIVEN["lambdas"]))[0]


def fit_cells(path: str, saves: bool = True, **params) -> Run:
    params = {"factorCols": list("abcd"), "weightCol": "n"} | params
    with tempfile.TemporaryDirectory() as folder:
        return in_new_application(fit, [path], params, folder if saves else None)


def many_cells() -> None:
    given = {"lambdas": GIVEN["lambdas"], "cellLambda": GIVEN["cell_lambda"]}
    compare("many-cells-given", fit_cells(speed_path(10), False, **given), scipy_seconds())
    compare("many-cells", fit_cells(speed_path(10)), scipy_seconds())


@cache
def gaussian_reml() -> Run:
    return fit_cells(speed_path(10), method="reml")


def many_cells_reml() -> None:
    compare("many-cells-reml", gaussian_reml(), scipy_seconds())


def _in_memory(path: str, options: dict) -> Run:
    return Run(harness.fit(path, **options).seconds, {})


def in_new_process(path: str, **options) -> Run:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_in_memory, path, options).result()


def many_cells_in_memory() -> None:
    compare("many-cells-memory", in_new_process(speed_path(10)), scipy_seconds())


def many_pairs() -> None:
    def table():
        rng = np.random.default_rng(0)
        return with_response([rng.integers(0, n, MILLION // 10) for n in (200, *[10] * 11)], rng)

    path, estimated = on_disk("many-pairs", table), {"lambdas": "auto", "cell_lambda": "auto"}
    default = in_new_process(path, **estimated).seconds
    compare("many-pairs-reml", in_new_process(path, method="reml", **estimated), default)


if __name__ == "__main__":
    run_cases(many_rows, transform, many_cells, many_cells_reml, many_cells_in_memory, many_pairs)
