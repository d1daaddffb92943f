"""Whether predicted rates come true."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import plotly.graph_objects as go

from hanova_spark.report.charts.drawing import (
    BLUE,
    FEW_TICKS,
    MUTED,
    Chart,
    axis,
    figure,
    span,
    tooltip,
)
from hanova_spark.report.wording import number


def calibration(groups: Sequence[Mapping[str, float]], is_held_out: bool) -> Chart:
    predicted = [group["predicted"] / group["weight"] for group in groups]
    observed = [group["observed"] / group["weight"] for group in groups]
    tips = [
        tooltip(
            f"Predicted rate {number(expected)}, observed {number(found)}",
            f"Predicted total {number(group['predicted'])}, observed {number(group['observed'])}",
        )
        for group, expected, found in zip(groups, predicted, observed, strict=True)
    ]
    dots = go.Scatter(
        x=predicted, y=observed, mode="markers", marker={"size": 9, "color": BLUE}, hovertext=tips
    )
    low, high = span([*predicted, *observed])
    drawn = figure(
        [dots],
        height=380,
        xaxis=axis("Predicted rate", range=[low, high], **FEW_TICKS),
        yaxis=axis("Observed rate", range=[low, high]),
        showlegend=False,
    )
    line = {"color": MUTED, "width": 1, "dash": "dash"}
    drawn.add_shape(type="line", x0=low, y0=low, x1=high, y1=high, line=line)
    reading = (
        "Each dot is a group of rows with similar predictions. On the dashed line they come true."
    )
    if not is_held_out:
        reading += (
            " These are the rows of the fit, whose luck the model does not follow, so the dots lie "
            "more steeply than the line. Test rows give the fair picture."
        )
    return Chart("calibration", "Predicted against observed", reading, drawn)
