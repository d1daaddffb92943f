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
    document_arguments,
    naming_parameters,
)
from hanova_spark.sklearn.display import SummaryAboveDiagram


class HanovaRegressor(SummaryAboveDiagram, RegressorMixin, HanovaEstimator):
    """Estimate the mean of y for every combination of the columns of X.

    Each column of X is a categorical factor, and each combination of their levels is a cell. The
    estimate of a cell with few rows or none is shrunk toward what the main effects and interactions
    predict for it, which is known as partial pooling. The fit runs in this process, without Java.

    ``unit``, ``frequency``, ``variance`` and ``rating_variance_column`` name columns of X that are
    not factors.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    summary_ : dict
        What ``hanova show --json`` prints: the options, penalties, variances and convergence.
    lambdas_ : list of float
        The penalty of each order of interaction.
    cell_lambda_ : float
        The penalty of the cell step. It is infinite if that step was skipped.
    n_iter_ : int
        The number of iterations, summed over the orders.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of the columns of X, if it had names.

    Notes
    -----
    ``max_order`` is lowered to the number of factors if it is larger. When it is left at 2,
    ``terms`` or a list of ``lambdas`` decides the order instead.

    Examples
    --------
    The examples of the methods continue from this one.

    >>> import pandas as pd
    >>> from hanova_spark.sklearn import HanovaRegressor
    >>> X = pd.DataFrame({
    ...     "city": ["Paris"] * 4 + ["Rome"] * 4 + ["Oslo"] * 2,
    ...     "cuisine": ["thai", "thai", "pizza", "pizza"] * 2 + ["thai", "thai"],
    ... })
    >>> y = [5, 4, 3, 4, 4, 3, 2, 3, 2, 1]
    >>> model = HanovaRegressor().fit(X, y)

    No pizza was rated in Oslo, but that cell still has an estimate.

    >>> new = pd.DataFrame({"city": ["Oslo"], "cuisine": ["pizza"]})
    >>> model.predict(new).round(1)
    array([0.8])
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
        """Fit the model.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            The factors. A DataFrame may come from pandas or polars. The columns of an array are
            named ``x0``, ``x1`` and so on.
        y : array-like of shape (n_rows,)
            The numeric response. Rows of X and y are matched by position, not by index.
        sample_weight : array-like of shape (n_rows,), optional
            How precise each row is, such as the count behind a mean. For a count of identical
            rows, use ``frequency`` instead.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> HanovaRegressor(max_order=1).fit(X, y).summary_["cells"]
        5
        """
        self._adopt(fit(*self._training(X, y, sample_weight)))
        warn_if_unconverged(self._model.summary)
        return self

    def predict(self, X: Any) -> Floats:
        """Estimate the mean of each row's cell, or of its unit if the model has units.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            Rows with the factors of the fit. They may hold levels that the fit never saw.

        Returns
        -------
        ndarray of shape (n_rows,)
            The estimates.

        Examples
        --------
        >>> model.predict(new).round(1)
        array([0.8])
        """
        return self._predict(self._columns(X), ["prediction"]).column(0).to_numpy().copy()

    @naming_parameters()
    def predict_interval(
        self, X: Any, interval: float = 0.9, interval_for: str = "mean", sample_weight: Any = None
    ) -> pd.DataFrame:
        """Predict each row with an interval. The model must be fitted with ``method="reml"``.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            Rows with the factors of the fit. They may hold levels that the fit never saw.
        interval : float, default=0.9
            The coverage of the interval, between 0 and 1.
        interval_for : {"mean", "observation"}, default="mean"
            Whether the interval is for the cell's mean or for the response of one new row.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each new row, for ``interval_for="observation"``. The default is 1.

        Returns
        -------
        pandas.DataFrame
            The columns ``prediction``, ``std_error``, ``lower`` and ``upper`` for each row of X.

        Examples
        --------
        >>> mixed = HanovaRegressor(method="reml").fit(X, y)
        >>> mixed.predict_interval(new, 0.9).round(1)
           prediction  std_error  lower  upper
        0         1.0        0.6    0.0    2.0
        """
        columns, model = self._columns(X), self._model
        if sample_weight is not None:
            options = model.summary.options.changed(weight=add_weights(columns, sample_weight))
            model = replace(model, summary=replace(model.summary, options=options))
        asked = Interval.parse(interval, interval_for) or Interval(0.9)
        return _indexed(self._predict(columns, ["prediction", *COLUMNS], model, asked), X)

    def explain(self, X: Any) -> pd.DataFrame:
        """Predict each row, and show the effects that make up its prediction.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            Rows with the factors of the fit. They may hold levels that the fit never saw.

        Returns
        -------
        pandas.DataFrame
            One row for each row of X, with its ``prediction``. ``cell_weight`` is the weight that
            the row's cell had in the fit. ``estimate_0`` is the grand mean, and
            ``estimate_k`` is the estimate after the terms of order k. The effect columns add to
            ``estimate_0`` to give the prediction. ``data_order`` is the highest order of
            interaction at which the fit had data for the row.

        Examples
        --------
        >>> model.explain(new)[["estimate_0", "effect_city", "effect_cuisine"]].round(1)
           estimate_0  effect_city  effect_cuisine
        0         3.1         -1.7            -0.5
        """
        columns = self._columns(X)
        return _indexed(self._predict(columns, ["prediction", "cell_weight"], explain=True), X)

    @naming_parameters()
    def evaluate(self, X: Any, y: Any, sample_weight: Any = None) -> dict[str, Any]:
        """Measure the model's errors on rows whose response is known.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            The factors of rows that the fit has not seen.
        y : array-like of shape (n_rows,)
            The responses of those rows.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row in the errors.

        Returns
        -------
        dict
            What ``hanova evaluate --json`` prints. ``rmse`` is the root mean squared error, and
            ``mae`` is the mean absolute error. ``baselines`` has the errors of the grand mean and
            of raw cell means. ``levels`` has the errors after each order of interaction, and
            ``by_cell_data`` splits them by how much data the row's cell had in the fit.

        Examples
        --------
        >>> round(model.evaluate(new, [2])["rmse"], 1)
        1.2
        """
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
        """Rank the levels of some factors by their estimated mean.

        Parameters
        ----------
        by : str or list of str
            The factors whose levels, or combinations of levels, are ranked.
        where : dict, optional
            Use only the cells with these levels, such as ``{"city": "Paris"}``.
        complete : bool, default=False
            Also list the combinations of ``by`` that have no data.
        max_rows : int, default=10_000_000
            Refuse a complete table with more rows than this.
        prefix : str, default=""
            Text to put before the name of each column that is not a factor.
        interval : float, optional
            Add ``std_error``, ``lower`` and ``upper`` for an interval with this coverage, such as
            0.9. The model must have been fitted with ``method="reml"``.
        interval_for : {"mean", "observation"}, default="mean"
            Whether the interval is for the mean or for the response of one new row.

        Returns
        -------
        pandas.DataFrame
            One row for each combination, with the highest estimate first. ``estimate`` is the
            weighted mean of the fitted cells, ``raw_mean`` is the weighted mean of their rows,
            and ``weight`` is the total weight of those rows.

        Examples
        --------
        >>> model.table("city", where={"cuisine": "thai"})["city"].tolist()
        ['Paris', 'Rome', 'Oslo']
        """
        validation.check_is_fitted(self)
        by = [by] if isinstance(by, str) else by
        asked = Interval.parse(interval, interval_for)
        table = tabulate(self._model, by, where or {}, complete, max_rows, prefix, asked)
        return to_arrow_table(table).to_pandas()

    def report(self, X: Any = None, y: Any = None, sample_weight: Any = None) -> Report:
        """Draw the model as the charts of ``hanova report``. This needs plotly.

        If X and y are given, one chart shows the model's errors on them.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns), optional
            The factors of rows that the fit has not seen.
        y : array-like of shape (n_rows,), optional
            The responses of those rows.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row in the errors.

        Returns
        -------
        Report
            The charts. ``save(path)`` writes them as one HTML file, and a notebook shows them.

        Examples
        --------
        >>> "held_out" in model.report(new, [2]).charts
        True
        """
        validation.check_is_fitted(self)
        if X is None and y is None and sample_weight is None:
            return build_report(self._model)
        if X is None or y is None:
            raise HanovaError("A report's test rows need both X and y. Give both, or neither.")
        return build_report(self._model, lambda: self.evaluate(X, y, sample_weight))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Save the model in the format that Spark and the command line also read.

        Parameters
        ----------
        path : str or path-like
            A local folder. If it already holds a model, this one is added as a new version.

        Examples
        --------
        >>> import tempfile
        >>> model.save(tempfile.mkdtemp())
        """
        validation.check_is_fitted(self)
        ModelStore(os.fspath(path)).save(self._model)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Load the latest version of a model, whichever interface saved it.

        Parameters
        ----------
        path : str or path-like
            The model's folder.

        Returns
        -------
        HanovaRegressor
            A fitted estimator. It finds the factors among a DataFrame's columns by name.

        Examples
        --------
        >>> import tempfile
        >>> folder = tempfile.mkdtemp()
        >>> model.save(folder)
        >>> HanovaRegressor.load(folder).summary_["factors"]
        ['city', 'cuisine']
        """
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


document_arguments(HanovaRegressor)
