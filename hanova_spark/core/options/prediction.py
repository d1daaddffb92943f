"""Options of a prediction, not of a fit."""

from __future__ import annotations

from hanova_spark.core import parsers
from hanova_spark.core.options.option import Option

INTERVAL = Option(
    "interval",
    None,
    parsers.fraction,
    "0.9",
    "add a standard error and the bounds of an interval with this coverage, such as 0.9; "
    "the model must have been fitted with --method reml",
)
INTERVAL_FOR = Option(
    "interval_for",
    "mean",
    parsers.one_of("mean", "observation"),
    "mean|observation",
    "whether the interval is for the mean or for the response of one new row",
)
