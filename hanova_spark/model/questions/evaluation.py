"""Errors on rows with a known response: step by step, beside baselines, and by amount of data."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from hanova_spark.core.cells import n, y
from hanova_spark.core.expr import Expr, add_up, column
from hanova_spark.core.passes import named_pass
from hanova_spark.core.row_checks import tallies
from hanova_spark.core.rows import checked, unchecked_cells
from hanova_spark.core.table import Table
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import prediction, unseen_labels

BAND_EDGES = (0, 1, 4, 16, 64)  # a band runs from above one edge up to the next


def evaluate(
    model: Model, table: Table, response: str | None = None, weight: str | None = None
) -> dict[str, Any]:
    """RMSE and MAE. Columns default to the fit's, with its weights and frequencies if present."""
    model, options = model.moved_to(table.frame), model.summary.options
    if weight is None and options.roles.weight is not None and table.matches(options.roles.weight):
        weight = options.roles.weight
    has_copies = options.roles.frequency is not None and bool(
        table.matches(options.roles.frequency)
    )
    roles = replace(
        options.roles,
        response=response or options.roles.response,
        weight=weight,
        frequency=options.roles.frequency if has_copies else None,
        unit=options.roles.unit if prediction.has_units(model, table) else None,
        variance=None,
        rating_variance_column=None,
    )
    rows, _ = unchecked_cells(table, roles, with_labels=True)
    parts = prediction.look_up(model, rows)

    steps = {f"level {order}": value for order, value in enumerate(parts.running) if order}
    estimate = parts.running[-1]
    for name, effect in parts.last_steps.items():
        steps[f"{name} step"] = estimate = estimate + effect
    baselines = {
        "grand_mean": parts.running[0],
        "cell_mean": prediction.cell_mean.or_else(parts.running[0]),
    }
    predictors = {"model": parts.prediction, **baselines, **steps}
    # A cell of units has a precision for its weight, which says less than how many it has.
    by_units = model.summary.options.roles.unit is not None
    amount = (prediction.cell_rows if by_units else prediction.cell_weight).or_else(0.0)
    banded = parts.frame.assign(band=add_up([amount > edge for edge in BAND_EDGES]))
    banded, unseen = unseen_labels.marked(model, banded, parts.effects)
    # The one pass over the rows also checks them.
    checks = {name: column(name) for name in tallies(roles)}
    checks |= {name: column("is_used") * value for name, value in unseen.items()}
    with named_pass("measure the errors", banded):
        bands = banded.sum_by(["band"], **_sums(predictors), **checks).records()
    totals = {name: sum(band[name] for band in bands) for name in checks}
    counts, bands = checked(totals, table, roles), [band for band in bands if band["used"]]
    unseen_labels.warn(model, banded, unseen, totals)

    def report(chosen: Sequence[Mapping[str, float]]) -> dict[str, Any]:
        errors = {name: _errors(chosen, i) for i, name in enumerate(predictors)}
        return {
            "rows": round(sum(band["rows"] for band in chosen)),
            **errors["model"],
            "baselines": {name: errors[name] for name in baselines},
            "levels": [{"name": name, **errors[name]} for name in steps],
        }

    return report(bands) | {
        "weighted": weight is not None,
        "rows_missing_response": counts.missing_response,
        "cell_data_measure": "units" if by_units else "weight",
        "by_cell_data": [
            {"cell_data": _band_name(round(band["band"])), **report([band])}
            for band in sorted(bands, key=lambda band: band["band"])
        ],
    }


def _sums(predictors: Mapping[str, Expr]) -> dict[str, Any]:
    sums = {"rows": column("rows"), "weight": n}
    for i, estimate in enumerate(predictors.values()):
        sums |= {f"squared_{i}": n * (y - estimate) ** 2, f"absolute_{i}": n * abs(y - estimate)}
    return sums


def _errors(bands: Sequence[Mapping[str, float]], i: int) -> dict[str, float]:
    weight, squared, absolute = (
        sum(band[name] for band in bands) for name in ("weight", f"squared_{i}", f"absolute_{i}")
    )
    return {"rmse": math.sqrt(squared / weight), "mae": absolute / weight}


def _band_name(band: int) -> str:
    if band == 0:
        return "none"
    if band == len(BAND_EDGES):
        return f"over {BAND_EDGES[-1]}"
    return f"up to {BAND_EDGES[band]}"
