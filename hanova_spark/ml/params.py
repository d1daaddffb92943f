"""Spark params, made from the options of a fit."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

from pyspark.ml.param import Param, Params, TypeConverters

from hanova_spark.core import parsers
from hanova_spark.core.docstrings import list_parameters
from hanova_spark.core.errors import naming_arguments, spelled, suggest
from hanova_spark.core.options import INTERVAL, INTERVAL_FOR, OPTIONS, Options
from hanova_spark.core.options.option import Option
from hanova_spark.core.parsers import json_safe
from hanova_spark.model.questions.target_encoding import NUM_FOLDS

_COLUMN_PARAMS = {
    "factors": "factorCols",
    "response": "labelCol",
    "weight": "weightCol",
    "frequency": "frequencyCol",
    "survey_weight": "surveyWeightCol",
    "std_error": "labelStdErrorCol",  # stdErrorCol names a column of the output
    "variance": "varianceCol",
    "unit": "unitCol",
    "rating_variance_column": "ratingVarianceCol",
    "trials": "trialsCol",
    "exposure": "exposureCol",
    "covariates": "covariateCols",
    "offset": "offsetCol",
    "fixed": "fixedCols",
    "ordered": "orderedCols",
}


def _capitalised(name: str) -> str:
    return name[0].upper() + name[1:]


def _param_name(option: str) -> str:
    first, *others = option.split("_")
    return _COLUMN_PARAMS.get(option, first + "".join(map(_capitalised, others)))


PARAM_OPTIONS = {_param_name(name): option for name, option in OPTIONS.items()}
del PARAM_OPTIONS["halfLife"]  # only an update lets data fade


def _column(doc: str, default: str | None) -> Option:
    return Option("", default, parsers.name, "", doc)


OUTPUT_PARAMS = {
    "predictionCol": _column(
        "the column of predictions; those of a binomial model are chances, so an evaluator of "
        "accuracy or f1 needs classCol",
        "prediction",
    ),
    "expectedCol": _column(
        "the column of predictions times trials or exposure, if the rows have that column",
        "expected",
    ),
    "rawPredictionCol": _column(
        "for a binomial model with no trialsCol, the column of log odds that Spark's "
        "BinaryClassificationEvaluator reads; an empty name leaves it out",
        "rawPrediction",
    ),
    "probabilityCol": _column(
        "if set, for a binomial model, a column for the vector of the chances of 0 and 1; Spark's "
        "logLoss reads the one named probability",
        None,
    ),
    "classCol": _column(
        "if set, for a binomial model, a column for the more likely class, 0 or 1; with the name "
        "of predictionCol it takes that column's place, where Spark's accuracy and f1 read it",
        None,
    ),
    "cellWeightCol": _column(
        "if set, a column for the weight that each row's cell had in the fit", None
    ),
    "interval": INTERVAL,
    "intervalFor": INTERVAL_FOR,
    "stdErrorCol": _column("with an interval, the column of standard errors", "std_error"),
    "lowerCol": _column("with an interval, the column of lower bounds", "lower"),
    "upperCol": _column("with an interval, the column of upper bounds", "upper"),
}
ENCODER_PARAMS = {
    "outputCol": _column("the column of encodings", "encoded"),
    "numFolds": NUM_FOLDS,
    "groupCol": _column("if set, rows that agree on this column share a fold", None),
}
_CHECKPOINT = _column("if set, a folder from which an interrupted fit resumes", None)
HANOVA_PARAMS = OUTPUT_PARAMS | {"checkpointDir": _CHECKPOINT}

_FLAGGED = PARAM_OPTIONS | OUTPUT_PARAMS | ENCODER_PARAMS
naming_params = partial(
    naming_arguments,
    {option.flag: name for name, option in _FLAGGED.items() if option.name}
    | {"--by": "by", "--where": "where", "--complete": "complete", "--max-rows": "maxRows"}
    | {"--output-prefix": "prefix", "--checkpoint": "checkpointDir"}
    | {"--population": "population", "--population-weight": "populationWeightCol"}
    | {f"--{name}": name for name in ("ranks", "finite", "versus", "ratio", "unadjusted")}
    | {"--adjusted": "adjusted", "--model-version": "version"}
    | {"--batch-id": "batchId", "--date": "date", "--half-life": "halfLife"},
)


class FitParams(Params):
    """Each param has a getter and a setter, as in ``getMaxOrder`` and ``setMaxOrder``."""

    _defaults: ClassVar[dict[str, Any]] = {}

    def __init__(self) -> None:
        super().__init__()
        for kind in type(self).__mro__:
            self._setDefault(**vars(kind).get("_defaults", {}))
        self._setDefault(labelCol="label", factorCols=None)

    def setParams(self, **params: Any) -> Self:
        """Set several params at once.

        Parameters
        ----------
        **params
            The new values, under the names that ``explainParams()`` lists.

        Returns
        -------
        self
            This stage.

        Examples
        --------
        >>> from hanova_spark import Hanova
        >>> Hanova().setParams(maxOrder=1, method="reml").getMaxOrder()
        1
        """
        for name in params:
            if name not in (known := [param.name for param in self.params]):
                raise TypeError(f"There is no param {name!r}. {suggest(name, known)}")
        return self._set(**params)

    @naming_params()
    def _options(self) -> Options:
        given = {option.name: self.getOrDefault(name) for name, option in PARAM_OPTIONS.items()}
        # A method that was not named may be implied by other options.
        return Options.parse(given if self.isSet("method") else given | {"method": None})

    def _set_options(self, options: Options) -> None:
        given = options.by_name()
        self._set(**{name: given[each.name] for name, each in PARAM_OPTIONS.items()})


class HanovaParams(FitParams):
    pass


class EncoderParams(FitParams):
    pass


@naming_params()
def _convert(option: Option, value: Any) -> Any:
    # Spark saves params as JSON, so infinity is held as "inf".
    return json_safe(option.parse(value))


@naming_params()
def document_params(stage: type[FitParams], extra: Mapping[str, Option]) -> None:
    """List the params of a fit, and then the stage's own, in its docstring."""
    label = replace(PARAM_OPTIONS["labelCol"], default="label")
    list_parameters(stage, {**PARAM_OPTIONS, "labelCol": label, **extra})


@naming_params()
def _declare(owner: type[FitParams], options: Mapping[str, Option]) -> None:
    owner._defaults = {name: option.default for name, option in options.items()}
    for name, option in options.items():
        convert = partial(_convert, option) if option.name else TypeConverters.toString
        text = spelled(option.help)
        setattr(owner, name, Param(Params._dummy(), name, text, convert))
        docs = {"get": f"Return {name}", "set": f"Set {name} to ``value`` and return the stage"}
        for verb, method in zip(("get", "set"), _accessors(name, option), strict=True):
            method.__doc__ = f"{docs[verb]}.\n\n{name}: {text}."
            setattr(owner, verb + _capitalised(name), method)


def _accessors(name: str, option: Option) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def getter(self: FitParams) -> Any:
        value = self.getOrDefault(name)
        value = option.parse(value) if option.name and value is not None else value
        return list(value) if isinstance(value, tuple) else value

    def setter(self: FitParams, value: Any) -> FitParams:
        return self._set(**{name: value})

    return getter, setter


_declare(FitParams, PARAM_OPTIONS)
_declare(HanovaParams, HANOVA_PARAMS)
_declare(EncoderParams, ENCODER_PARAMS)
