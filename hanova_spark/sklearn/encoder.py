from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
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
    naming_parameters,
)

OUTPUT_NAME = Option(
    "output_name", "encoded", parsers.name, "NAME", "the name of the output column"
)


class HanovaEncoder(TransformerMixin, HanovaEstimator):
    """Encodes the combination of X's columns as one number: its estimated mean of y.

    ``fit_transform``, which a ``Pipeline`` calls, encodes each row out of fold. ``transform`` uses
    the model of all rows, so it is for new ones. To keep groups in one fold, name their column of X
    as ``group``, which is then no factor, or pass ``groups``. ``frequency`` names a column of X
    too, and a row's copies share its fold. ``output_name`` is the name of the one output column.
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
    ) -> None:
        self._store(locals())

    @naming_parameters()
    def fit(self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None) -> Self:
        """``groups`` matters only to ``fit_transform``."""
        self._fit(X, y, sample_weight)
        return self

    @naming_parameters()
    def fit_transform(
        self, X: Any, y: Any, sample_weight: Any = None, groups: Any = None
    ) -> Floats:
        if groups is not None and self.group is not None:
            raise HanovaError("Give the groups as the column `group` or as `groups`, not both.")
        table, options = self._fit(X, y, sample_weight)
        assert isinstance(table.frame, LocalFrame)
        columns, group = dict(zip(table.names, table.frame.data.values(), strict=True)), self.group
        if groups is not None:
            group = add_column(columns, as_label_column(groups), None, "group")
        table = as_table(columns)
        assert isinstance(table.frame, LocalFrame)
        frame = table.frame.with_columns({"order_0": np.arange(table.frame.length)})
        name = "_" * max(map(len, table.names)) + "encoded"  # longer than any column's
        encoded = encode_out_of_fold(
            Table(table.names, frame, ("order_0",)),
            options,
            NUM_FOLDS.parse(self.num_folds),
            group,
            name,
            "",
        )
        in_order = Table(encoded.names, encoded.frame.sorted("order_0"))
        return to_arrow_table(in_order)[name].to_numpy()[:, None].copy()

    def transform(self, X: Any) -> Floats:
        return self._predict(self._columns(X), ["prediction"])[0].to_numpy()[:, None].copy()

    @naming_parameters()
    def get_feature_names_out(self, input_features: Any = None) -> Any:
        validation.check_is_fitted(self)
        validation._check_feature_names_in(self, input_features)
        return np.array([OUTPUT_NAME.parse(self.output_name)], object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags

    def _other_columns(self) -> list[str | None]:
        return [self.group, self.frequency]

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> tuple[Table, Options]:
        OUTPUT_NAME.parse(self.output_name)
        table, options = self._training(X, y, sample_weight)
        options = encoder_options(options)
        if self.group is not None:
            table.find(self.group)
        self._adopt(fit(table, options))
        warn_if_unconverged(self._model.summary)
        return table, options
