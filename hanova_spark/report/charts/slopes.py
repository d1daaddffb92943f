"""Each level's own slope."""

from __future__ import annotations

import plotly.graph_objects as go

from hanova_spark.model.summary.common import Summary
from hanova_spark.report.charts.drawing import (
    BLUE,
    FEW_TICKS,
    MUTED,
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
from hanova_spark.report.measures.margins import AT_EACH_END, INTERVAL
from hanova_spark.report.measures.slopes import Slopes
from hanova_spark.report.methods import title_of
from hanova_spark.report.wording import number, shortened


def own_slopes(findings: Findings) -> list[Section]:
    """A model with no random slopes has no such section."""
    lead = (
        "A slope is what one more unit of a covariate adds. Here each level has its own, which "
        "lies nearer to the common slope the less data the level has."
    )
    charts = [_chart(findings.summary, each) for each in findings.slopes]
    return [Section("Slopes that differ", lead, charts)] if charts else []


def _chart(summary: Summary, slopes: Slopes) -> Chart:
    options, margins = summary.options, slopes.margins
    covariate = options.spec.covariates[slopes.term.covariate]
    labels = [" · ".join(map(shortened, each.labels)) for each in margins]
    values = [each.slope for each in margins]
    bounds = [bound for each in margins for bound in each.bounds]
    resolution = values[0] - values[-1]

    def describe(slope: float, ends: tuple[float, ...]) -> str:
        between = " to ".join(number(end, resolution) for end in ends)
        return f"Slope {number(slope, resolution)}" + (f" ({between})" if ends else "")

    tips = [tooltip(x, describe(m.slope, m.bounds)) for x, m in zip(labels, margins, strict=True)]
    places = [i + (i >= AT_EACH_END and slopes.left_out > 0) for i in range(len(margins))]
    if slopes.left_out:
        labels.insert(AT_EACH_END, f"⋮ {slopes.left_out:,} more")
    dots = go.Scatter(
        x=values, y=places, mode="markers", marker={"size": 8, "color": BLUE}, hovertext=tips
    )
    reading = "Dots are the slopes."
    if bounds:
        dots.error_x = error_bars(values, bounds)
        reading += f" Each blue line is {INTERVAL.level:.0%} likely to hold the true slope."
    family = summary.family
    scale = shortened(options.roles.response, 20) if family.is_linear else family.scale
    common = [each["estimate"] for x, each in summary.coefficients.items() if x == covariate]
    drawn = figure(
        [dots],
        height=150 + ROW_PIXELS * max(len(labels), 4),
        xaxis=axis(
            f"Change in {scale} per unit of {shortened(covariate, 20)}",
            range=span([*values, *bounds, *common]),
            **FEW_TICKS,
        ),
        yaxis=rows_axis(labels, showgrid=True),
    )
    for slope in common:
        drawn.add_vline(slope, line={"color": MUTED, "width": 1, "dash": "dash"})
        reading += f" The dashed line is the common slope, {number(slope)}."
    name = f"slopes:{summary.term_name(slopes.term)}"
    return Chart(name, title_of(options, slopes.term), reading, drawn)
