from __future__ import annotations

import os
from collections.abc import Sequence
from typing import Any, Self

from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score

from hanova_spark.core.expr import Floats
from hanova_spark.model.fitting.cautions import warn_if_unconverged
from hanova_spark.model.fitting.training import fit
from hanova_spark.model.fitting.update_arguments import VERSION
from hanova_spark.model.storage import lineage
from hanova_spark.model.storage.store import ModelStore
from hanova_spark.sklearn.base import (
    DEFAULT,
    DEFAULT_ORDER,
    document_arguments,
    naming_parameters,
    read_columns,
)
from hanova_spark.sklearn.questions import SummaryAboveDiagram
from hanova_spark.sklearn.updates import Updates


class HanovaRegressor(SummaryAboveDiagram, RegressorMixin, Updates):
    """Estimate the mean of y for every combination of the columns of X.

    Each column of X is a categorical factor, and each combination of their levels is a cell. The
    estimate of a cell with few rows or none is shrunk toward what the main effects and interactions
    predict for it, which is known as partial pooling. The fit runs in this process, without Java.

    ``covariates``, ``offset``, ``trials``, ``exposure``, ``unit``, ``frequency``, ``variance``,
    ``rating_variance_column``, ``survey_weight`` and ``std_error`` name columns of X that are not
    factors.

    For rates and counts, y is the rate and ``sample_weight`` is the trials or the exposure. If
    ``trials`` or ``exposure`` names a column instead, y is the count. Either way, ``predict`` gives
    the rate, and ``score`` is the same. scikit-learn's own scorers know nothing of such a column,
    and would compare counts with rates, so leave ``scoring`` out or base it on ``evaluate``.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {fitted_attributes}

    Notes
    -----
    ``max_order`` is lowered to the number of factors if it is larger. When it is left at 2,
    ``terms`` or a list of ``lambdas`` decides the order instead. When ``method`` is left at
    "hanova", a ``family``, ``covariates`` or ``fixed`` make it "reml".

    Examples
    --------
    The examples of the methods continue from this one.

    >>> import pandas as pd
    >>> from hanova_spark.sklearn import HanovaRegressor
    {pandas_ratings}
    >>> model = HanovaRegressor().fit(X, y)

    No pizza was rated in Oslo, but that cell still has an estimate.

    >>> new = pd.DataFrame({"city": ["Oslo"], "cuisine": ["pizza"]})
    >>> model.predict(new).round(1)
    array([0.9])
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
        family: str = DEFAULT.family,
        tweedie_power: float | None = DEFAULT.tweedie_power,
        dispersion: float | None = DEFAULT.dispersion,
        trials: str | None = DEFAULT.trials,
        exposure: str | None = DEFAULT.exposure,
        covariates: Sequence[str] | None = DEFAULT.covariates,
        offset: str | None = DEFAULT.offset,
        fixed: Sequence[str] | None = DEFAULT.fixed,
        survey_weight: str | None = DEFAULT.survey_weight,
        std_error: str | None = DEFAULT.std_error,
        ordered: str | Sequence[str] | None = DEFAULT.ordered,
        slopes: Sequence[str] | None = DEFAULT.slopes,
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
        array([0.9])
        """
        return self._predict(self._columns(X), ["prediction"]).column(0).to_numpy().copy()

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the R² of the predictions, with each row weighted as in ``evaluate``.

        If ``trials`` or ``exposure`` names a column, y is divided by that column and weighted by
        it, so that rates are compared with rates. A row with a ``frequency`` counts that often.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            Rows with the columns of the fit.
        y : array-like of shape (n_rows,)
            Their responses, as ``fit`` takes them. A row with none is left out.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row.

        Returns
        -------
        float
            1 for perfect predictions, and 0 for ones that are as good as the mean of these rows.

        Examples
        --------
        >>> round(model.score(X, y), 1)
        0.8
        """
        observed, weights = self._observed(X, y, sample_weight)
        counts = weights > 0
        predicted = self.predict(X)[counts]
        return float(r2_score(observed[counts], predicted, sample_weight=weights[counts]))

    @classmethod
    @naming_parameters()
    def load(cls, path: str | os.PathLike[str], version: int | None = None) -> Self:
        """Load a model, whichever interface saved it.

        Parameters
        ----------
        path : str or path-like
            The model's folder.
        version : int, optional
            One of the numbers that ``hanova versions`` lists. The default is the latest.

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
        _, model, visits = lineage.load(ModelStore(os.fspath(path)), VERSION.parse(version))
        options = model.summary.options
        loaded = cls(**{name: options.by_name()[name] for name in cls._get_param_names()})
        loaded._adopt(model)
        loaded._is_loaded, loaded._visits = True, visits
        loaded.n_features_in_ = len(read_columns(options))
        return loaded

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # on continuous X, every row is a level of its own
        return tags

    def _other_columns(self) -> list[str | None]:
        named = [self.unit, self.frequency, self.variance, self.rating_variance_column]
        named += [self.survey_weight, self.std_error]
        return [*named, self.trials, self.exposure, *self._covariate_columns()]


document_arguments(HanovaRegressor)
