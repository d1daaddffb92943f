"""An allowance for a compared factor whose variance was estimated at or near 0.

Its levels are then shrunk together, and their errors shrink with them, although the data cannot
rule out a variance as large as the estimate's own standard error at 0. So a level is allowed the
error that it would have under that variance. If its raw mean has the noise s², a variance v leaves
it the squared error vs² / (v + s²).
"""

from __future__ import annotations

from collections.abc import Collection

from hanova_spark.core.expr import Expr, column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term, label_column
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.lookup import prefixed_cells, term_variances
from hanova_spark.model.questions.standard_errors import (
    cell_precision,
    net_multiplier,
    require_draws,
)

weight, noise, signal = map(column, ("weight", "noise", "signal"))


def with_variance_floor(
    model: Model, means: Frame, factor: int, sampled: Collection[Term]
) -> Frame:
    """Add to the ``allowance`` of the factor's levels, which is on the link scale."""
    summary = model.summary
    record = require_draws(model)
    key, own = label_column(factor), summary.holder_of(Term([factor]))
    variances = term_variances(summary)
    cells = prefixed_cells(model).assign(weight=cell_precision(model))
    # Averaged over a level, a term is noise if it is a sample, and otherwise part of the truth.
    parts = [
        cells.sum_by(
            Term([factor, *term]).labels, weight=weight * net_multiplier(summary, term)
        ).sum_by([key], **{"noise" if term in sampled else "signal": variance * weight**2})
        for term, variance in variances.items()
        if variance > 0 and term != own and (factor in term or term in sampled)
    ]
    levels = cells.sum_by([key], weight=weight, noise=record.noise_variance * weight, signal=0.0)
    levels = levels.union(*parts).sum_by([key], weight=weight, noise=noise, signal=signal)
    levels = levels.assign(noise=noise / weight**2, signal=signal / weight**2).materialised()

    # The level with the most data tells nothing alone: it is what the others differ from.
    levels = levels.assign(spread=noise + signal)
    (best,) = levels.sorted("spread").limit(1).records()
    information = levels.totals(relative=(best["spread"] / column("spread")) ** 2)["relative"] - 1
    if information <= 0 or (floor := best["spread"] * (2 / information) ** 0.5) <= variances[own]:
        return means

    def squared_error(variance: float) -> Expr:
        return (variance + signal) * noise / (variance + signal + noise)

    levels = levels.assign(added=squared_error(floor) - squared_error(variances[own]))
    means = means.join(levels.select(key, "added"), [key])
    return means.assign(allowance=column("allowance") + column("added").or_else(0.0))
