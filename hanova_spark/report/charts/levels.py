"""The top and bottom levels of each factor."""

from __future__ import annotations

import math

import numpy as np
import plotly.graph_objects as go

from hanova_spark.core.labels import DASHES, rewrite
from hanova_spark.report.charts.drawing import (
    BLUE,
    FEW_TICKS,
    GREEN,
    MUTED,
    ORANGE,
    ROW_PIXELS,
    Chart,
    Section,
    axis,
    error_bars,
    figure,
    rows_axis,
    span,
    tooltip,
)
from hanova_spark.report.measures.findings import Findings
from hanova_spark.report.measures.margins import (
    AT_EACH_END,
    INTERVAL,
    MOST_IN_CURVE,
    Level,
    Ranking,
    are_numbers,
)
from hanova_spark.report.wording import compact, number, shortened, weight_name


def top_and_bottom(findings: Findings) -> Section:
    summary = findings.summary
    lead = (
        "A level's estimate is the average over its cells, so it reflects the mix of other factors "
        "that it comes with: it describes the level, and does not show a cause. The grey figures "
        f"give the {weight_name(summary.options)} behind each; be wary of small ones."
    )
    charts = []
    for ranking in findings.rankings:
        charts.append(_ranking(findings, ranking))
        charts += [_curve(findings, ranking)] if ranking.curve else []
    return Section("Highest and lowest levels", lead, charts)


def _ranking(findings: Findings, ranking: Ranking) -> Chart:
    options = findings.summary.options
    levels = ranking.levels
    highest, lowest = levels[0], levels[-1]
    if not ranking.left_out and are_numbers([each.label for each in levels]):
        levels = sorted(levels, key=_as_number)
    labels = [each.label for each in levels]
    weights = [compact(each.weight) for each in levels]
    places = list(range(len(levels)))
    if ranking.left_out:
        labels.insert(AT_EACH_END, f"⋮ {ranking.left_out:,} more")
        weights.insert(AT_EACH_END, " ")
        places = [place + (place >= AT_EACH_END) for place in places]

    resolution = highest.estimate - lowest.estimate
    tips = [_describe(level, weight_name(options), resolution) for level in levels]
    common = {"y": places, "mode": "markers", "hovertext": tips}
    raw = go.Scatter(
        common,
        x=[level.raw_mean for level in levels],
        name="Raw mean",
        marker={"symbol": "circle-open", "size": 12, "color": ORANGE, "line": {"width": 1.5}},
    )
    estimates = go.Scatter(
        common,
        x=[level.estimate for level in levels],
        name="Estimate",
        marker={"size": 8, "color": BLUE},
    )
    # Plotly draws an axis only if a trace is on it.
    anchor = go.Scatter(x=[None], y=[None], yaxis="y2", showlegend=False)
    bounds = [bound for each in levels for bound in (each.lower, each.upper) if bound is not None]
    if bounds:
        estimates.error_x = error_bars(estimates.x, bounds)
    kind = findings.summary.family.mean_name
    adjusted = [level.adjusted for level in levels if level.adjusted is not None]
    marker = {"symbol": "diamond", "size": 8, "color": GREEN}
    diamonds = [go.Scatter(common, x=adjusted, name="Adjusted", marker=marker)] if adjusted else []
    bars = _bars(levels, places)
    shown = [findings.raw_mean, *raw.x, *estimates.x, *bounds, *adjusted]
    shown += [end for each in levels if each.distinction for end in each.distinction.bar]
    drawn = figure(
        [estimates, raw, anchor, *diamonds, *bars],
        height=150 + ROW_PIXELS * max(len(labels), 4),
        xaxis=axis(
            f"{kind} of {shortened(options.roles.response, 24)}",
            range=span(shown),
            **FEW_TICKS,
        ),
        yaxis=rows_axis(labels, showgrid=True),
        yaxis2=rows_axis(weights, overlaying="y", side="right", tickfont={"color": MUTED}),
    )
    drawn.add_vline(findings.raw_mean, line={"color": MUTED, "width": 1, "dash": "dash"})

    factor = shortened(ranking.factor)
    reading = "Dots are estimates and rings are raw means; the dashed line is the overall mean."
    if adjusted:
        reading += " Diamonds are the estimates if every level had the same mix of everything else."
    if bounds:
        reading += f" Each blue line is {INTERVAL.level:.0%} likely to hold the level's true mean."
    if bars:
        apart = sum(each.distinction.above for each in levels if each.distinction)
        reading += (
            " Two levels can be told apart if their pale bars do not overlap; the bars are a "
            f"guide, and the exact count is {apart} of these {math.comb(len(levels), 2)} pairs."
        )
    first, last = (number(level.estimate, resolution) for level in (highest, lowest))
    if first != last:
        reading = (
            f"Estimates run from {last} for “{shortened(lowest.label)}” to {first} for "
            f"“{shortened(highest.label)}”. {reading}"
        )
    return Chart(f"levels:{ranking.factor}", f"By {factor}", reading, drawn)


