"""A short tour that .ci/run also takes over Spark Connect and on pyspark 3.5."""

import pytest
from numpy.testing import assert_allclose

from hanova_spark import Hanova, HanovaEncoder, HanovaModel
from hanova_spark.core.expr import column
from hanova_spark.engines.blocks import planning
from hanova_spark.frames.spark.frame import SparkFrame
from hanova_spark.mixed import fitting
from hanova_spark.sklearn import HanovaRegressor
from tests import dense
from tests.helpers import grid, random_rows, to_spark
from tests.peer_rows import peer_rows

pytestmark = pytest.mark.integration

AB = ["a", "b"]


@pytest.mark.parametrize("engine", ["memory", "blocks", "sql"])
def test_fit_transform_save_and_load(spark, tmp_path, monkeypatch, engine):
    monkeypatch.setattr(planning, "ONE_TASK_CELLS", 8)
    rows, everything = random_rows(0, (4, 3)), grid((5, 3))
    cells = dense.cells_of(rows, AB)
    expected = dense.default_fit(cells, everything, AB, [[["a"], ["b"]]])

    hanova = Hanova(factorCols=AB, labelCol="y", weightCol="w", maxOrder=1, tol=1e-8, engine=engine)
    model, path = hanova.fit(to_spark(spark, rows)), str(tmp_path / "a model")
    model.save(path)
    if engine == "memory":
        model.write().overwrite().save(path)
    for each in (model, HanovaModel.load(path)):
        scored = each.transform(to_spark(spark, everything)).orderBy(AB).collect()
        assert_allclose([row.prediction for row in scored], expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore::hanova_spark.ConvergenceWarning")
def test_reml_with_intervals(spark, monkeypatch):
    monkeypatch.setattr(fitting, "SIMULATIONS", (0, 2, 2))
    rows, options = random_rows(0, (4, 3)), {"method": "reml", "draws": 2}
    hanova = Hanova(factorCols=AB, labelCol="y", engine="sql", maxIter=1, **options)
    found = hanova.fit(to_spark(spark, rows)).table("a", interval=0.9).collect()
    here = HanovaRegressor(max_iter=1, **options).fit(rows[AB], rows.y)
    assert_allclose([row.upper for row in found], here.table("a", interval=0.9).upper)


def test_rates_with_a_covariate_and_a_population(spark):
    rows = peer_rows().query("a < 6")
    given = {"family": "binomial", "draws": 2}
    hanova = Hanova(factorCols=AB, labelCol="binomial", trialsCol="n", covariateCols=["x"], **given)
    df = to_spark(spark, rows)
    found = hanova.fit(df).table("a", population=df, interval=0.9).collect()
    here = HanovaRegressor(trials="n", covariates=["x"], **given).fit(
        rows[[*AB, "n", "x"]], rows.binomial
    )
    expected = here.table("a", population=rows, interval=0.9)
    assert_allclose([row.upper for row in found], expected.upper, rtol=1e-4)


def test_an_encoder_knows_its_training_rows(spark):
    rows = random_rows(0, (4, 3)).assign(half=lambda rows: rows.index % 2)
    encoder = HanovaEncoder(
        factorCols=["a"], labelCol="y", lambdas=[0], groupCol="half", numFolds=50
    )
    df = to_spark(spark, rows)
    found = {(row.a, row.half): row.encoded for row in encoder.fit(df).transform(df).collect()}
    means = rows.groupby(["a", "half"]).y.mean()
    assert_allclose(list(found.values()), [means[a, 1 - half] for a, half in found])


def test_a_deep_plan_is_materialised(spark):
    frame = SparkFrame(spark.range(3).selectExpr("double(id) x"))
    for _ in range(60):
        frame = frame.where(column("x") > 0)
    assert frame.materialised().totals(x=column("x")) == {"x": 3.0}
    assert not [t for t in spark.catalog.listTables() if t.name.startswith("hanova_")]
