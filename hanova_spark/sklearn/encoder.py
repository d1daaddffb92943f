from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import TransformerMixin
from sklearn.utils import validation

from hanova_spark.core import parsers
from hanova_spark.core.errors import HanovaError
from hanova_spark.core.expr import Floats
from hanova_spark.core.options import Options
from hanova_spark.core.options.option import Option
from hanova_spark.core.table import Table
from hanova_spark.frames.local.frame import LocalFrame, to_arrow_table
from hanova_spark.model.fitting.cautions import warn_if_unconverged
from hanova_spark.model.fitting.training import fit
from hanova_spark.model.questions.classes import with_classes
from hanova_spark.model.questions.target_encoding import (
    NUM_FOLDS,
    encode_out_of_fold,
    encoder_options,
)
from hanova_spark.sklearn.base import (
    DEFAULT,
    DEFAULT_ORDER,
    HanovaEstimator,
    add_column,
    as_label_column,
    as_table,
    document_arguments,
    naming_parameters,
    to_pandas,
)

OUTPUT_NAME = Option(
    "output_name", "encoded", parsers.name, "NAME", "the name of the output column"
)


class HanovaEncoder(TransformerMixin, HanovaEstimator):
    """Target encoding: replace the combination of X's columns by its estimated mean of y.

    For a rare or new combination, the encoding relies on the main effects and lower interactions.

    Use ``fit_transform`` for training rows, as a ``Pipeline`` does. It encodes each row by a model
    of the other folds, so the row's own y cannot leak into its encoding. Use ``transform`` for new
    rows only.

    ``group``, ``frequency``, ``survey_weight`` and ``std_error`` name columns of X that are not
    factors. A row with a frequency goes into one fold with all its copies.

    A target of two classes, such as yes and no, is encoded as the chance of the one that sorts
    last. Unless ``family`` is given, such a target gets the binomial family, and a numeric one the
    Gaussian. More classes are refused. For counts, y is the rate, and ``sample_weight`` is the
    exposure.

    Parameters
    ----------
    {parameters}

    Attributes
    ----------
    {fitted_attributes}

    Notes
    -----
    ``max_order`` is lowered to the number of factors if it is larger. When it is left at 2,
    ``terms`` or a list of ``lambdas`` decides the order instead.

    Examples
    --------
    The examples of the methods continue from this one.

    >>> import pandas as pd
    >>> from hanova_spark.sklearn import HanovaEncoder
    {pandas_ratings}
    >>> encoder = HanovaEncoder()
    >>> encoder.fit_transform(X, y).shape
    (10, 1)
    """

    __module__ = "hanova_spark.sklearn"

    def __init__(
        self,
        *,
        num_folds: int = NUM_FOLDS.default,
        group: str | None = None,
        method: str = DEFAULT.method,
        max_order: int | None = DEFAULT_ORDER,
        terms: Sequence[str] | None = DEFAULT.terms,
        lambdas: str | Sequence[float] = DEFAULT.lambdas,
        cell_lambda: str | float = DEFAULT.cell_lambda,
        noise_variance: float | None = DEFAULT.noise_variance,
        tol: float = DEFAULT.tol,
        max_iter: int = DEFAULT.max_iter,
        seed: int = DEFAULT.seed,
        frequency: str | None = DEFAULT.frequency,
        output_name: str = OUTPUT_NAME.default,
        family: str | None = None,
        tweedie_power: float | None = DEFAULT.tweedie_power,
        dispersion: float | None = DEFAULT.dispersion,
        fixed: Sequence[str] | None = DEFAULT.fixed,
        survey_weight: str | None = DEFAULT.survey_weight,
        std_error: str | None = DEFAULT.std_error,
        ordered: str | Sequence[str] | None = DEFAULT.ordered,
    ) -> None:
        self._store(locals())

    @naming_parameters()
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """Fit the model of all rows, which ``transform`` uses.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            The factors. A DataFrame may come from pandas or polars. The columns of an array are
            named ``x0``, ``x1`` and so on.
        y : array-like of shape (n_rows,)
            Numbers, or two classes. Rows of X and y are matched by position, not by index.
        sample_weight : array-like of shape (n_rows,), optional
            How precise each row is, such as the count behind a mean. For a count of identical
            rows, use ``frequency`` instead.
        groups : array-like of shape (n_rows,), optional
            It is ignored here, because only ``fit_transform`` uses folds.

        Returns
        -------
        self
            The fitted encoder.

        Examples
        --------
        >>> HanovaEncoder().fit(X, y).summary_["cells"]
        5
        """
        self._fit(X, y, sample_weight)
        return self

    @naming_parameters()
    def fit_transform(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> Floats:
        """Fit the encoder, and encode each training row by a model of the other folds.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            The factors. A DataFrame may come from pandas or polars. The columns of an array are
            named ``x0``, ``x1`` and so on.
        y : array-like of shape (n_rows,)
            Numbers, or two classes. Rows of X and y are matched by position, not by index.
        sample_weight : array-like of shape (n_rows,), optional
            How precise each row is, such as the count behind a mean. For a count of identical
            rows, use ``frequency`` instead.
        groups : array-like of shape (n_rows,), optional
            Rows with the same value share a fold. Give this or ``group``, but not both.

        Returns
        -------
        ndarray of shape (n_rows, 1)
            The encodings, in the order of X.

        Examples
        --------
        >>> HanovaEncoder().fit_transform(X, y, groups=[1, 2, 3, 4, 5] * 2).shape
        (10, 1)
        """
        if groups is not None and self.group is not None:
            raise HanovaError("Give the groups as the column `group` or as `groups`, not both.")
        table, options = self._fit(X, y, sample_weight)
        assert isinstance(table.frame, LocalFrame)
        columns = dict(zip(table.names, table.frame.data.values(), strict=True))
        group = self.group
        if groups is not None:
            group = add_column(columns, as_label_column(groups), None, "group")
        wider = as_table(columns)
        assert isinstance(wider.frame, LocalFrame)
        frame = wider.frame.with_columns({"order_0": np.arange(wider.frame.length)})
        name = "_" * max(map(len, wider.names)) + "encoded"  # longer than any column's
        encoded = encode_out_of_fold(
            replace(table, names=wider.names, frame=frame, order=("order_0",)),
            options,
            NUM_FOLDS.parse(self.num_folds),
            group,
            name,
            "",
        )
        in_order = Table(encoded.names, encoded.frame.sorted("order_0"))
        return to_arrow_table(in_order)[name].to_numpy()[:, None].copy()

    def transform(self, X: Any) -> Floats:
        """Encode new rows by the model of all training rows.

        Do not train on the result for the training rows, because it has seen their y.

        Parameters
        ----------
        X : DataFrame, Arrow table or array of shape (n_rows, n_columns)
            Rows with the factors of the fit. They may hold levels that the fit never saw.

        Returns
        -------
        ndarray of shape (n_rows, 1)
            The encodings.

        Examples
        --------
        >>> new = pd.DataFrame({"city": ["Oslo"], "cuisine": ["pizza"]})
        >>> encoder.transform(new).round(1)
        array([[0.9]])
        """
        return self._predict(self._columns(X), ["prediction"])[0].to_numpy()[:, None].copy()

    @naming_parameters()
    def get_feature_names_out(self, input_features: Any = None) -> Any:
        """Return the name of the one output column.

        Parameters
        ----------
        input_features : array-like of str, optional
            If given, these must be the names of the columns that were fitted.

        Returns
        -------
        ndarray of str
            An array that holds ``output_name``.

        Examples
        --------
        >>> encoder.get_feature_names_out().tolist()
        ['encoded']
        """
        validation.check_is_fitted(self)
        validation._check_feature_names_in(self, input_features)
        return np.array([OUTPUT_NAME.parse(self.output_name)], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _other_columns(self) -> list[str | None]:
        return [self.group, self.frequency, self.survey_weight, self.std_error]

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> tuple[Table, Options]:
        OUTPUT_NAME.parse(self.output_name)
        table, options = self._training(X, y, sample_weight)
        table, options = with_classes(table, options, _kind_of(y), self.family is not None)
        options = encoder_options(options)
        if self.group is not None:
            table.find(self.group)
        self._adopt(fit(table, options))
        warn_if_unconverged(self._model.summary)
        return table, options


def _kind_of(y: Any) -> str:
    values = to_pandas(y) if hasattr(y, "to_pandas") else y
    values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else values
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return "category"
    kind = pd.api.types.infer_dtype(np.ravel(np.asarray(values)))
    return "text" if kind in ("string", "bytes", "mixed", "date", "datetime64") else "number"


document_arguments(
    HanovaEncoder,
    NUM_FOLDS,
    OUTPUT_NAME,
    Option("group", None, parsers.name, "COLUMN", "rows that agree on this column share a fold"),
)
