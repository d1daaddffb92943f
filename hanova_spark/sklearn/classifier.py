from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import ClassifierMixin
from sklearn.utils import multiclass, validation

from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Floats
from hanova_spark.model.fitting.cautions import warn_if_unconverged
from hanova_spark.model.fitting.training import fit
from hanova_spark.sklearn.base import DEFAULT, DEFAULT_ORDER, document_arguments, naming_parameters
from hanova_spark.sklearn.questions import SummaryAboveDiagram
from hanova_spark.sklearn.updates import Updates


class HanovaClassifier(SummaryAboveDiagram, ClassifierMixin, Updates):
    """Estimate the chance of each of two classes for every combination of the columns of X.

    This is the binomial mixed model, which ``HanovaRegressor(family="binomial")`` also fits.
    ``predict_interval``, ``explain``, ``table`` and the other questions are about the chance of
    ``classes_[1]``. A folder written by ``save`` holds that model, and ``HanovaRegressor.load``
    opens it. To keep the classes too, pickle the classifier.

    ``covariates``, ``offset``, ``frequency`` and ``survey_weight`` name columns of X that are not
    factors.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The two classes, sorted.
    summary_ : dict
        What ``hanova show --json`` prints: the options, variances, slopes and convergence.
    n_features_in_ : int
        The number of columns of X.
    feature_names_in_ : ndarray of str
        The names of the columns of X, if it had names.

    Examples
    --------
    The examples of ``fit``, ``predict``, ``predict_proba`` and ``score`` continue from this one.

    >>> import pandas as pd
    >>> from hanova_spark.sklearn import HanovaClassifier
    >>> X = pd.DataFrame({"site": ["news"] * 10 + ["shop"] * 10})
    >>> y = ["no"] * 9 + ["yes"] * 9 + ["no"] * 2
    >>> model = HanovaClassifier().fit(X, y)
    >>> model.classes_.tolist()
    ['no', 'yes']
    """

    __module__ = "hanova_spark.sklearn"

    def __init__(
        self,
        *,
        max_order: int | None = DEFAULT_ORDER,
        terms: Sequence[str] | None = DEFAULT.terms,
        cell_lambda: str | float = DEFAULT.cell_lambda,
        covariates: Sequence[str] | None = DEFAULT.covariates,
        offset: str | None = DEFAULT.offset,
        frequency: str | None = DEFAULT.frequency,
        tol: float = DEFAULT.tol,
        max_iter: int = DEFAULT.max_iter,
        seed: int = DEFAULT.seed,
        draws: int | None = DEFAULT.draws,
        fixed: Sequence[str] | None = DEFAULT.fixed,
        survey_weight: str | None = DEFAULT.survey_weight,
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
            The factors. The columns of an array are named ``x0``, ``x1`` and so on.
        y : array-like of shape (n_rows,)
            Two classes of any type.
        sample_weight : array-like of shape (n_rows,), optional
            How many trials each row counts as. For sampling weights, use ``survey_weight``.

        Returns
        -------
        self
            The fitted estimator.

        Examples
        --------
        >>> HanovaClassifier().fit(X, y).summary_["family"]
        'binomial'
        """
        self._columns(X, y, reset=True)  # a fault in X, or a y of None, is the first to be told
        labels = validation.column_or_1d(y, warn=True)
        if missing := int(pd.isna(labels).sum()):
            raise HanovaError(
                f"Input y contains NaN or None in {missing:,} rows. Remove those rows."
            )
        multiclass.check_classification_targets(labels)
        classes, events = np.unique(labels, return_inverse=True)
        weights = np.ones(len(labels)) if sample_weight is None else np.asarray(sample_weight)
        has_one = weights.shape == events.shape and len(set(events[weights != 0])) == 1
        if len(classes) != 2 or has_one:
            found = (
                f"{len(classes):,} classes" if len(classes) > 2 else "only one class that counts"
            )
            raise HanovaError(
                f"Only binary classification is supported. y has {found}. "
                "For more than two, wrap the estimator in OneVsRestClassifier."
            )
        response = pd.Series(events, name=getattr(y, "name", None))
        self._adopt(fit(*self._training(X, response, sample_weight, family="binomial")))
        self.classes_ = classes
        warn_if_unconverged(self._model.summary)
        return self

    def predict_proba(self, X: Any) -> Floats:
        """Estimate the chance of each class.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            Rows with the factors of the fit. They may hold levels that the fit never saw.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The chances, in the order of ``classes_``.

        Examples
        --------
        >>> model.predict_proba(pd.DataFrame({"site": ["shop"]})).round(1)
        array([[0.2, 0.8]])
        """
        chance = self._predict(self._columns(X), ["prediction"]).column(0).to_numpy()
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> Any:
        """Give each row its more likely class.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            Rows with the factors of the fit. They may hold levels that the fit never saw.

        Returns
        -------
        ndarray of shape (n_rows,)
            The classes.

        Examples
        --------
        >>> model.predict(pd.DataFrame({"site": ["news", "shop"]})).tolist()
        ['no', 'yes']
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the accuracy of ``predict``. A row with a ``frequency`` counts that often.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            Rows with the columns of the fit.
        y : array-like of shape (n_rows,)
            Their classes.
        sample_weight : array-like of shape (n_rows,), optional
            The weight of each row.

        Returns
        -------
        float
            The share of rows whose class is predicted.

        Examples
        --------
        >>> model.score(X, y)
        0.85
        """
        _, weights = self._observed(X, np.zeros(len(validation.column_or_1d(y))), sample_weight)
        return float(super().score(X, y, weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        tags.classifier_tags.poor_score = True  # on continuous X, every row is a level of its own
        return tags

    def _other_columns(self) -> list[str | None]:
        return [self.frequency, self.survey_weight, *self._covariate_columns()]

    def _response(self, y: Any) -> Any:
        labels = validation.column_or_1d(y)
        if len(unknown := labels[~np.isin(labels, self.classes_)]):
            raise HanovaError(f"y has the class {unknown.tolist()[0]!r}, which the fit never saw.")
        return (labels == self.classes_[1]).astype(float)


document_arguments(HanovaClassifier)
