"""Estimators that were pickled with model format 2, when a pickle named internal classes.

Each such name gets a stand-in that only holds its fields, from which the model is made again.
"""

from __future__ import annotations

import sys
from importlib import import_module
from types import ModuleType
from typing import Any

from hanova_spark.core.options import OPTIONS
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.model.fitted import Model
from hanova_spark.model.summary.making import summary_from_json

_CLASSES = (
    "hanova_spark.core.options.Options",
    "hanova_spark.core.reml.record.RemlRecord",
    "hanova_spark.engines.local.frame.LocalFrame",
    "hanova_spark.model.fitted.Model",
    "hanova_spark.model.summary.LevelRecord",
    "hanova_spark.model.summary.Summary",
)


class _Fields:
    pass


def provide_old_classes() -> None:
    """A pickle names its estimator before all of these, so importing that is early enough."""
    for path in _CLASSES:
        name, _, kind = path.rpartition(".")
        try:
            module = import_module(name)
        except ModuleNotFoundError:
            module = sys.modules[name] = ModuleType(name)
        vars(module).setdefault(kind, _Fields)


def migrated(model: Any) -> Model:
    """The fields of these objects were the keys of the saved JSON."""
    old = vars(vars(model)["summary"])
    record = old | {
        "options": {k: v for k, v in vars(old["options"]).items() if k in OPTIONS},
        "levels": list(map(vars, old["levels"])),
        "reml": old["reml"] and vars(old["reml"]),
    }
    tables = {name: LocalFrame(**vars(frame)) for name, frame in vars(model)["tables"].items()}
    return Model(summary_from_json(record), tables)
