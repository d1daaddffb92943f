"""Spark params, made from the options of a fit."""

from __future__ import annotations

from functools import partial
from typing import Any, Self

from pyspark.ml.param import Param, Params, TypeConverters

from hanova_spark.core.errors import suggest
from hanova_spark.core.options import INTERVAL, INTERVAL_FOR, OPTIONS, Option, Options
from hanova_spark.core.values import json_safe

_COLUMN_PARAMS = {
    "factors": "factorCols",
    "response": "labelCol",
    "weight": "weightCol",
    "variance": "varianceCol",
    "unit": "unitCol",
    "rating_variance_column": "ratingVarianceCol",
}


def _capitalised(name: str) -> str:
    return name[0].upper() + name[1:]


def _param_name(option: str) -> str:
    first, *others = option.split("_")
    return _COLUMN_PARAMS.get(option, first + "".join(map(_capitalised, others)))


PARAM_OPTIONS = {_param_name(name): option for name, option in OPTIONS.items()}
del PARAM_OPTIONS["halfLife"]  # only the update command lets data fade
OUTPUT_PARAMS = {
    "predictionCol": ("the column of predictions", "prediction"),
    "cellWeightCol": ("if set, a column for the weight of each row's cell in the fit", None),
    "interval": (INTERVAL.help, INTERVAL.default),
    "intervalFor": (INTERVAL_FOR.help, INTERVAL_FOR.default),
    "stdErrorCol": ("with an interval, the column of standard errors", "std_error"),
    "lowerCol": ("with an interval, the column of lower bounds", "lower"),
    "upperCol": ("with an interval, the column of upper bounds", "upper"),
}
_OTHER_PARAMS = OUTPUT_PARAMS | {
    "checkpointDir": ("if set, a folder from which an interrupted fit resumes", None),
}


class HanovaParams(Params):
    """Each param has a getter and a setter, as in ``getMaxOrder`` and ``setMaxOrder``."""

    def __init__(self) -> None:
        super().__init__()
        defaults = {name: option.default for name, option in PARAM_OPTIONS.items()}
        defaults |= {name: default for name, (_, default) in _OTHER_PARAMS.items()}
        defaults |= {"labelCol": "label", "factorCols": None}
        self._setDefault(**defaults)

    def setParams(self, **params: Any) -> Self:
        for name in params:
            if name not in PARAM_OPTIONS and name not in _OTHER_PARAMS:
                known = [*PARAM_OPTIONS, *_OTHER_PARAMS]
                raise TypeError(f"There is no param {name!r}. {suggest(name, known)}")
        return self._set(**params)

    def _options(self) -> Options:
        given = {option.name: self.getOrDefault(name) for name, option in PARAM_OPTIONS.items()}
        return Options.parse(given)

    def _set_options(self, options: Options) -> None:
        self._set(**{name: getattr(options, each.name) for name, each in PARAM_OPTIONS.items()})


def _convert(option: Option, value: Any) -> Any:
    # Spark saves params as JSON, so infinity is held as "inf".
    return json_safe(option.parse(value))


def _declare(name: str, doc: str, converter: Any, option: Option | None = None) -> None:
    def getter(self: HanovaParams) -> Any:
        value = self.getOrDefault(name)
        if option is None or value is None:
            return value
        value = option.parse(value)
        return list(value) if isinstance(value, tuple) else value

    def setter(self: HanovaParams, value: Any) -> HanovaParams:
        return self._set(**{name: value})

    getter.__doc__ = setter.__doc__ = doc
    setattr(HanovaParams, name, Param(Params._dummy(), name, doc, converter))
    setattr(HanovaParams, f"get{_capitalised(name)}", getter)
    setattr(HanovaParams, f"set{_capitalised(name)}", setter)


for _name, _option in PARAM_OPTIONS.items():
    _declare(_name, _option.help, partial(_convert, _option), _option)
for _name, (_doc, _) in _OTHER_PARAMS.items():
    _parsed = {"interval": INTERVAL.parse, "intervalFor": INTERVAL_FOR.parse}
    _declare(_name, _doc, _parsed.get(_name, TypeConverters.toString))
