"""HANOVA for pandas and scikit-learn. It runs in this process, and needs no Java."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Floats
from hanova_spark.core.options import OPTIONS, Options
from hanova_spark.core.rows import Table, fold
from hanova_spark.core.terms import MAX_GRID_ROWS
from hanova_spark.engines.local.frame import local_table, to_arrow_table
from hanova_spark.model.evaluation import evaluate
from hanova_spark.model.fitted import Model
from hanova_spark.model.intervals import COLUMNS, Interval
from hanova_spark.model.prediction import predict
from hanova_spark.model.store import ModelStore
from hanova_spark.model.tabulation import tabulate
from hanova_spark.model.training import fit, warn_if_unconverged
from hanova_spark.report.document import Report, build_report
from hanova_spark.report.overview import SummaryAboveDiagram

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils import validation
except ImportError as error:
    raise ImportError(
        "hanova_spark.sklearn needs scikit-learn: pip install 'scikit-learn>=1.6'"
    ) from error

__all__ = ["HanovaRegressor"]

_DEFAULT = Options()
_DEFAULT_ORDER = 2


class HanovaRegressor(SummaryAboveDiagram, RegressorMixin, BaseEstimator):
    """Estimates the mean of y for every combination of the columns of X, each of them a factor.

    The arguments are the options of ``hanova fit``. ``unit``, ``variance`` and
    ``rating_variance_column`` name columns of X that are not factors. ``max_order`` is lowered to
    the number of factors and, at its default, gives way to ``terms`` or to a list of ``lambdas``.

    After a fit, ``summary_`` holds what ``hanova show --json`` prints, and ``lambdas_`` and
    ``cell_lambda_`` hold the penalties.
    """

    def __init__(
        self,
        max_order: int | None = _DEFAULT_ORDER,
        lambdas: str | Sequence[float] = _DEFAULT.lambdas,
        cell_lambda: str | float = _DEFAULT.cell_lambda,
        noise_variance: float | None = _DEFAULT.noise_variance,
        method: str = _DEFAULT.method,
        tol: float = _DEFAULT.tol,
        *,
        terms: Sequence[str] | None = _DEFAULT.terms,
        lambda_max: float | None = _DEFAULT.lambda_max,
        weight_power: float = _DEFAULT.weight_power,
        variance: str | None = _DEFAULT.variance,
        unit: str | None = _DEFAULT.unit,
        unit_variance: float | None = _DEFAULT.unit_variance,
        rating_variance: float | None = _DEFAULT.rating_variance,
        rating_variance_column: str | None = _DEFAULT.rating_variance_column,
        folds: int = _DEFAULT.folds,
        solver: str = _DEFAULT.solver,
        max_iter: int = _DEFAULT.max_iter,
        seed: int = _DEFAULT.seed,
        draws: int | None = _DEFAULT.draws,
    ) -> None:
        arguments = locals()
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Rows of X, y and the weights match by position, whatever their pandas index."""
        columns = self._columns(X, y, reset=True)
        others = (self.unit, self.variance, self.rating_variance_column)
        factors = [name for name in columns if name not in others]
        given = self.get_params() | {"factors": factors}
        given["response"] = _add(columns, validation.column_or_1d(y, warn=True), y, "y")
        if sample_weight is not None:
            given["weight"] = _add(columns, _weights(sample_weight), sample_weight, "weight")

        order = OPTIONS["max_order"].parse(self.max_order)
        is_implied = (
            self.terms is not None or OPTIONS["lambdas"].parse(self.lambdas) not in _SEARCHED
        )
        if order is not None:
            given["max_order"] = min(order, len(factors))
            if is_implied and order == _DEFAULT_ORDER:
                given["max_order"] = None
        self._adopt(fit(_table(columns), Options.parse(given)))
        warn_if_unconverged(self._model.summary)
        return self

    def predict(self, X: Any) -> Floats:
        return self._predict(self._columns(X), ["prediction"]).column(0).to_numpy().copy()

    def predict_interval(
        self, X: Any, interval: float = 0.9, interval_for: str = "mean", sample_weight: Any = None
    ) -> pd.DataFrame:
        """``prediction``, ``std_error``, ``lower`` and ``upper``, after ``method="reml"``.

        With ``interval_for="observation"`` they are for a new row, of weight 1 unless given.
        """
        columns, model = self._columns(X), self._model
        if sample_weight is not None:
            options = replace(
                model.summary.options, weight=_add(columns, _weights(sample_weight), None, "weight")
            )
            model = replace(model, summary=replace(model.summary, options=options))
        asked = Interval.parse(interval, interval_for) or Interval(0.9)
        return _indexed(self._predict(columns, ["prediction", *COLUMNS], model, asked), X)

    def explain(self, X: Any) -> pd.DataFrame:
        """The prediction, each level's running estimate and each term's contribution."""
        columns = self._columns(X)
        return _indexed(self._predict(columns, ["prediction", "cell_weight"], explain=True), X)

    def evaluate(self, X: Any, y: Any, sample_weight: Any = None) -> dict[str, Any]:
        """RMSE and MAE, as ``hanova evaluate --json`` prints them."""
        columns = self._columns(X, y)
        options = self._model.summary.options
        response = _add(columns, validation.column_or_1d(y), None, options.response)
        weight = None
        if sample_weight is not None:
            weight = _add(columns, _weights(sample_weight), None, "weight")
        return evaluate(self._model, _table(columns), response, weight)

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
        loaded = cls(**{name: getattr(options, name) for name in cls._get_param_names()})
        loaded._adopt(model)
        loaded._is_loaded = True
        loaded.n_features_in_ = len(options.factors) + (options.unit is not None)
        return loaded

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        tags.regressor_tags.poor_score = True  # on continuous X, every row is a level of its own
        return tags

    def _adopt(self, model: Model) -> None:
        summary = model.summary
        self._model, self._is_loaded = model, False
        self.summary_ = summary.to_json()
        self.lambdas_, self.cell_lambda_ = list(summary.lambdas), summary.cell_lambda
        self.n_iter_ = max(1, sum(level.iterations for level in summary.levels))

    def _predict(
        self,
        columns: Mapping[str, Any],
        wanted: Sequence[str],
        model: Model | None = None,
        interval: Interval | None = None,
        explain: bool = False,
    ) -> Any:
        table = _table(columns)
        # The result leaves X out, so a prefix that no column of X has rules out any clash.
        prefix = "_" * max(map(len, table.names))
        names = {name: prefix + name for name in wanted}
        scored = predict(
            model or self._model, table, names, "", prefix if explain else None, interval=interval
        )
        added = to_arrow_table(scored).select(range(len(table.names), len(scored.names)))
        return added.rename_columns([name.removeprefix(prefix) for name in added.column_names])

    def _columns(self, X: Any, y: Any = "no_validation", reset: bool = False) -> dict[str, Any]:
        """The columns of X by name. Those of an array are named x0, x1 and so on."""
        if not reset:
            validation.check_is_fitted(self)
        if not isinstance(X, pd.DataFrame) and hasattr(X, "to_pandas"):
            X = X.to_pandas()
        if not isinstance(X, pd.DataFrame):
            # NumPy would turn a list that mixes text and numbers into text, and NaN into "nan".
            X = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
            X = validation.check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
        has_names = isinstance(X, pd.DataFrame) and all(isinstance(c, str) for c in X.columns)
        if has_names and X.columns.has_duplicates:
            raise HanovaError(f"X has two columns named {X.columns[X.columns.duplicated()][0]!r}.")
        by_name = has_names and not reset and (self._is_loaded or self._has_other_columns())
        if not by_name:
            validation.validate_data(self, X, y, reset=reset, skip_check_array=True)

        if has_names and (reset or by_name or hasattr(self, "feature_names_in_")):
            names = list(X.columns)
        elif reset:
            names = [f"x{i}" for i in range(X.shape[1])]
        else:
            options = self._model.summary.options
            names = list(getattr(self, "feature_names_in_", [*options.factors, options.unit]))
        values = X.iloc if isinstance(X, pd.DataFrame) else X
        return {names[i]: values[:, i] for i in range(X.shape[1])}

    def _has_other_columns(self) -> bool:
        return any((self.unit, self.variance, self.rating_variance_column))


_SEARCHED = ("auto", "cv")


def _indexed(result: Any, X: Any) -> pd.DataFrame:
    frame = result.to_pandas()
    return frame.set_axis(X.index) if isinstance(X, pd.DataFrame) else frame


def _weights(sample_weight: Any) -> Any:
    weights = np.asarray(sample_weight)
    if weights.ndim != 1:
        raise HanovaError(f"sample_weight must have one dimension; its shape is {weights.shape}.")
    return weights


def _add(columns: dict[str, Any], values: Any, original: Any, name: str) -> str:
    """Add a column under its Series' name if it has one, changed until no other column has it."""
    validation.check_consistent_length(next(iter(columns.values())), values)
    if isinstance(getattr(original, "name", None), str) and original.name:
        name = original.name
    while fold(name) in map(fold, columns):
        name += "_"
    columns[name] = values
    return name


def _table(columns: Mapping[str, Any]) -> Table:
    return local_table(list(columns), list(columns.values()), len(next(iter(columns.values()))))
