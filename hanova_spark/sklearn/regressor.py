from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import pandas as pd
from sklearn.base import RegressorMixin
from sklearn.utils import validation

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Floats
from hanova_spark.core.terms import MAX_GRID_ROWS
from hanova_spark.frames.local.frame import to_arrow_table
from hanova_spark.model.fitting.cautions import warn_if_unconverged
from hanova_spark.model.fitting.training import fit
from hanova_spark.model.questions.evaluation import evaluate
from hanova_spark.model.questions.intervals import COLUMNS, Interval
from hanova_spark.model.questions.tabulation import tabulate
from hanova_spark.model.storage.store import ModelStore
from hanova_spark.report.document import Report, build_report
from hanova_spark.sklearn.base import (
    DEFAULT,
    DEFAULT_ORDER,
    HanovaEstimator,
    add_column,
    add_weights,
    as_table,
    naming_parameters,
)
from hanova_spark.sklearn.display import SummaryAboveDiagram


class HanovaRegressor(SummaryAboveDiagram, RegressorMixin, HanovaEstimator):
    """Estimates the mean of y for every combination of the columns of X, each of them a factor.

    The arguments are the options of ``hanova fit``. ``unit``, ``frequency``, ``variance`` and
    ``rating_variance_column`` name columns of X that are not factors. ``max_order`` is lowered to
    the number of factors and, at its default, gives way to ``terms`` or to a list of ``lambdas``.

    After a fit, ``summary_`` holds what ``hanova show --json`` prints, and ``lambdas_`` and
    ``cell_lambda_`` hold the penalties.
    """

    __module__ = "hanova_spark.sklearn"

    def __init__(
        self,
        max_order: int | None = DEFAULT_ORDER,
        lambdas: str | Sequence[float] = DEFAULT.lambdas,
        cell_lambda: str | float = DEFAULT.cell_lambda,
        noise_variance: float | None = DEFAULT.noise_variance,
        method: str = DEFAULT.method,
        tol: float = DEFAULT.tol,
        *,
        terms: Sequence[str] | None = DEFAULT.terms,
        lambda_max: float | None = DEFAULT.lambda_max,
        weight_power: float = DEFAULT.weight_power,
        variance: str | None = DEFAULT.variance,
        unit: str | None = DEFAULT.unit,
        unit_variance: float | None = DEFAULT.unit_variance,
        rating_variance: float | None = DEFAULT.rating_variance,
        rating_variance_column: str | None = DEFAULT.rating_variance_column,
        folds: int = DEFAULT.folds,
        solver: str = DEFAULT.solver,
        max_iter: int = DEFAULT.max_iter,
        seed: int = DEFAULT.seed,
        draws: int | None = DEFAULT.draws,
        frequency: str | None = DEFAULT.frequency,
    ) -> None:
        self._store(locals())

    @naming_parameters()
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Rows of X, y and the weights match by position, whatever their pandas index."""
        self._adopt(fit(*self._training(X, y, sample_weight)))
        warn_if_unconverged(self._model.summary)
        return self

    def predict(self, X: Any) -> Floats:
        return self._predict(self._columns(X), ["prediction"]).column(0).to_numpy().copy()

    @naming_parameters()
    def predict_interval(
        self, X: Any, interval: float = 0.9, interval_for: str = "mean", sample_weight: Any = None
    ) -> pd.DataFrame:
        """``prediction``, ``std_error``, ``lower`` and ``upper``, after ``method="reml"``.

        With ``interval_for="observation"`` they are for a new row, of weight 1 unless given.
        """
        columns, model = self._columns(X), self._model
        if sample_weight is not None:
            options = model.summary.options.changed(weight=add_weights(columns, sample_weight))
            model = replace(model, summary=replace(model.summary, options=options))
        asked = Interval.parse(interval, interval_for) or Interval(0.9)
        return _indexed(self._predict(columns, ["prediction", *COLUMNS], model, asked), X)

    def explain(self, X: Any) -> pd.DataFrame:
        """The prediction, each level's running estimate and each term's contribution."""
        columns = self._columns(X)
        return _indexed(self._predict(columns, ["prediction", "cell_weight"], explain=True), X)

    @naming_parameters()
    def evaluate(self, X: Any, y: Any, sample_weight: Any = None) -> dict[str, Any]:
        """RMSE and MAE, as ``hanova evaluate --json`` prints them."""
        columns = self._columns(X, y)
        options = self._model.summary.options
        response = add_column(columns, validation.column_or_1d(y), None, options.roles.response)
        weight = None
        if sample_weight is not None:
            weight = add_weights(columns, sample_weight)
        return evaluate(self._model, as_table(columns), response, weight)

    @naming_parameters()
    def table(
        self,
        by: str | Sequence[str],
        where: Mapping[str, Any] | None = None,
        *,
        complete: bool = False,
        max_rows: int = MAX_GRID_ROWS,
        prefix: str = "",
        interval: float | None = None,
        interval_for: str = "mean",
    ) -> pd.DataFrame:
        """The estimate, raw mean and weight for each value of ``by``, highest estimate first."""
        validation.check_is_fitted(self)
        by = [by] if isinstance(by, str) else by
        asked = Interval.parse(interval, interval_for)
        table = tabulate(self._model, by, where or {}, complete, max_rows, prefix, asked)
        return to_arrow_table(table).to_pandas()

    def report(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> Report:
        """The charts of ``hanova report``, with the errors on held-out X and y if given."""
        validation.check_is_fitted(self)
        if X is None and y is None and sample_weight is None:
            return build_report(self._model)
        if X is None or y is None:
            raise HanovaError("A report's test rows need both X and y. Give both, or neither.")
        return build_report(self._model, lambda: self.evaluate(X, y, sample_weight))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save in the format that Spark and the command line use. Saving again adds a version."""
        validation.check_is_fitted(self)
        ModelStore(os.fspath(path)).save(self._model)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Load a model saved by any interface. It finds a DataFrame's columns by name."""
        model = ModelStore(os.fspath(path)).load()
        options = model.summary.options
        loaded = cls(**{name: options.by_name()[name] for name in cls._get_param_names()})
        loaded._adopt(model)
        loaded._is_loaded = True
        loaded.n_features_in_ = len(options.factors) + (options.roles.unit is not None)
        return loaded

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on continuous X, every row is a level of its own
        return tags

    def _other_columns(self) -> list[str | None]:
        return [self.unit, self.frequency, self.variance, self.rating_variance_column]


def _indexed(result: Any, X: Any) -> pd.DataFrame:
    frame = result.to_pandas()
    return frame.set_axis(X.index) if isinstance(X, pd.DataFrame) else frame
