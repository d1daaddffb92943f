"""Held-out error on public tables, and the recovery of units on simulated ratings."""

from __future__ import annotations

import pandas as pd

from benchmarks.harness import record, run_cases, start_spark, timed
from benchmarks.public_tables import public_tables
from benchmarks.ratings import unit_recovery
from hanova_spark.sklearn import HanovaRegressor


def held_out() -> None:
    for table in public_tables():
        (X, y), test = (table.train[table.factors], table.train[table.response]), table.test
        reports = {
            lambdas: HanovaRegressor(lambdas=lambdas)
            .fit(X, y)
            .evaluate(test[table.factors], test[table.response])
            for lambdas in ("auto", "paper", "cv")
        }
        baselines = {name: errors["rmse"] for name, errors in reports["auto"]["baselines"].items()}
        record(f"accuracy-{table.name}", **baselines, **{k: v["rmse"] for k, v in reports.items()})


def cost_of_cv() -> None:
    from hanova_spark import Hanova

    spark = start_spark()
    for table in public_tables():
        rows = spark.createDataFrame(table.train)
        hanova = Hanova(factorCols=table.factors, labelCol=table.response, engine="blocks")
        seconds = {
            lambdas: timed(lambda: hanova.setLambdas(lambdas).fit(rows))[0]  # noqa: B023
            for lambdas in ("auto", "cv")
        }
        record(f"cv-cost-{table.name}", **seconds, ratio=seconds["cv"] / seconds["auto"])


def units() -> None:
    record("units", **pd.DataFrame(map(unit_recovery, range(20))).mean())


if __name__ == "__main__":
    run_cases(held_out, units, cost_of_cv)
