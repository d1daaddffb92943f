"""Options of a prediction, not of a fit."""

from __future__ import annotations

from hanova_spark.core import parsers
from hanova_spark.core.options.option import Option

INTERVAL = Option(
    "interval",
    None,
    parsers.fraction,
    "0.9",
    "add std_error, lower and upper at this level; needs a model fitted with --method reml",
)
INTERVAL_FOR = Option(
    "interval_for",
    "mean",
    parsers.one_of("mean", "observation"),
    "mean|observation",
    "whether the interval is for the mean or for one new row",
)
