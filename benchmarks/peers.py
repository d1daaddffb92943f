"""Other libraries on the same work: ridge on one-hot interactions, and fixed effects."""

from __future__ import annotations

import threading
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.baselines import indicator_matrix
from benchmarks.harness import (
    MILLION,
    fit,
    on_disk,
    read,
    record,
    run_cases,
    speed_path,
    start_spark,
    timed,
)
from hanova_spark.frames.local.frame import to_arrow_table
from hanova_spark.model.questions.prediction import predict

TIME_LIMIT = 300
TERMS = [*combinations("abcd", 1), *combinations("abcd", 2)]
# The noise variance over that of the interactions: the best ridge penalty, which peers are told.
ALPHA = 1 / 0.5**2


def predictions(model, path: str) -> np.ndarray:
    scored = predict(model, read(path), {"prediction": "prediction"}, "", check_labels=False)
    return to_arrow_table(scored)["prediction"].to_numpy()


def ridge() -> None:
    cells = pq.read_table(speed_path(1))
    cut = len(cells) * 4 // 5  # the cells are in random order
    train, test = on_disk("train", lambda: cells[:cut]), on_disk("test", lambda: cells[cut:])
    n, y = cells["n"].to_numpy(), cells["y"].to_numpy()

    def rmse(predicted) -> float:
        return float(np.sqrt(np.average((y[cut:] - predicted) ** 2, weights=n[cut:])))

    def one_hot_ridge():
        from sklearn.linear_model import Ridge

        Z = indicator_matrix([[cells[name].to_numpy() for name in term] for term in TERMS])
        return (
            Ridge(ALPHA, solver="sparse_cg", tol=1e-6)
            .fit(Z[:cut], y[:cut], n[:cut])
            .predict(Z[cut:])
        )

    seconds, predicted = timed(one_hot_ridge)
    record("ridge-sklearn", seconds=seconds, rmse=rmse(predicted))
    automatic = {"lambdas": "auto", "cell_lambda": "auto", "noise_variance": 1}
    spark = start_spark()
    for name, session in (("memory", None), ("blocks", spark)):
        run = fit(train, session, engine=name, **automatic)
        record(f"ridge-{name}", seconds=run.seconds, rmse=rmse(predictions(run.model, test)))
    run = fit(train, **automatic, method="reml", draws=0)
    record("ridge-reml", seconds=run.seconds, rmse=rmse(predictions(run.model, test)))
    mllib(spark, train, test, total_weight=n[:cut].sum())
    spark.stop()


def mllib(spark, train: str, test: str, total_weight: float) -> None:
    """The levels are small integers, so the one-hot columns need no StringIndexer."""
    from pyspark.ml import Pipeline
    from pyspark.ml.feature import OneHotEncoder, SQLTransformer, VectorAssembler
    from pyspark.ml.regression import LinearRegression

    rows, names = spark.read.parquet(train), ["".join(term) for term in TERMS]
    sizes = {"b": 50, "c": 7, "d": 24}
    pairs = [f"{i} * {sizes[j]} + {j} AS {i}{j}" for i, j in combinations("abcd", 2)]
    hot = [f"hot_{name}" for name in names]
    # MLlib divides the loss by the total weight, and the penalty by the response's deviation.
    deviation = rows.selectExpr(
        "sqrt(sum(n * y * y) / sum(n) - pow(sum(n * y) / sum(n), 2))"
    ).first()[0]
    regression = LinearRegression(
        labelCol="y",
        weightCol="n",
        regParam=ALPHA / total_weight * deviation,
        standardization=False,
        solver="l-bfgs",
        maxIter=1000,
    )
    stages = [
        SQLTransformer(statement=f"SELECT *, {', '.join(pairs)} FROM __THIS__"),
        OneHotEncoder(inputCols=names, outputCols=hot, handleInvalid="keep"),
        VectorAssembler(inputCols=hot, outputCol="features"),
        regression,
    ]
    alarm = threading.Timer(TIME_LIMIT, spark.sparkContext.cancelAllJobs)
    alarm.start()
    try:
        seconds, model = timed(lambda: Pipeline(stages=stages).fit(rows))
    except Exception as error:
        if "cancel" not in str(error):
            raise
        record("ridge-mllib", seconds=f"over {TIME_LIMIT}")
        return
    finally:
        alarm.cancel()
    scored = model.transform(spark.read.parquet(test))
    rmse = scored.selectExpr("sqrt(sum(n * pow(y - prediction, 2)) / sum(n))").first()[0]
    record(
        "ridge-mllib",
        seconds=seconds,
        rmse=rmse,
        iterations=model.stages[-1].summary.totalIterations,
    )


def beside_pyfixest(name: str, path: str) -> None:
    """Main effects at λ = 0, which is what absorbing fixed effects computes."""
    import pyfixest

    rows = pd.read_parquet(path)
    formula = "y ~ 1 | " + " + ".join(rows.columns.drop(["n", "y"]))

    def absorb(demeaner) -> np.ndarray:
        options = {"weights": "n", "vcov": "iid", "fixef_rm": "none", "copy_data": False}
        return pyfixest.feols(formula, pd.read_parquet(path), demeaner=demeaner, **options).resid()

    peers, least = {}, np.inf
    for demeaner in (pyfixest.MapDemeaner(), pyfixest.LsmrDemeaner()):
        try:
            peers[demeaner.kind], left = timed(partial(absorb, demeaner))
            least = min(least, rows.n @ left**2)
        except ValueError as error:  # it stops at its limit of iterations
            peers[demeaner.kind] = str(error)
    run = fit(path, lambdas=[0])
    ours = rows.y - predictions(run.model, path)
    record(
        name,
        **run.figures(),
        pyfixest_seconds=peers,
        squares_over_pyfixest=float((rows.n @ ours**2) / least),
    )


def main_effects() -> None:
    beside_pyfixest("main-effects", speed_path(10))


def few_movers() -> None:
    def table() -> pa.Table:
        """Each worker has five years. One in twenty moves once, to a firm near their own."""
        rng, workers = np.random.default_rng(0), MILLION // 5
        firms = workers // 100
        worker, year = np.divmod(np.arange(5 * workers), 5)
        moves = (rng.random(workers) < 0.05) * rng.integers(1, 4, workers)
        firm = (rng.integers(0, firms, workers)[worker] + moves[worker] * (year > 2)) % firms
        y = (
            rng.normal(size=workers)[worker]
            + rng.normal(size=firms)[firm]
            + rng.normal(size=len(firm))
        )
        return pa.table({"worker": worker, "firm": firm, "n": np.ones(len(y)), "y": y})

    beside_pyfixest("few-movers", on_disk("few-movers", table))


if __name__ == "__main__":
    run_cases(main_effects, few_movers, ridge)
