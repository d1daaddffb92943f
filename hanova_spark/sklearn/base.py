"""What the estimators share: turning X, y and their arguments into a table and its options."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils import validation

from hanova_spark.core.docstrings import list_parameters
from hanova_spark.core.errors import HanovaError, naming_arguments
from hanova_spark.core.options import INTERVAL, INTERVAL_FOR, OPTIONS, Options
from hanova_spark.core.options.option import Option
from hanova_spark.core.table import Table, casefolded
from hanova_spark.frames.local.frame import local_table, to_arrow_table
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.intervals import Interval
from hanova_spark.model.questions.prediction import predict
from hanova_spark.model.questions.target_encoding import NUM_FOLDS
from hanova_spark.model.storage import lineage
from hanova_spark.model.storage.embedding import from_plain, to_plain
from hanova_spark.model.storage.store import ModelStore
from hanova_spark.sklearn.old_pickles import migrated

DEFAULT = SimpleNamespace(**{name: option.default for name, option in OPTIONS.items()})
DEFAULT_ORDER = 2

naming_parameters = partial(
    naming_arguments,
    {option.flag: option.name for option in (*OPTIONS.values(), INTERVAL, INTERVAL_FOR, NUM_FOLDS)}
    | {"--factors": "X", "--response": "y", "--weight": "sample_weight"}
    | {"--by": "by", "--where": "where", "--complete": "complete", "--max-rows": "max_rows"}
    | {"--output-prefix": "prefix", "--output-name": "output_name"}
    | {"--population": "population", "--population-weight": "population_weight"}
    | {f"--{name}": name for name in ("ranks", "finite", "versus", "ratio", "unadjusted")}
    | {"--adjusted": "adjusted", "--model-version": "version"}
    | {"--batch-id": "batch_id", "--date": "date"},
)


class HanovaEstimator(BaseEstimator):
    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the model in its saved format, so that it names no internal class."""
        state = dict(super().__getstate__())
        return state | {"_model": to_plain(state["_model"])} if "_model" in state else state

    def __setstate__(self, state: Mapping[str, Any]) -> None:
        # Arguments that are newer than the pickle take their defaults.
        state = {**type(self)._defaults(), **state}
        if (model := state.get("_model")) is not None:
            state = {"_visits": {}, "_is_update": False, **state}
            state["_model"] = from_plain(model) if isinstance(model, dict) else migrated(model)
        super().__setstate__(state)

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        arguments = inspect.signature(cls.__init__).parameters.values()
        return {each.name: each.default for each in arguments if each.default is not each.empty}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.categorical = tags.input_tags.string = tags.input_tags.allow_nan = True
        return tags

    def _store(self, arguments: Mapping[str, Any]) -> None:
        for name in self._get_param_names():
            setattr(self, name, arguments[name])

    def _other_columns(self) -> list[str | None]:
        """The columns of X that are not factors."""
        raise NotImplementedError

    def _covariate_columns(self) -> list[str | None]:
        given = self.get_params()
        named = OPTIONS["covariates"].parse(given["covariates"]) or ()
        slopes = OPTIONS["slopes"].parse(given["slopes"]) or ()
        starts = tuple(f"{name}:" for name in named)  # a name may have a colon of its own
        sloped = [x.partition(":")[0] for x in slopes if not x.startswith(starts)]
        return [*named, *sloped, given["offset"]]

    def _training(self, X: Any, y: Any, sample_weight: Any, **known: Any) -> tuple[Table, Options]:
        columns = self._columns(X, y, reset=True)
        factors = [name for name in columns if name not in self._other_columns()]
        given = {name: value for name, value in self.get_params().items() if name in OPTIONS}
        given |= {"factors": factors, **known}
        if given.get("method") == DEFAULT.method:  # it cannot be told from one that was not named
            del given["method"]
        given["response"] = add_column(columns, validation.column_or_1d(y, warn=True), y, "y")
        if sample_weight is not None:
            given["weight"] = add_weights(columns, sample_weight, named=True)

        order = OPTIONS["max_order"].parse(given["max_order"])
        has_penalties = not isinstance(OPTIONS["lambdas"].parse(given.get("lambdas")), str)
        if order == DEFAULT_ORDER and (has_penalties or given["terms"] is not None):
            given["max_order"] = None
        elif order is not None:
            given["max_order"] = min(order, len(factors))
        return as_table(columns), Options.parse(given)

    def _adopt(self, model: Model) -> None:
        """A model that owes nothing to any earlier one."""
        self._is_loaded = self._is_update = False
        self._visits: lineage.Visits = {}
        self._describe(model)

    def _save(self, path: str) -> None:
        self._visits = lineage.save(ModelStore(path), self._model, self._visits, self._is_update)

    def _describe(self, model: Model) -> None:
        self._model = model
        self.summary_ = record = model.summary.to_json()
        self.lambdas_ = list(map(float, record["lambdas"]))
        self.cell_lambda_ = float(record["cell_lambda"])
        self.n_iter_ = max(1, sum(order["iterations"] for order in record["levels"]))

    def _predict(
        self,
        columns: Mapping[str, Any],
        wanted: Sequence[str],
        model: Model | None = None,
        interval: Interval | None = None,
        explain: bool = False,
    ) -> Any:
        table = as_table(columns)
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
            X = to_pandas(X)
        if not isinstance(X, pd.DataFrame):
            # NumPy would turn a list that mixes text and numbers into text, and NaN into "nan".
            X = np.array(X, dtype=object) if isinstance(X, list | tuple) else X
            X = validation.check_array(X, dtype=None, ensure_all_finite=False, estimator=self)
        has_names = isinstance(X, pd.DataFrame) and all(isinstance(c, str) for c in X.columns)
        if has_names and X.columns.has_duplicates:
            raise HanovaError(f"X has two columns named {X.columns[X.columns.duplicated()][0]!r}.")
        by_name = has_names and not reset and (self._is_loaded or any(self._other_columns()))
        if not by_name:
            validation.validate_data(self, X, y, reset=reset, skip_check_array=True)

        if has_names and (reset or by_name or hasattr(self, "feature_names_in_")):
            names = list(X.columns)
        elif not reset and self._is_loaded:
            names = read_columns(self._model.summary.options)
        else:
            names = list(getattr(self, "feature_names_in_", [f"x{i}" for i in range(X.shape[1])]))
        values = X.iloc if isinstance(X, pd.DataFrame) else X
        return {names[i]: values[:, i] for i in range(X.shape[1])}


