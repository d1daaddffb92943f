import os
import time
from pathlib import Path

import pytest

from hanova_spark import Hanova
from tests.engines.test_distribution import persisted
from tests.helpers import random_rows, to_spark

pytestmark = pytest.mark.integration


FITS = 20


def test_twenty_fits_in_one_application_do_not_grow(spark, monkeypatch):
    monkeypatch.setattr("hanova_spark.engines.blocks.planning.ONE_TASK_CELLS", 2)
    rows, scratch = to_spark(spark, random_rows(0, (3, 2))), Path(spark.conf.get("spark.local.dir"))

    def held():
        """Cached datasets, shuffles, and all other temporary files."""
        cached = persisted(spark)
        spark._jvm.System.gc()  # Spark drops shuffle files only after a collection
        time.sleep(2)
        names = [name for _, _, names in os.walk(scratch) for name in names]
        shuffles = {name.split("_")[1] for name in names if name.startswith("shuffle_")}
        return cached, shuffles, {name for name in names if not name.startswith("shuffle_")}

    before = held()
    for turn in range(FITS):
        engine = ["blocks", "sql"][turn % 2]
        options = {"lambdas": [1], "cellLambda": 1, "tol": 0.5, "engine": engine}
        Hanova(factorCols=["a", "b"], labelCol="y", **options).fit(rows)

    for _ in range(30):
        cached, shuffles, files = (now - then for now, then in zip(held(), before, strict=True))
        # Spark may hold on to its latest queries, but one shuffle left by each fit is too many.
        if not cached and not files and len(shuffles) < FITS:
            return
    pytest.fail(f"Still held: {cached}, shuffles {shuffles}, and {files}")
