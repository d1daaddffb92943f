"""Saves a Spark pipeline, unfitted and fitted. Run it under the release to be kept:

python make_pipeline.py FOLDER
"""

import sys
from pathlib import Path

from pyspark.ml import Pipeline
from pyspark.sql import SparkSession

from hanova_spark import Hanova, HanovaEncoder

spark, folder = SparkSession.builder.master("local[1]").getOrCreate(), Path(sys.argv[1]).absolute()
rows = spark.read.csv(str(Path(__file__).parents[1] / "example" / "rows.csv"), header=True)
given = {"factorCols": list("abc"), "labelCol": "y", "lambdas": [1, 5], "cellLambda": 20}
stages = [HanovaEncoder(**given, numFolds=2, tol=1e-10), Hanova(**given, tol=1e-10)]
Pipeline(stages=stages).save(str(folder / "unfitted"))
Pipeline(stages=stages).fit(rows).save(str(folder / "fitted"))
for checksum in list(folder.rglob(".*.crc")):
    checksum.unlink()