@naming_parameters()
def document_arguments(estimator: type[HanovaEstimator], *extra: Option) -> None:
    """List the constructor's arguments in its docstring. ``extra`` are not options of a fit."""
    options = OPTIONS | {option.name: option for option in extra}
    defaults = estimator._defaults().items()
    list_parameters(estimator, {name: replace(options[name], default=v) for name, v in defaults})


def read_columns(options: Options) -> list[str]:
    """Those that a prediction reads, in the order in which a loaded model takes an array's."""
    roles = options.roles
    return [*roles.factors, *filter(None, [roles.unit]), *roles.covariate_sources.values()]


def to_pandas(data: Any) -> Any:
    """By default, Arrow and polars turn integers into doubles beside a null, which rounds ids."""
    is_arrow = any(kind.__module__.startswith(("pyarrow", "polars")) for kind in type(data).__mro__)
    return data.to_pandas(integer_object_nulls=True) if is_arrow else data.to_pandas()


def as_label_column(values: Any) -> Any:
    """One column of labels. NumPy too would round the integers of a column that has a null."""
    values = to_pandas(values) if hasattr(values, "to_pandas") else values
    if isinstance(values, pd.Series):
        return values
    is_list = isinstance(values, list | tuple)
    return validation.column_or_1d(np.array(values, dtype=object) if is_list else values)


def add_weights(columns: dict[str, Any], sample_weight: Any, named: bool = False) -> str:
    weights = np.asarray(sample_weight)
    if weights.ndim != 1:
        raise HanovaError(f"sample_weight must have one dimension; its shape is {weights.shape}.")
    return add_column(columns, weights, sample_weight if named else None, "weight")


def add_column(columns: dict[str, Any], values: Any, original: Any, name: str) -> str:
    """Add a column under its Series' name if it has one, changed until no other column has it."""
    validation.check_consistent_length(next(iter(columns.values())), values)
    if isinstance(getattr(original, "name", None), str) and original.name:
        name = original.name
    while casefolded(name) in map(casefolded, columns):
        name += "_"
    columns[name] = values
    return name


def as_table(columns: Mapping[str, Any]) -> Table:
    return local_table(list(columns), list(columns.values()), len(next(iter(columns.values()))))
