"""Each unit's estimate, which shares its cell's error as far as it relies on its cell."""

from __future__ import annotations

from hanova_spark.core.expr import as_expr, column, has_label
from hanova_spark.core.protocol import Frame
from hanova_spark.core.units import noise
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.intervals import observation_variance
from hanova_spark.model.questions.level_noise import LevelNoise
from hanova_spark.model.questions.standard_errors import ErrorVariance, reliance
from hanova_spark.model.questions.weighted_means import Errors, means_of_cells, shared_errors


def means_of_units(
    model: Model, units: Frame, cells: Frame, errors: Errors | None, for_new_row: bool
) -> Frame:
    """Of some units, which lie in these ``lookup.prefixed_cells``."""
    summary = model.summary
    labels = summary.options.factors.labels
    units = units.assign(share=1.0).select(*labels, "unit", "share", "estimate", "noise")
    if errors is None:
        return units
    of_cells = Errors(errors.are_joint)
    means = means_of_cells(model, cells, labels, of_cells).select(*labels, *of_cells.columns(model))
    variance = summary.unit_variance or 0.0
    units = units.join(means, labels, summary.cells).assign(kept=reliance(variance, noise))
    kept = column("kept")
    stored = ErrorVariance.stored()
    error = stored.times(kept**2).plus(kept * variance)
    shared = {name: kept * column(name) for name in shared_errors(model) if errors.are_joint}
    if for_new_row:
        units = LevelNoise.of(model).added_to(units)
        error = error.plus(observation_variance(model, knows_unit=True))
    if errors.base is not None:
        of_base = units.where(has_label("unit", errors.base)).sum_by(labels, base_kept=kept)
        units = units.join(of_base, labels, 1)
        shared["with_base"] = stored.exact * kept * column("base_kept").or_else(0.0)
        shared["allowed_with_base"] = as_expr(0.0)
    return units.assign(**error.columns, **shared)
