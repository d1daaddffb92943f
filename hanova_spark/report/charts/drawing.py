"""What all charts share: their look, and the way that a user's text gets into them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import Any

import numpy as np
import plotly.graph_objects as go

from hanova_spark.core.expr import Floats
from hanova_spark.report.wording import shortened

INK, MUTED, RULE = "#1f2933", "#6b7785", "#e4e8ec"
# These stay apart under the common kinds of colour blindness.
BLUE, ORANGE, GREEN, GREY = "#1f6fb2", "#e08214", "#1b9e77", "#aab3bd"
SERIES = (BLUE, ORANGE, GREEN, "#7b4fa3", MUTED)
FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, 'Helvetica Neue', Arial, sans-serif"

TICK_LETTERS = 22  # more would leave a phone no room for the chart
ROW_PIXELS = 24
FEW_TICKS = {"nticks": 5}  # a response may have many digits

_AXIS = {
    "automargin": True,
    "fixedrange": True,  # a finger on a chart should scroll the page
    "gridcolor": RULE,
    "zeroline": False,
    "exponentformat": "e",
    "minexponent": 9,
    "separatethousands": True,
    "title": {"standoff": 8, "font": {"size": 12, "color": MUTED}},
}
_TEMPLATE = {
    "layout": {
        "font": {"family": FONT, "size": 12, "color": INK},
        "paper_bgcolor": "white",
        "plot_bgcolor": "white",
        "title": {"x": 0.01, "y": 1, "yanchor": "top", "pad": {"t": 12}},
        "margin": {"l": 8, "r": 12, "t": 72, "b": 8},
        "legend": {"orientation": "h", "x": 0, "y": 1.01, "yanchor": "bottom"},
        "hoverlabel": {"bgcolor": "white", "align": "left", "font": {"color": INK}},
        "hovermode": "closest",
        "dragmode": False,
        "xaxis": _AXIS | {"autotickangles": [0, -45, -90]},
        "yaxis": _AXIS,
    }
}


@dataclass(frozen=True)
class Chart:
    name: str  # its key in Report.charts
    title: str
    reading: str  # how to read it, for someone who is no statistician
    figure: go.Figure

    def __post_init__(self) -> None:
        self.figure.update_layout(title_text=literal(self.title))


@dataclass(frozen=True)
class Section:
    heading: str
    lead: str  # what its charts are about, or why there are none
    charts: Sequence[Chart] = ()


def literal(text: str) -> str:
    """Text that plotly shows as it is. It would read tags, and $...$ wherever MathJax is loaded."""
    return escape(text, quote=False).replace("$", "&#36;").replace("%{", "%&#123;")


def tooltip(*lines: str) -> str:
    return "<br>".join(map(literal, lines))


def naming(labels: Mapping[str, str]) -> list[str]:
    """A tooltip's lines for a cell. A page has thousands, so they are few and short."""
    lines = [f"{shortened(name, 20)}: {shortened(label, 36)}" for name, label in labels.items()]
    return lines if len(lines) <= 5 else [*lines[:4], f"and {len(lines) - 4} more factors"]


def axis(title: str, **settings: Any) -> dict[str, Any]:
    return {"title": {"text": literal(title)}, **settings}


def span(values: Sequence[float] | Floats) -> tuple[float, float]:
    """An axis's range. Plotly's own fails where the values differ only by rounding."""
    low, high = float(min(values)), float(max(values))
    is_flat = high - low <= 1e-13 * abs(high)
    margin = (0.1 * abs(high) or 1.0) if is_flat else 0.06 * (high - low)
    return low - margin, high + margin


def error_bars(values: Sequence[float], bounds: Sequence[float]) -> dict[str, Any]:
    """``bounds`` holds the lower and then the upper one of each value."""
    below, above = np.subtract(values, bounds[::2]), np.subtract(bounds[1::2], values)
    return {"array": above.tolist(), "arrayminus": below.tolist(), "width": 0, "color": BLUE}


def label_axis(labels: Sequence[str], letters: int = TICK_LETTERS, **more: Any) -> dict[str, Any]:
    """Labels at 0, 1, 2... A category axis would merge those that are shortened alike."""
    return {
        "type": "linear",
        "tickvals": list(range(len(labels))),
        "ticktext": [literal(shortened(label, letters)) for label in labels],
        "range": [-0.5, len(labels) - 0.5],
        "showgrid": False,
        "ticks": "",
        "ticklabeloverflow": "allow",
        **more,
    }


def rows_axis(labels: Sequence[str], **more: Any) -> dict[str, Any]:
    """Labels from the top down."""
    return label_axis(labels, range=[len(labels) - 0.5, -0.5], ticklabelstandoff=4, **more)


def figure(traces: Sequence[Any], height: int = 340, **layout: Any) -> go.Figure:
    for trace in traces:
        trace.hoverinfo = "skip" if trace.hovertext is None else "text"
    return go.Figure(list(traces), {"template": _TEMPLATE, "height": height, **layout})


@dataclass(frozen=True)
class Bar:
    label: str
    value: float
    text: str  # written at its end
    detail: str = ""
    colour: str = BLUE


def bar_list(bars: Sequence[Bar], title: str, most: float | None = None, **x: Any) -> go.Figure:
    """Horizontal bars from 0, each with its value written beside it."""
    trace = _bars(bars, "x", "y", orientation="h")
    longest = most or max(bar.value for bar in bars) or 1.0
    return figure(
        [trace],
        height=130 + (ROW_PIXELS + 4) * len(bars),
        xaxis=axis(title, range=[0, 1.25 * longest], **x),
        yaxis=rows_axis([bar.label for bar in bars], letters=TICK_LETTERS + 4),
    )


def column_chart(bars: Sequence[Bar], across: str, up: str, height: int = 340) -> go.Figure:
    return figure(
        [_bars(bars, "y", "x", width=min(0.8, 0.2 * len(bars)))],
        height,
        xaxis=axis(across, **label_axis([bar.label for bar in bars])),
        yaxis=axis(up, rangemode="nonnegative"),
    )


def _bars(bars: Sequence[Bar], along: str, across: str, **settings: Any) -> go.Bar:
    return go.Bar(
        {along: [bar.value for bar in bars], across: list(range(len(bars)))},
        text=[literal(bar.text) for bar in bars],
        textposition="outside",
        cliponaxis=False,
        hovertext=[tooltip(bar.label, bar.detail or bar.text) for bar in bars],
        marker_color=[bar.colour for bar in bars],
        **settings,
    )
