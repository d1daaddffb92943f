"""REML beside lme4, GPBoost and LightGBM, and the coverage of its intervals."""

from __future__ import annotations

import multiprocessing
import shutil
import subprocess
import tempfile
import time
from collections.abc import Callable
from itertools import combinations

import numpy as np
import pandas as pd
from scipy.special import expit

from benchmarks.coverage import coverage
from benchmarks.harness import HERE, MILLION, QUICK, record, run_cases, timed
from benchmarks.public_tables import PublicTable, public_tables
from hanova_spark.sklearn import HanovaRegressor

TIME_LIMIT = 10 if QUICK else 90
SCORED_ROWS = 1_000  # to predict a rate, GPBoost simulates its variance, which is slow
UNFINISHED = {"seconds": None, "rmse": None}


def rmse(table: PublicTable, predictions) -> float:
    return float(np.sqrt(np.mean((table.test[table.response] - predictions) ** 2)))


def reml(table: PublicTable) -> dict:
    model, train = HanovaRegressor(method="reml"), table.train
    seconds, _ = timed(lambda: model.fit(train[table.factors], train[table.response]))
    return {"seconds": seconds, "rmse": rmse(table, model.predict(table.test[table.factors]))}


def lme4(table: PublicTable) -> dict:
    if shutil.which("Rscript") is None:
        raise SystemExit("This benchmark needs R and lme4, such as Debian's r-cran-lme4.")
    with tempfile.TemporaryDirectory() as folder:
        files = [f"{folder}/train.csv", f"{folder}/test.csv"]
        for rows, file in zip((table.train, table.test), files, strict=True):
            rows.rename(columns={table.response: "y"}).to_csv(file, index=False)
        try:
            printed = subprocess.check_output(
                ["Rscript", HERE / "lme4.R", *files], timeout=TIME_LIMIT
            )
        except subprocess.TimeoutExpired:
            return UNFINISHED
    return dict(zip(UNFINISHED, map(float, printed.split()), strict=True))


def _gpboost(table: PublicTable) -> dict:
    import gpboost

    terms = [*combinations(table.factors, 1), *combinations(table.factors, 2), table.factors]
    groups = pd.concat([table.rows.groupby(list(term)).ngroup() for term in terms], axis=1)
    train, test = (groups.loc[rows.index].to_numpy() for rows in (table.train, table.test))

    def work():
        model = gpboost.GPModel(group_data=train, likelihood="gaussian")
        return model.fit(y=table.train[table.response], X=np.ones(len(train)))

    seconds, model = timed(work)
    predicted = model.predict(group_data_pred=test, X_pred=np.ones(len(test)))["mu"]
    return {"seconds": seconds, "rmse": rmse(table, predicted)}


def gpboost(table: PublicTable) -> dict:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        try:
            return pool.apply_async(_gpboost, [table]).get(TIME_LIMIT)
        except multiprocessing.TimeoutError:
            return UNFINISHED


def boosted(table: PublicTable, **objective: object) -> tuple[float, np.ndarray]:
    """LightGBM with native categories, stopped early on a tenth of the training rows."""
    import lightgbm

    X, y = table.rows[table.factors].astype("category"), table.rows[table.response]
    check = table.train.index[::10]
    train = table.train.index.difference(check)
    settings = objective | {"learning_rate": 0.03, "verbose": -1}
    sets = [lightgbm.Dataset(X.loc[rows], y[rows]) for rows in (train, check)]
    stop = [lightgbm.early_stopping(50, verbose=False)]
    seconds, model = timed(
        lambda: lightgbm.train(settings, sets[0], 3000, sets[1:], callbacks=stop)
    )
    return seconds, model.predict(X.loc[table.test.index])


def lightgbm(table: PublicTable) -> dict:
    seconds, predictions = boosted(table, objective="l2")
    return {"seconds": seconds, "rmse": rmse(table, predictions)}


def peers() -> None:
    for table in public_tables():
        found = {each.__name__: each(table) for each in (reml, lme4, gpboost, lightgbm)}
        ours = found["reml"]["seconds"]
        ratios = {name: own["seconds"] / ours for name, own in found.items() if own["seconds"]}
        record(f"mixed-{table.name}", **found, over_reml=ratios)


def _crossed_table(family: str) -> tuple[pd.DataFrame, np.ndarray]:
    """Rows of two crossed factors, and each row's true mean."""
    rng = np.random.default_rng(0)
    levels = {"a": MILLION // 20, "b": MILLION // 100}
    rows = pd.DataFrame({name: rng.integers(0, count, MILLION) for name, count in levels.items()})
    link = sum(rng.normal(0, 0.5, count)[rows[name]] for name, count in levels.items())
    if family == "gaussian":
        return rows.assign(y=link + rng.normal(0, 0.5, MILLION)), link
    return rows.assign(y=1.0 * (rng.random(MILLION) < expit(link))), expit(link)


def _crossed_reml(rows: pd.DataFrame, family: str) -> Callable:
    options = {"max_order": 1, "cell_lambda": "inf", "draws": 0}
    model = HanovaRegressor(method="reml", family=family, **options)
    return model.fit(rows[["a", "b"]], rows.y).predict


def _crossed_gpboost(rows: pd.DataFrame, family: str) -> Callable:
    import gpboost

    model = gpboost.GPModel(
        group_data=rows[["a", "b"]].to_numpy(),
        likelihood="gaussian" if family == "gaussian" else "bernoulli_logit",
        matrix_inversion_method="iterative",
    )
    model.fit(y=rows.y.to_numpy(), X=np.ones(len(rows)))
    return lambda new: model.predict(group_data_pred=new.to_numpy(), X_pred=np.ones(len(new)))["mu"]


def _on_crossed(fit: Callable, family: str) -> dict:
    import gpboost  # noqa: F401, so that its import is not timed

    rows, truth = _crossed_table(family)
    start = time.process_time()
    seconds, predict = timed(lambda: fit(rows, family))
    cpu_seconds = time.process_time() - start
    errors = predict(rows[["a", "b"]][:SCORED_ROWS]) - truth[:SCORED_ROWS]
    rmse = float(np.sqrt(np.mean(errors**2)))
    return {"seconds": seconds, "cpu_seconds": cpu_seconds, "rmse": rmse}


def crossed() -> None:
    """Main effects with no intervals, each fitted in a new process."""
    for family in ("gaussian", "binomial"):
        found = {}
        for name, fit in {"reml": _crossed_reml, "gpboost": _crossed_gpboost}.items():
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                found[name] = pool.apply(_on_crossed, [fit, family])
        ratios = {key: found["gpboost"][key] / ours for key, ours in found["reml"].items()}
        record(f"crossed-{family}", **found, gpboost_over_reml=ratios)


def intervals() -> None:
    for name, options in {"default": {}, "fewest-draws": {"draws": 16}}.items():
        record(f"coverage-{name}", **coverage(range(5 if QUICK else 100), **options))


if __name__ == "__main__":
    run_cases(peers, crossed, intervals)
