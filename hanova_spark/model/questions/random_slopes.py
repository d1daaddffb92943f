"""A random slope's effects per unit of its covariate. A model holds them per standard deviation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

from hanova_spark.core.expr import column
from hanova_spark.core.protocol import Frame, Lookup
from hanova_spark.core.terms import Slope
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import standard_errors
from hanova_spark.model.questions.standard_errors import ErrorVariance


def own_part(model: Model, term: Slope) -> Frame:
    """Each margin's labels and ``effect`` and, if the model has errors, their variances."""
    return _sums(model, term, [term], {})


def whole(model: Model, term: Slope) -> Frame:
    """The same for the slope of a margin's rows: the common one, and the parts of all its terms."""
    slopes = model.summary.slopes
    assert slopes is not None
    j = term.covariate
    within = [
        J for J in model.summary.options.spec.slopes if J.covariate == j and J.lies_within(term)
    ]
    common = {"effect": slopes.fitted.get(j, 0.0)}
    common |= dict(zip(slopes.error_columns, slopes.errors[j], strict=False))
    return _sums(model, term, [term, *within], common)


def _sums(model: Model, term: Slope, parts: Sequence[Slope], common: Mapping[str, float]) -> Frame:
    summary = model.summary
    assert summary.slopes is not None
    unit = summary.slopes.deviations[term.covariate]
    record = standard_errors.require_draws(model) if summary.has_intervals else None
    errors = list(standard_errors.intercept_errors(record)) if record else []
    starts = {name: unit * common.get(name, 0.0) for name in ("effect", *errors)}
    lookups = [
        Lookup(model.effects(J, *errors), J.labels, summary.margin_count(J), f"found_{J.id}")
        for J in parts
    ]
    rows = model.effects(term).select(*term.labels).add_matches(starts, lookups)
    rows = rows.assign(**{name: column(name) / unit for name in starts})
    if record is None:
        return rows
    of_common = [column(name) ** 2 for name in standard_errors.slope_columns(record)]
    return rows.assign(**ErrorVariance.of_effects(record).plus(*of_common).columns)
