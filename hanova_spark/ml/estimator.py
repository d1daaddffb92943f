from __future__ import annotations

from functools import partial
from typing import Any

from pyspark.ml import Estimator
from pyspark.ml.util import DefaultParamsReadable, DefaultParamsWritable
from pyspark.sql import DataFrame

from hanova_spark.core.errors import HanovaError
from hanova_spark.frames.spark.frame import spark_table
from hanova_spark.ml.model import HanovaModel
from hanova_spark.ml.params import HanovaParams, naming_params
from hanova_spark.model.fitting.cautions import warn_if_unconverged
from hanova_spark.model.fitting.checkpoints import Checkpoints
from hanova_spark.model.fitting.training import fit
from hanova_spark.model.questions.intervals import NEEDS_REML


class Hanova(
    Estimator[HanovaModel], HanovaParams, DefaultParamsReadable["Hanova"], DefaultParamsWritable
):
    """Estimates the mean of ``labelCol`` for every combination of ``factorCols``.

    >>> model = Hanova(factorCols=["zip", "cuisine", "price"], labelCol="rating").fit(ratings)
    >>> model.transform(restaurants)  # adds "prediction"

    ``explainParams()`` describes every param.
    """

    __module__ = "hanova_spark"  # a saved pipeline names its stages by this path

    def __init__(self, **params: Any) -> None:
        super().__init__()
        self.setParams(**params)

    @naming_params()
    def _fit(self, dataset: DataFrame) -> HanovaModel:
        options = self._options()
        if self.getOrDefault("interval") is not None and options.spec.method != "reml":
            raise HanovaError(NEEDS_REML)
        folder = self.getOrDefault("checkpointDir")
        checkpoints = Checkpoints(folder, dataset.sparkSession) if folder else None
        table = spark_table(dataset)
        model = fit(table, options, checkpoints)
        if checkpoints is not None:
            checkpoints.clear()
        warn_if_unconverged(model.summary)
        fitted = HanovaModel(model, dataset.sparkSession)
        fitted._resetUid(self.uid)
        fitted._fit_again = partial(fit, table, options)
        return self._copyValues(fitted)
