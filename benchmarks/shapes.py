"""How a pass of the blocks engine responds to a table's size, its skew and its number of terms."""

from __future__ import annotations

from datetime import datetime
from functools import cache

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.harness import (
    MILLION,
    Timed,
    fit,
    on_disk,
    plot_path,
    record,
    run_cases,
    spark_ui,
    speed_path,
    start_spark,
)
from benchmarks.tables import with_response
from hanova_spark.engines.blocks import planning

PASSES = 6  # at each level; enough to time one


@cache
def spark():
    return start_spark(**{"spark.ui.enabled": "true"})


def last_pass(run: Timed) -> dict:
    """The Spark stage in which a fit's last iteration went over the blocks."""
    for stage in spark_ui(spark(), "stages?status=complete&details=true"):
        started = datetime.fromisoformat(stage["submissionTime"].replace("GMT", "Z")).timestamp()
        if started < run.last_pass_end and stage["shuffleWriteRecords"] > 1_000:
            return stage
    raise LookupError("no pass shuffled any margins")


def sizes() -> None:
    millions, nanoseconds = [1, 10, 50], []
    for size in millions:
        run = fit(speed_path(size), spark(), engine="blocks", max_iter=PASSES)
        stage, cells = last_pass(run), run.model.summary.cells
        nanoseconds.append(1e9 * run.pass_seconds["level 2"] / cells)
        shuffled = stage["shuffleWriteBytes"]
        record(
            f"size-{size}", **run.figures(), ns_per_cell=nanoseconds[-1], shuffled_bytes=shuffled
        )
        del run

    figure, axes = plt.subplots(figsize=(5.5, 3.2), layout="constrained")
    axes.plot(millions, nanoseconds, marker="o")
    axes.set(xscale="log", xlabel="Cells", ylabel="Nanoseconds per cell and pass", ylim=0)
    axes.set_xticks(millions, [f"{size * MILLION / 1e6:g} million" for size in millions])
    axes.set_title("A pass over six two-way terms, on two cores")
    figure.savefig(plot_path("scaling.png"), dpi=120)


def skew() -> None:
    def table():
        rng, cells = np.random.default_rng(0), 2 * MILLION
        lead = np.where(np.arange(cells) % 2, rng.integers(1, 2_000, cells), 0)
        others = [rng.integers(0, levels, cells) for levels in (300, 300, 300)]
        return with_response([lead, *others], rng)

    cores, planning.cores = planning.cores, lambda _: 8  # to see eight tasks
    run = fit(on_disk("skew", table), spark(), engine="blocks", max_iter=2)
    planning.cores = cores
    work = [task["taskMetrics"]["executorRunTime"] for task in last_pass(run)["tasks"].values()]
    record("skew", **run.figures(), tasks=len(work), largest_task_share=max(work) / sum(work))


def many_factors() -> None:
    def table():
        rng = np.random.default_rng(0)
        return with_response([rng.integers(0, n, MILLION) for n in (200, *[10] * 11)], rng)

    def counted(passes: int):
        before = len(spark_ui(spark(), "sql?details=false&length=100000"))
        run = fit(path, spark(), engine="blocks", lambdas=["inf", 5], max_iter=passes, tol=1e-12)
        return len(spark_ui(spark(), "sql?details=false&length=100000")) - before, run

    path = on_disk("many-factors", table)
    (few, _), (more, run) = counted(1), counted(1 + PASSES)
    record("many-factors", **run.figures(), queries_per_iteration=(more - few) / PASSES)


if __name__ == "__main__":
    run_cases(skew, many_factors, sizes)
