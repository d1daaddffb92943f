"""--ordered auto, and the remark of a fit that sees an order which it was not told of."""

import logging
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from hanova_spark import HanovaError, HanovaWarning
from hanova_spark.core.options import Options
from hanova_spark.core.terms import Term
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.mixed.fisher_scoring import FisherScoring
from hanova_spark.model.fitting import checkpoints, finding_order, training
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.sklearn import HanovaRegressor
from tests.helpers import predict_here, to_spark
from tests.model.test_faults import Crash, crash

QUICK = {"tol": 1e-3, "draws": 0}


def waves(seed=0, common=1.0, own=0.0, levels=(6, 24)):
    """b's levels are numbers, along which runs a common wave, and one for each level of a."""
    rng = np.random.default_rng(seed)
    a, b = np.indices(levels).reshape(2, -1).repeat(2, axis=1)
    phases = 2 * np.pi * np.arange(levels[0]) / levels[0]
    y = rng.normal(size=levels[0])[a] + common * np.sin(b / 5) + own * np.sin(b / 5 + phases[a])
    y += rng.normal(0, 0.2, levels)[a, b] + rng.normal(0, 0.2, len(a))
    return pd.DataFrame({"a": [f"a{i}" for i in a], "b": b, "y": y})


def as_dates(rows):
    return rows.assign(b=np.datetime_as_string(np.datetime64("2024-12-20") + rows.b.to_numpy()))


def found(runner, rows, **options):
    return runner.fit(rows, ordered="auto", **QUICK | options).summary.options.spec.ordered


@pytest.mark.parametrize(
    "rows",
    [waves(), as_dates(waves(common=0, own=1)), waves().assign(b=lambda r: r.b.where(r.b != 3))],
    ids=["main effect", "interaction of dates", "missing label"],
)
def test_auto_gives_the_model_of_the_named_factor(memory, rows):
    auto, named = (memory.fit(rows, ordered=given, **QUICK) for given in ("auto", "b"))
    assert auto.summary == named.summary


def test_auto_on_spark(spark, tmp_path):
    from hanova_spark import Hanova, HanovaModel

    rows = as_dates(waves())
    stage = Hanova(factorCols=["b"], labelCol="y", orderedCols="auto", engine="blocks", **QUICK)
    model = stage.fit(to_spark(spark, rows))
    assert model.summary["options"]["ordered"] == ["b"]
    model.save(str(tmp_path / "model"))
    assert HanovaModel.load(str(tmp_path / "model")).getOrderedCols() == ["b"]


def test_auto_takes_neither_text_nor_a_mix_of_numbers_and_dates(memory):
    rows = waves()
    assert found(memory, rows.assign(b=[f"b{i:02}" for i in rows.b])) is None
    assert found(memory, rows.assign(b=as_dates(rows).b.where(rows.b > 0, "7"))) is None


def test_auto_finds_a_number_with_a_level_for_each_row(memory):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.uniform(0, 6, 80)})
    rows["y"] = np.sin(rows.a) + rng.normal(0, 0.2, 80)
    with pytest.warns(HanovaWarning, match="name it in --ordered"):
        memory.fit(rows, method="reml", **QUICK)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert found(memory, rows) == ("a",)


def z_of(scores):
    """A matrix of chains by levels."""
    chain, level = (labels.ravel().astype(str) for labels in np.indices(scores.shape))
    table = pa.table({"factor_0": chain, "factor_1": level, "score": scores.ravel()})
    term = Term([0, 1] if len(scores) > 1 else [1])
    return finding_order.likeness(LocalFrame.from_arrow(table), term, 1)


@pytest.mark.parametrize("shape", [(1, 9), (1, 60), (40, 4), (40, 12)])
def test_a_meaningless_order_is_seldom_found(shape):
    """The chains have one profile between them, and heavy tails. Over 5 of 100 has the chance 1e-3
    at a rate of 1%."""
    rng = np.random.default_rng(0)
    z = [
        z_of(rng.normal(size=(shape[0], 1)) * rng.standard_t(3, shape[1]) + rng.normal(size=shape))
        for _ in range(100)
    ]
    assert np.sum(np.array(z) > finding_order.CLEAR) <= 5
    assert max(z) < finding_order.STRONG


def test_a_trend_shows_in_few_levels_and_at_any_scale():
    assert z_of(np.arange(8.0)[None]) > finding_order.CLEAR
    assert z_of(np.ones((1, 50))) < finding_order.CLEAR
    walks = np.random.default_rng(0).normal(size=(10, 20)).cumsum(axis=1)
    assert z_of(1e-150 * walks) == pytest.approx(z_of(walks))


