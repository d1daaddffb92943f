import time
from pathlib import Path

import pytest

from hanova_spark import Hanova
from tests.engines.test_distribution import persisted
from tests.helpers import random_rows, to_spark

pytestmark = pytest.mark.integration


def test_twenty_fits_in_one_application_do_not_grow(spark, monkeypatch):
    monkeypatch.setattr("hanova_spark.engines.blocks.ONE_TASK_CELLS", 2)
    rows, scratch = to_spark(spark, random_rows(0, (3, 2))), Path(spark.conf.get("spark.local.dir"))

    def held():
        cached = persisted(spark)
        spark._jvm.System.gc()  # Spark drops shuffle files and broadcasts only after a collection
        time.sleep(2)
        return len(cached), sum(path.is_file() for path in scratch.rglob("*"))

    for turn in range(20):
        options = {
            "lambdas": [1],
            "cellLambda": 1,
            "tol": 0.5,
            "engine": ["blocks", "sql"][turn % 2],
        }
        Hanova(factorCols=["a", "b"], labelCol="y", **options).fit(rows)
        if turn == 1:
            after_two = held()
    assert all(now <= then for now, then in zip(held(), after_two, strict=True))
