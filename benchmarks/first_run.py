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
import pyarrow as pa
import pyarrow.parquet as pq
from pyspark.sql import functions as F
from scipy.special import expit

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
COVARIATES = [f"x{j}" for j in range(5)]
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
    passes: int = 0  # that the engine makes once the cells are packed, but for the model's tables


def in_new_application(work: Callable, paths: list[str], *arguments) -> Run:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(_run, work, paths, *arguments).result()


def _run(work: Callable, paths: list[str], *arguments) -> Run:
    spark, steps, names = start_spark(warm=False), Counter(), []

    def add_to_its_step(done: logging.LogRecord) -> None:
        steps[done.pass_name.partition(",")[0]] += done.seconds
        names.append(done.pass_name)

    with on_each_record(passes.log, add_to_its_step):
        seconds, _ = timed(lambda: work(spark.read.parquet(*paths), *arguments))
    spark.stop()
    return Run(seconds, dict(steps), sum(", pass " in name for name in names))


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


def _with_counts() -> pa.Table:
    """The speed table's means, halved, are the log odds of its n trials."""
    table, rng = pq.read_table(speed_path(10)), np.random.default_rng(1)
    n = table["n"].to_numpy()
    successes = rng.binomial(n.astype(int), expit(table["y"].to_numpy() / 2 - 1))
    return table.drop_columns("y").append_column("y", pa.array(successes))


def _with_covariates() -> pa.Table:
    """Two describe the levels of a factor, and three vary from cell to cell."""
    table, rng = pq.read_table(speed_path(10)), np.random.default_rng(2)
    codes = [table[name].to_numpy() for name in "ab"]
    columns = [rng.normal(size=own.max() + 1)[own] for own in codes]
    columns += [rng.normal(size=len(table)) + columns[0] for _ in range(3)]
    y = table["y"].to_numpy() + 0.3 * sum(columns)
    others = {name: table[name] for name in "abcdn"}
    return pa.table(others | dict(zip(COVARIATES, columns, strict=True)) | {"y": y})


def with_trends(millions: int = 10) -> pa.Table:
    """Random walks along d for each level of a and of b, and a slope of x for each of a."""
    table, rng = pq.read_table(speed_path(millions)), np.random.default_rng(3)
    a, b, d = (table[name].to_numpy() for name in "abd")
    walks = [rng.normal(0, 0.2, (own.max() + 1, d.max() + 1)).cumsum(1)[own, d] for own in (a, b)]
    x = rng.normal(size=len(table))
    y = table["y"].to_numpy() + sum(walks) + rng.normal(0.3, 0.3, a.max() + 1)[a] * x
    return pa.table({name: table[name] for name in "abcdn"} | {"x": x, "y": y})


def many_cells_with_trends() -> None:
    path = on_disk("speed-10-trends", with_trends)
    plain = fit_cells(path, method="reml").seconds
    for name, params in {"ordered": {"orderedCols": ["d"]}, "slope": {"slopes": ["x:a"]}}.items():
        compare(f"many-cells-{name}", fit_cells(path, **params), plain)


def many_cells_beyond_gaussian() -> None:
    for name, (make, params) in {
        "binomial": (_with_counts, {"family": "binomial", "trialsCol": "n", "weightCol": None}),
        "covariates": (_with_covariates, {"covariateCols": COVARIATES}),
    }.items():
        run = fit_cells(on_disk(f"speed-10-{name}", make), **params)
        compare(f"many-cells-{name}", run, gaussian_reml().seconds)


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
    run_cases(
        many_rows,
        transform,
        many_cells,
        many_cells_reml,
        many_cells_beyond_gaussian,
        many_cells_with_trends,
        many_cells_in_memory,
        many_pairs,
    )
