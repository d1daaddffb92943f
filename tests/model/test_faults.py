"""Interrupted fits, saves and predictions. tests/integration kills real Spark processes."""

import itertools
import logging
import signal
import subprocess
import sys

import pytest
from numpy.testing import assert_allclose

from hanova_spark import Hanova, HanovaError
from hanova_spark.core import solvers
from hanova_spark.core.options import Options
from hanova_spark.engines.blocks import planning
from hanova_spark.mixed.fisher_scoring import FisherScoring
from hanova_spark.model.fitting import checkpoints, training
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.storage.store import ModelStore
from tests import dense
from tests.helpers import (
    EXAMPLE,
    Runner,
    delete_disk_copies,
    example_rows,
    grid,
    predict_here,
    random_rows,
    to_spark,
)

AB = ["a", "b"]
ROWS = random_rows(0, (5, 3))
GIVEN = {"factors": AB, "response": "y", "weight": "w", "lambdas": [2], "cell_lambda": 3}


class Crash(Exception):
    pass


def at_iteration(monkeypatch, number, action):
    record, count = solvers._Progress.record, itertools.count(1)

    def recording(self, residual):
        record(self, residual)
        if next(count) == number:
            action()

    monkeypatch.setattr(solvers._Progress, "record", recording)


def crash():
    raise Crash


@pytest.fixture
def coefficients_on_executors(monkeypatch):
    monkeypatch.setattr(planning, "driver_margins", lambda *_: 0)


def assert_is_right(model):
    everything = grid((6, 3))
    expected = dense.predict(dense.cells_of(ROWS, AB), everything, AB, [2], 3)
    assert_allclose(predict_here(model, everything), expected, atol=1e-6)


@pytest.mark.usefixtures("coefficients_on_executors")
def test_a_fit_resumes_from_its_checkpoint(engine, tmp_path, monkeypatch, caplog):
    options = Options.parse(GIVEN | {"engine": engine.name, "tol": 1e-8})
    monkeypatch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 0)
    at_iteration(monkeypatch, 3, crash)
    with pytest.raises(Crash):
        training.fit(engine.table(ROWS), options, Checkpoints(str(tmp_path), engine.spark))

    monkeypatch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 1e9)
    with caplog.at_level(logging.INFO):
        model = training.fit(
            engine.table(ROWS[::-1]), options, Checkpoints(str(tmp_path), engine.spark)
        )
    assert "after pass 4" in caplog.text
    assert_is_right(model)


@pytest.mark.parametrize("dense_columns", [0, 100])
def test_reml_resumes_between_its_rounds(memory, tmp_path, monkeypatch, caplog, dense_columns):
    monkeypatch.setattr("hanova_spark.mixed.dense.DENSE_COLUMNS", dense_columns)
    options = Options.parse({"factors": AB, "response": "y", "method": "reml", "draws": 2})
    whole = training.fit(memory.table(ROWS), options)
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 0)
        patch.setattr(FisherScoring, "_learn", lambda *_: crash())
        training.fit(memory.table(ROWS), options, Checkpoints(str(tmp_path), None))
    with caplog.at_level(logging.INFO):
        resumed = training.fit(memory.table(ROWS), options, Checkpoints(str(tmp_path), None))
    assert "Resuming" in caplog.text
    assert resumed.summary == whole.summary


def test_resuming_repeats_no_pass_at_any_point_of_a_search(memory, tmp_path, monkeypatch):
    from hanova_spark.engines.memory import MemoryEngine

    options = Options.parse({"factors": "a,b,c", "response": "y", "lambdas": "cv", "tol": 1e-3})
    table, passes, run = memory.table(example_rows()), [], MemoryEngine.run
    monkeypatch.setattr(MemoryEngine, "run", lambda *a, **k: passes.append(1) or run(*a, **k))
    monkeypatch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 0)
    expected, whole = training.fit(table, options).summary, len(passes)
    for iteration in (2, 12, 30):
        folder = str(tmp_path / str(iteration))
        passes.clear()
        with monkeypatch.context() as patch, pytest.raises(Crash):
            at_iteration(patch, iteration, crash)
            training.fit(table, options, Checkpoints(folder, None))
        assert training.fit(table, options, Checkpoints(folder, None)).summary == expected
        assert len(passes) == whole + 1 + 2  # the interrupted pass, and one for each Z'Z


def test_a_checkpoint_of_other_data_or_options_is_refused(memory, tmp_path):
    checkpoints = Checkpoints(str(tmp_path), None)
    training.fit(memory.table(ROWS), Options.parse(GIVEN), checkpoints)
    with pytest.raises(HanovaError, match=r"other options \(--lambdas\)"):
        training.fit(memory.table(ROWS), Options.parse(GIVEN | {"lambdas": [3]}), checkpoints)
    nudged = ROWS.assign(y=ROWS.y + 1e-12 * (ROWS.index == 7))
    with pytest.raises(HanovaError, match="other data"):
        training.fit(memory.table(nudged), Options.parse(GIVEN), checkpoints)