def _bars(levels: list[Level], places: list[int]) -> list[go.Bar]:
    """Plotly draws bars behind markers."""
    ends = np.array([each.distinction.bar for each in levels if each.distinction])
    if not len(ends):
        return []
    return [
        go.Bar(
            base=ends[:, 0].tolist(),
            x=(ends[:, 1] - ends[:, 0]).tolist(),
            y=places,
            orientation="h",
            width=0.6,
            name="Overlap test",
            marker={"color": BLUE, "opacity": 0.2},
        )
    ]


def _curve(findings: Findings, ranking: Ranking) -> Chart:
    summary = findings.summary
    levels = ranking.curve
    dates = [rewrite(each.label, DASHES) for each in levels]
    is_dated = summary.warm_start is not None and ranking.factor in summary.warm_start.dated
    resolution = ranking.levels[0].estimate - ranking.levels[-1].estimate
    common = {
        "x": dates if is_dated else list(map(_as_number, levels)),
        "hovertext": [_describe(each, weight_name(summary.options), resolution) for each in levels],
    }
    estimates = [each.estimate for each in levels]
    raw = [each.raw_mean for each in levels]
    ring = {"symbol": "circle-open", "color": ORANGE}
    response = shortened(summary.options.roles.response, 24)
    factor = shortened(ranking.factor)
    bounds = [bound for each in levels for bound in (each.lower, each.upper) if bound is not None]
    band = go.Scatter(
        x=[*common["x"], *common["x"][::-1]],
        y=[*bounds[::2], *bounds[::-2]],
        name=f"{INTERVAL.level:.0%} band",
        mode="none",
        fill="toself",
        fillcolor=BLUE,
        opacity=0.2,
    )
    drawn = figure(
        [
            *([band] if bounds else []),
            go.Scatter(common, y=estimates, name="Estimate", mode="lines", line={"color": BLUE}),
            go.Scatter(common, y=raw, name="Raw mean", mode="markers", marker=ring),
        ],
        xaxis=axis(factor, separatethousands=False, **({"type": "date"} if is_dated else {})),
        yaxis=axis(
            f"{summary.family.mean_name} of {response}", range=span([*estimates, *raw, *bounds])
        ),
    )
    count = summary.factor_levels[ranking.factor]
    which = (
        f"here are {len(levels)} of the {count:,}" if count > MOST_IN_CURVE else "here they all are"
    )
    reading = (
        f"The levels are {'dates' if is_dated else 'numbers'}, so {which} in their own order. The "
        "line joins the estimates, and rings are raw means."
    )
    if bounds:
        reading += f" At each level, the band is {INTERVAL.level:.0%} likely to hold the true mean."
    return Chart(f"curve:{ranking.factor}", f"Along {factor}", reading, drawn)


def _as_number(level: Level) -> float:
    return float(level.label or math.inf)


def _describe(level: Level, weight: str, resolution: float) -> str:
    estimate = f"Estimate {number(level.estimate, resolution)}"
    if level.lower is not None and level.upper is not None:
        estimate += f" ({number(level.lower, resolution)} to {number(level.upper, resolution)})"
    apart = level.distinction
    return tooltip(
        shortened(level.label),
        estimate,
        *([] if level.adjusted is None else [f"Adjusted {number(level.adjusted, resolution)}"]),
        *([f"Clearly above {apart.above} of these, and below {apart.below}"] if apart else []),
        f"Raw mean {number(level.raw_mean, resolution)}",
        f"{weight.capitalize()}: {number(level.weight)}",
    )