def test_the_tests_agree_on_spark(spark):
    from hanova_spark.frames.spark.frame import spark_table

    there = spark_table(spark.range(1)).frame
    rows = as_dates(waves()).groupby(["a", "b"], as_index=False).y.mean()
    rows.columns = ["factor_0", "factor_1", "score"]
    for term, margins in [(Term([0, 1]), rows), (Term([1]), rows[rows.factor_0 == "a0"])]:
        here = LocalFrame.from_arrow(pa.Table.from_pandas(margins, preserve_index=False))
        z = [finding_order.likeness(frame, term, 1) for frame in (here, there.fetch(here))]
        assert z[0] == pytest.approx(z[1])


@pytest.mark.parametrize("common", [1.0, 0.0])
def test_scikit_learn_keeps_auto_and_the_model_what_was_found(common, tmp_path):
    rows = waves(common=common)
    X, y = rows[["a", "b"]], rows.y
    X = X if common else X.assign(b="b" + X.b.astype(str))
    regressor = HanovaRegressor(ordered="auto", **QUICK).fit(X, y)
    expected = ("b",) if common else None
    assert clone(regressor).get_params()["ordered"] == "auto"
    regressor.update(X, y[::-1].to_numpy()).save(tmp_path)  # which leaves no order to be found
    loaded = HanovaRegressor.load(tmp_path)
    assert (loaded.ordered, loaded.method) == (expected, "reml")
    assert_allclose(loaded.predict(X), regressor.predict(X))


@pytest.mark.integration
@pytest.mark.parametrize("in_second", [False, True])
def test_auto_resumes_in_either_of_its_fits(memory, tmp_path, monkeypatch, caplog, in_second):
    rows = waves()
    options = Options.parse({"factors": "a,b", "response": "y", "ordered": "auto"} | QUICK)
    whole = training.fit(memory.table(rows), options)
    monkeypatch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 0)
    learn = FisherScoring._learn

    def learn_or_crash(*arguments):
        return crash() if ("Fitting again" in caplog.text) == in_second else learn(*arguments)

    caplog.set_level(logging.INFO)
    with monkeypatch.context() as patch, pytest.raises(Crash):
        patch.setattr(FisherScoring, "_learn", learn_or_crash)
        training.fit(memory.table(rows), options, Checkpoints(str(tmp_path), None))
    with pytest.raises(HanovaError, match="other data"):
        training.fit(memory.table(rows[1:]), options, Checkpoints(str(tmp_path), None))
    monkeypatch.setattr(checkpoints, "WORK_BETWEEN_SAVES", 1e9)
    resumed = training.fit(memory.table(rows), options, Checkpoints(str(tmp_path), None))
    assert caplog.text.count("Resuming") == 1 + in_second
    assert_allclose(predict_here(resumed, rows), predict_here(whole, rows))
    Checkpoints(str(tmp_path), None).clear()
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("method", ["hanova", "reml"])
@pytest.mark.filterwarnings("error")
def test_a_plain_fit_remarks_once_on_a_strong_order(memory, caplog, method):
    caplog.set_level(logging.INFO)
    rows = waves()
    for quiet in (rows.assign(b=rows.b * 7 % 24), rows.assign(b="b" + rows.b.astype(str))):
        memory.fit(quiet, method=method, tol=1e-3)
    memory.fit(rows, ordered="b", **QUICK)
    assert "--ordered" not in caplog.text
    model = memory.fit(rows, method=method, tol=1e-3)
    assert caplog.text.count("levels of 'b' are alike. --ordered") == 1
    assert not model.summary.notes


def test_the_remark_on_spark_needs_no_job_without_numbers(spark, caplog, monkeypatch):
    from hanova_spark.frames.spark.frame import SparkFrame
    from tests.helpers import Runner

    caplog.set_level(logging.INFO)
    model = Runner("blocks", spark).fit(waves(), tol=1e-3)
    assert caplog.text.count("levels of 'b' are alike") == 1
    levels = model.tables["levels"].to_arrow().to_pandas()
    levels["factor_1"] = "b" + levels.factor_1
    monkeypatch.setattr(SparkFrame, "to_local", lambda _: crash())
    as_text = LocalFrame.from_arrow(pa.Table.from_pandas(levels, preserve_index=False))
    finding_order.remark_on_order(model, as_text)
