"""A short tour that .ci/run also takes over Spark Connect and on pyspark 3.5."""

import pytest
from numpy.testing import assert_allclose

from hanova_spark import Hanova, HanovaModel
from hanova_spark.engines import blocks
from tests import dense
from tests.helpers import grid, random_rows, to_spark

pytestmark = pytest.mark.integration

AB = ["a", "b"]


@pytest.mark.parametrize("engine", ["memory", "blocks", "sql"])
def test_fit_transform_save_and_load(spark, tmp_path, monkeypatch, engine):
    monkeypatch.setattr(blocks, "ONE_TASK_CELLS", 8)
    rows, everything = random_rows(0, (4, 3)), grid((5, 3))
    cells = dense.cells_of(rows, AB)
    expected = dense.predict(cells, everything, AB, *dense.penalties(cells, [[["a"], ["b"]]]))

    hanova = Hanova(factorCols=AB, labelCol="y", weightCol="w", maxOrder=1, tol=1e-8, engine=engine)
    model, path = hanova.fit(to_spark(spark, rows)), str(tmp_path / "a model")
    model.save(path)
    if engine == "memory":
        model.write().overwrite().save(path)
    for each in (model, HanovaModel.load(path)):
        scored = each.transform(to_spark(spark, everything)).orderBy(AB).collect()
        assert_allclose([row.prediction for row in scored], expected, atol=1e-6)
