from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from pyspark.ml.util import MLReadable
from pyspark.sql import DataFrame

from hanova_spark.core.terms import MAX_GRID_ROWS
from hanova_spark.frames.spark.frame import SparkFrame, to_dataframe
from hanova_spark.ml.params import OUTPUT_PARAMS, HanovaParams, naming_params
from hanova_spark.ml.persistence import FittedStage
from hanova_spark.model.questions.evaluation import evaluate
from hanova_spark.model.questions.intervals import COLUMNS, Interval
from hanova_spark.model.questions.prediction import predict
from hanova_spark.model.questions.tabulation import tabulate
from hanova_spark.report.document import Report, build_report
from hanova_spark.report.notebook import notebook_summary


class HanovaModel(FittedStage, HanovaParams, MLReadable["HanovaModel"]):
    """A fitted model. Get one from ``Hanova.fit`` or ``HanovaModel.load``."""

    __module__ = "hanova_spark"  # a saved pipeline names its stages by this path
    _saved_params = tuple(OUTPUT_PARAMS)

    def explain(self, dataset: DataFrame, prefix: str = "") -> DataFrame:
        """``transform``, plus each level's running estimate and each term's contribution."""
        return self._predict(dataset, prefix)

    @naming_params()
    def evaluate(self, dataset: DataFrame) -> dict[str, Any]:
        """RMSE and MAE, as ``hanova evaluate --json`` prints them."""
        return evaluate(self._model, self._table(dataset), self.getOrDefault("labelCol"))

    @naming_params()
    def table(
        self,
        by: str | Sequence[str],
        where: Mapping[str, Any] | None = None,
        *,
        complete: bool = False,
        maxRows: int = MAX_GRID_ROWS,
        prefix: str = "",
        interval: float | None = None,
        intervalFor: str = "mean",
    ) -> DataFrame:
        """The estimate, raw mean and weight for each value of ``by``, highest estimate first."""
        model = self._model.moved_to(SparkFrame(self._spark.range(0)))
        by = [by] if isinstance(by, str) else by
        asked = Interval.parse(interval, intervalFor)
        return to_dataframe(tabulate(model, by, where or {}, complete, maxRows, prefix, asked))

    def report(self, test: DataFrame | None = None) -> Report:
        """The charts of ``hanova report``, with the errors on ``test`` if it is given."""
        errors = None if test is None else lambda: self.evaluate(test)
        return build_report(self._model, errors, self._spark)

    def _repr_html_(self) -> str:
        return notebook_summary(self._model.summary)

    def _transform(self, dataset: DataFrame) -> DataFrame:
        return self._predict(dataset, None)

    @naming_params()
    def _predict(self, dataset: DataFrame, explain_prefix: str | None) -> DataFrame:
        names = {"prediction": self.getOrDefault("predictionCol")}
        if weight_column := self.getOrDefault("cellWeightCol"):
            names["cell_weight"] = weight_column
        interval = Interval.parse(self.getOrDefault("interval"), self.getOrDefault("intervalFor"))
        if interval is not None:
            params = ("stdErrorCol", "lowerCol", "upperCol")
            names |= dict(zip(COLUMNS, map(self.getOrDefault, params), strict=True))
        remedy = (
            "Set predictionCol, cellWeightCol, stdErrorCol, lowerCol or upperCol to another name, "
            "or give explain() a prefix."
        )
        table = self._table(dataset)
        checked = not dataset.isStreaming
        return to_dataframe(
            predict(self._model, table, names, remedy, explain_prefix, checked, interval)
        )
