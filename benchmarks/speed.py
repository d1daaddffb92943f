"""The speed table on local[2], beside plain Spark backfitting and one-core SciPy."""

from __future__ import annotations

import json
import os
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.baselines import plain_spark_sweeps, scipy_fit
from benchmarks.harness import (
    GIVEN,
    HERE,
    fit,
    read,
    record,
    run_cases,
    speed_path,
    start_spark,
    timed,
)
from hanova_spark.core.expr import column
from hanova_spark.io.write import write_table
from hanova_spark.model.questions.prediction import predict
from hanova_spark.model.storage.store import ModelStore

spark = cache(start_spark)


@cache
def given_penalties():
    """The fit that the other work on ten million cells is measured against."""
    return fit(speed_path(10), spark(), engine="blocks")


def sweeps_needed(path: str) -> list[int]:
    """Counted in memory, and kept beside the table, since it never changes."""
    kept = Path(path).with_suffix(".sweeps.json")
    if not kept.exists():
        levels = fit(path, solver="backfit").model.summary.levels
        kept.write_text(json.dumps([level.iterations for level in levels]))
    return json.loads(kept.read_text())


def plain_backfitting(path: str) -> dict:
    """One timed sweep at each level, times the sweeps that backfitting needs on this table."""
    sweeps = sweeps_needed(path)
    cached = spark().sparkContext._jsc.getPersistentRDDs
    others = set(cached())
    seconds = plain_spark_sweeps(spark(), path, "abcd", GIVEN["lambdas"])
    for rdd in set(cached()) - others:
        spark().sparkContext._jsc.sc().unpersistRDD(rdd, True)
    return {"sweeps": sweeps, "sweep_seconds": seconds, "seconds": float(np.dot(sweeps, seconds))}


def ten_million() -> None:
    path = speed_path(10)
    scipy_seconds, fitted = timed(lambda: scipy_fit(path, "abcd", GIVEN["lambdas"]))
    residual = pq.read_table(path, columns=["y"])["y"].to_numpy() - fitted

    def report(name: str, run, **ratios) -> None:
        squares = (column("y") - column("estimate")) ** 2
        agreement = run.model.tables["cells"].totals(s=squares)["s"] / (residual @ residual)
        over_scipy = run.seconds / scipy_seconds
        record(name, **run.figures(), over_scipy=over_scipy, squares_over_scipy=agreement, **ratios)

    record("scipy", seconds=scipy_seconds)
    report("memory", fit(path))
    blocks = given_penalties()
    report("blocks", blocks)
    plain = plain_backfitting(path)
    record("plain-10", **plain, over_blocks=plain["seconds"] / blocks.seconds)


def twice(work) -> list[float]:
    """The seconds of a first run, and of a second for which the JVM has compiled its code."""
    return [timed(work)[0] for _ in range(2)]


def predicting() -> None:
    """transform adds the prediction. The command adds cell_weight too, by a join to every cell."""
    path, model = speed_path(10), given_penalties().model
    with tempfile.TemporaryDirectory() as folder:
        store = ModelStore(f"{folder}/model", spark())
        saving, _ = timed(lambda: store.save(model))

        def write(table) -> None:
            write_table(table, f"{folder}/out.parquet", spark())

        copying = twice(lambda: write(read(path, spark())))
        for name, columns in {
            "transform": ["prediction"],
            "predict": ["prediction", "cell_weight"],
        }.items():
            added = {column: column for column in columns}
            seconds = twice(lambda: write(predict(store.load(), read(path, spark()), added, "")))  # noqa: B023
            ratios = np.divide(seconds, copying).tolist()
            record(name, seconds=seconds, copying=copying, ratios=ratios, saving=saving)


def sql() -> None:
    run = fit(speed_path(2), spark(), engine="sql")
    record("sql", **run.figures())
    plain = plain_backfitting(speed_path(2))
    record("plain-2", **plain, over_sql=plain["seconds"] / run.seconds)


def start_up() -> None:
    def best(*arguments: str) -> float:
        command = [sys.executable, *arguments]
        # An installed package has its bytecode, so the first run may write it.
        given = {"env": os.environ | {"PYTHONDONTWRITEBYTECODE": ""}, "capture_output": True}
        return min(timed(lambda: subprocess.run(command, check=True, **given))[0] for _ in range(5))

    rows = str(HERE.parent / "tests" / "data" / "example" / "rows.csv")
    with tempfile.TemporaryDirectory() as model:
        fitting = best(
            "-m", "hanova_spark", "fit", rows, "--factors=a,b,c", "--response=y", "--model", model
        )
    importing, helping = (
        best("-c", "import pandas, scipy.sparse"),
        best("-m", "hanova_spark", "--help"),
    )
    record(
        "start-up",
        importing=importing,
        fit_ratio=fitting / importing,
        help_ratio=helping / importing,
    )


if __name__ == "__main__":
    run_cases(start_up, ten_million, predicting, sql)
