"""The top and bottom levels of each factor."""

from __future__ import annotations

import plotly.graph_objects as go

from hanova_spark.model.summary import Summary
from hanova_spark.report.charts.drawing import (
    BLUE,
    FEW_TICKS,
    MUTED,
    ORANGE,
    ROW_PIXELS,
    Chart,
    Section,
    axis,
    figure,
    rows_axis,
    span,
    tooltip,
)
from hanova_spark.report.measures.findings import Findings
from hanova_spark.report.measures.margins import AT_EACH_END, Level, Ranking
from hanova_spark.report.wording import compact, number, shortened, weight_name


def top_and_bottom(findings: Findings) -> Section:
    summary = findings.summary
    lead = (
        "A level's estimate is the average over its cells, so it reflects the mix of other factors "
        "that it comes with: it describes the level, and does not show a cause. The grey figures "
        f"give the {weight_name(summary.options)} behind each; be wary of small ones."
    )
    charts = [_ranking(summary, ranking) for ranking in findings.rankings]
    return Section("Highest and lowest levels", lead, charts)


def _ranking(summary: Summary, ranking: Ranking) -> Chart:
    options, levels = summary.options, ranking.levels
    labels, weights = [each.label for each in levels], [compact(each.weight) for each in levels]
    places = list(range(len(levels)))
    if ranking.left_out:
        labels.insert(AT_EACH_END, f"⋮ {ranking.left_out:,} more")
        weights.insert(AT_EACH_END, " ")
        places = [place + (place >= AT_EACH_END) for place in places]

    resolution = levels[0].estimate - levels[-1].estimate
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
    shown = [summary.grand_mean, *raw.x, *estimates.x]
    drawn = figure(
        [estimates, raw, anchor],
        height=150 + ROW_PIXELS * max(len(labels), 4),
        xaxis=axis(f"Mean of {shortened(options.response, 24)}", range=span(shown), **FEW_TICKS),
        yaxis=rows_axis(labels, showgrid=True),
        yaxis2=rows_axis(weights, overlaying="y", side="right", tickfont={"color": MUTED}),
    )
    drawn.add_vline(summary.grand_mean, line={"color": MUTED, "width": 1, "dash": "dash"})

    factor = shortened(ranking.factor)
    reading = "Dots are estimates and rings are raw means; the dashed line is the overall mean."
    first, last = (number(level.estimate, resolution) for level in (levels[0], levels[-1]))
    if first != last:
        reading = (
            f"Estimates run from {last} for “{shortened(levels[-1].label)}” to {first} for "
            f"“{shortened(levels[0].label)}”. {reading}"
        )
    return Chart(f"levels:{ranking.factor}", f"By {factor}", reading, drawn)


def _describe(level: Level, weight: str, resolution: float) -> str:
    return tooltip(
        shortened(level.label),
        f"Estimate {number(level.estimate, resolution)}",
        f"Raw mean {number(level.raw_mean, resolution)}",
        f"{weight.capitalize()}: {number(level.weight)}",
    )