@pytest.mark.usefixtures("coefficients_on_executors")
@pytest.mark.parametrize("name", ["blocks", "sql"])
def test_losing_all_that_executors_hold_gives_the_same_model(spark, name, monkeypatch, caplog):
    stored = spark.sparkContext._jsc.getPersistentRDDs
    before = set(stored())

    def lose():
        for rdd in set(stored()) - before:
            spark.sparkContext._jsc.sc().unpersistRDD(rdd, True)
        delete_disk_copies(spark)

    at_iteration(monkeypatch, 2, lose)
    with caplog.at_level(logging.DEBUG, "hanova_spark"):
        assert_is_right(Runner(name, spark).fit(ROWS, **GIVEN, tol=1e-8))
    assert {"blocks": "missed its blocks", "sql": "Solving again"}[name] in caplog.text


def lose_executors_before_the_first_save(spark, monkeypatch):
    stored, save = spark.sparkContext._jsc.getPersistentRDDs, ModelStore.save
    before, is_first = set(stored()), iter([True])

    def losing(*arguments, **details):
        for rdd in set(stored()) - before if next(is_first, False) else ():
            spark.sparkContext._jsc.sc().unpersistRDD(rdd, True)
        return save(*arguments, **details)

    monkeypatch.setattr(ModelStore, "save", losing)


@pytest.mark.parametrize("name", ["blocks", "sql"])
def test_executors_lost_between_the_solve_and_the_save(spark, hanova, tmp_path, monkeypatch, name):
    ROWS.to_parquet(tmp_path / "rows.parquet")
    lose_executors_before_the_first_save(spark, monkeypatch)
    fit = ["--factors", "a,b", "--response", "y", "--weight", "w", "--tol", "1e-8"]
    fit += ["--lambdas", "2", "--cell-lambda", "3"]
    fit += ["--model", tmp_path / "model", "--checkpoint", tmp_path / "checkpoint"]
    status, _, log = hanova("fit", tmp_path / "rows.parquet", *fit, "--engine", name)
    assert (status, "Resuming from the checkpoint" in log) == (0, True), log
    assert_is_right(ModelStore(tmp_path / "model").load())


def test_a_spark_stage_whose_executors_were_lost_is_still_saved(spark, tmp_path, monkeypatch):
    lose_executors_before_the_first_save(spark, monkeypatch)
    given = {"lambdas": [2], "cellLambda": 3, "tol": 1e-8, "engine": "blocks"}
    model = Hanova(factorCols=AB, labelCol="y", weightCol="w", **given).fit(to_spark(spark, ROWS))
    model.save(str(tmp_path))
    assert_is_right(ModelStore(tmp_path).load())


def killed_at(function, *arguments):
    """Run the command in a process that kills itself on reaching a function of os or pyarrow."""
    program = (
        "import os, signal, sys, pyarrow.parquet; from hanova_spark.cli.main import main;"
        f"{function} = lambda *_, **__: os.kill(os.getpid(), signal.SIGKILL); main(sys.argv[1:])"
    )
    assert subprocess.run([sys.executable, "-c", program, *arguments]).returncode == -signal.SIGKILL


@pytest.mark.integration
def test_a_kill_during_a_save_or_a_prediction_leaves_the_earlier_ones(hanova, tmp_path):
    model, output, rows = tmp_path / "model", tmp_path / "scores.csv", EXAMPLE / "rows.csv"
    fit = ["fit", rows, "--factors", "a,b,c", "--response", "y", "--model", model]
    killed_at("os.link", *fit)  # a first save, whose remains must not block the next
    assert hanova(*fit, "--lambdas", "1,5")[0] == 0
    for function in ("pyarrow.parquet.write_table", "os.link"):
        killed_at(function, *fit)
        assert ModelStore(model).load().summary.lambdas == [1, 5]

    output.write_text("earlier")
    killed_at("os.replace", "predict", rows, "--model", model, "--output", output)
    assert output.read_text() == "earlier"


def test_a_failed_prediction_on_spark_leaves_the_earlier_output(spark, hanova, tmp_path):
    model, output, rows = tmp_path / "model", tmp_path / "scores.parquet", tmp_path / "rows.csv"
    hanova("fit", EXAMPLE / "rows.csv", "--factors", "a", "--response", "y", "--model", model)
    rows.write_text("a,other\n" + "a0,1\n" * 20_000 + "a0,1,too many\n")
    output.write_text("earlier")
    status, _, err = hanova(
        "predict", rows, "--model", model, "--output", output, "--engine", "sql"
    )
    assert (status, "too many" in err, output.read_text()) == (2, True, "earlier")
    assert {path.name for path in tmp_path.iterdir()} == {"model", "scores.parquet", "rows.csv"}
