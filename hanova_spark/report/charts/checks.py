"""Whether to trust the fit: its errors on held-out rows, its calibration and its convergence."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle, pairwise
from typing import Any

import numpy as np
import plotly.graph_objects as go

from hanova_spark.core.errors import counted
from hanova_spark.model.questions.evaluation import BAND_EDGES, main_loss
from hanova_spark.model.summary.common import Summary
from hanova_spark.report import wording
from hanova_spark.report.charts.drawing import (
    BLUE,
    FEW_TICKS,
    GREY,
    MUTED,
    ORANGE,
    SERIES,
    Chart,
    Section,
    axis,
    figure,
    label_axis,
    span,
    tooltip,
)
from hanova_spark.report.measures.findings import Findings
from hanova_spark.report.methods import Progress, progress
from hanova_spark.report.wording import number

POINTS_PER_CURVE = 300
SMALLEST_RESIDUAL = 1e-16  # an exact solve has 0, which a log scale cannot show


def checks(findings: Findings, errors: Mapping[str, Any] | None) -> Section:
    summary = findings.summary
    charts = []
    if errors is None:
        lead = (
            "No test rows were given, so this report does not say how well the model predicts. "
            "To find out, make it again with rows that the fit has not seen (--test)."
        )
    else:
        scores = [errors, errors["baselines"]["cell_mean"], errors["baselines"]["grand_mean"]]
        loss, name = main_loss(errors)
        model, raw, overall = (number(each[loss], errors[loss] / 10) for each in scores)
        lead = (
            f"On {counted(errors['rows'], 'test row')}, the model's "
            f"{'typical error' if loss == 'rmse' else name} is {model}, "
            f"against {raw} for raw cell means and {overall} for the overall mean. "
            "The comparison is fair only if the fit has not seen these rows."
        )
        charts.append(_held_out(summary, errors))
    if not summary.family.is_linear:
        groups = errors["calibration"] if errors else findings.calibration
        charts.append(_calibration(groups, bool(errors), summary.family.noun))
    if (rounds := progress(summary)).curves:
        charts.append(_convergence(summary, rounds))
    else:
        lead += " The fit took no iterations, so there is no convergence to show."
    return Section("Checks on the fit", lead, charts)


def _held_out(summary: Summary, errors: Mapping[str, Any]) -> Chart:
    bands = [*errors["by_cell_data"], {**errors, "cell_data": "all"}]
    loss, loss_name = main_loss(errors)
    baselines = [band["baselines"] for band in bands]
    predictors = [
        ("Overall mean", GREY, [each["grand_mean"] for each in baselines]),
        ("Raw cell mean", ORANGE, [each["cell_mean"] for each in baselines]),
        ("Model", BLUE, bands),
    ]
    traces = [
        go.Bar(
            x=list(range(len(bands))),
            y=[score[loss] for score in scores],
            name=name,
            marker_color=colour,
            hovertext=[
                tooltip(f"{name}: {number(score[loss])}", counted(band["rows"], "test row"))
                for band, score in zip(bands, scores, strict=True)
            ],
        )
        for name, colour, scores in predictors
    ]
    is_rows = errors["cell_data_measure"] == "rows"
    amount = "rows" if is_rows else wording.amount_name(summary.options)
    across = f"{amount.capitalize()} that the cell had in the fit"
    # On an axis, "up to 4" would read as if it took in "up to 1".
    ranges = {
        f"up to {up_to}": wording.band_name(summary.options, above, up_to)
        for above, up_to in pairwise(BAND_EDGES)
    }
    names = [band["cell_data"] for band in bands]
    drawn = figure(
        traces,
        height=380,
        xaxis=axis(across, **label_axis([ranges.get(name, name) for name in names])),
        yaxis=axis(
            "Typical error (RMSE)" if loss == "rmse" else loss_name.capitalize(),
            rangemode="nonnegative",
        ),
    )
    drawn.add_vline(len(bands) - 1.5, line={"color": MUTED, "width": 1})
    reading = (
        "Shorter bars are better. Test rows are grouped by how much data their cell had, since "
        "raw means do worst where there is little. A cell with none has no raw mean, so the "
        "overall mean stands in."
    )
    return Chart("held_out", "Error on test rows", reading, drawn)


def _convergence(summary: Summary, rounds: Progress) -> Chart:
    traces = []
    curves = rounds.curves
    for (name, history), colour in zip(curves.items(), cycle(SERIES)):
        kept = np.unique(np.linspace(0, len(history) - 1, POINTS_PER_CURVE).round().astype(int))
        points = [history[i] for i in kept]
        traces.append(
            go.Scatter(
                x=[step for step, _ in points],
                y=[max(left, SMALLEST_RESIDUAL) for _, left in points],
                name=name,
                mode="lines+markers" if len(points) < 30 else "lines",
                line={"color": colour},
                hovertext=[tooltip(name, f"Round {step}: {left:.2g}") for step, left in points],
            )
        )
    longest = max(history[-1][0] for history in curves.values())
    target = go.Scatter(
        x=[0, longest],
        y=[rounds.target] * 2,
        name="Target",
        mode="lines",
        line={"color": MUTED, "width": 1, "dash": "dash"},
    )
    drawn = figure(
        [*traces, target],
        height=380,
        xaxis=axis("Round", dtick=1 if longest < 8 else None),
        yaxis=axis(rounds.measure, type="log", exponentformat="power"),
    )
    # Ticks at whole powers of ten: those between would be labelled only 2 and 5.
    decades = np.ptp(np.log10([value for trace in drawn.data for value in trace.y]))
    drawn.update_yaxes(minexponent=3, dtick=1 + int(decades // 8))
    verdict = "This fit stopped short." if summary.unconverged else "This fit finished."
    reading = (
        "The fit improves round by round, and a step is finished when its line falls to the "
        f"dashed target. {verdict}"
    )
    return Chart("convergence", "Convergence", reading, drawn)


def _calibration(groups: Sequence[Mapping[str, float]], is_held_out: bool, noun: str) -> Chart:
    predicted = [group["predicted"] / group["weight"] for group in groups]
    observed = [group["observed"] / group["weight"] for group in groups]
    tips = [
        tooltip(
            f"Predicted {noun} {number(expected)}, observed {number(found)}",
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
        xaxis=axis(f"Predicted {noun}", range=[low, high], **FEW_TICKS),
        yaxis=axis(f"Observed {noun}", range=[low, high]),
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
