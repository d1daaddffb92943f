"""The steepest and the flattest of each random slope."""

from __future__ import annotations

from dataclasses import dataclass

from hanova_spark.core.terms import Slope
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.effects import own_slopes
from hanova_spark.report.measures.margins import INTERVAL, SHOWN_WHOLE, Labels, ends


@dataclass(frozen=True)
class OwnSlope:
    labels: Labels  # in the order of the user's factors
    slope: float
    bounds: tuple[float, ...]  # none if the model has no intervals


@dataclass(frozen=True)
class Slopes:
    term: Slope
    margins: list[OwnSlope]  # highest first
    left_out: int  # from the middle


def rank_slopes(model: Model, term: Slope) -> Slopes:
    factors = model.summary.options.factors
    keys = [factors.columns[name] for name in factors.names_in(term)]
    slopes = own_slopes(model, term, INTERVAL).cached()
    count = model.summary.margin_count(term)
    rows = slopes.records() if count <= SHOWN_WHOLE else ends(slopes, "slope", *keys)
    bounds = ["slope_lower", "slope_upper"] if model.summary.has_intervals else []
    margins = [
        OwnSlope(tuple(map(row.__getitem__, keys)), row["slope"], tuple(row[b] for b in bounds))
        for row in rows
    ]
    margins.sort(key=lambda each: (-each.slope, each.labels))
    return Slopes(term, margins, count - len(rows))
