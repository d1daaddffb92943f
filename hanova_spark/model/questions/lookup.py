"""Joining rows to a model: the intercept, plus the effect of each margin that was ever seen."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from hanova_spark.core.covariate_sums import offset
from hanova_spark.core.expr import Expr, Operand, add_up, as_expr, column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.survey_sums import SCALE
from hanova_spark.core.terms import Chain, Slope, Term, covariate_column
from hanova_spark.core.units import noise
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.neighbours import Neighbours
from hanova_spark.model.questions.standard_errors import cell_reliance, net_multiplier
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.mixed import MixedSummary

# These are missing for a cell never seen.
cell_weight, cell_rows = column("cell_n"), column("cell_rows")
shift = column("shift")  # of the link, for a row that stands for several whose covariates differ


@dataclass(frozen=True)
class Parts:
    """What rows found in the model, on the link scale."""

    effects: Mapping[Term, Expr]  # missing for a margin never seen, unless it is a chain's
    last_steps: Mapping[str, Expr]  # the effects of the cell and of the unit, where there are any
    link: Expr  # the sum of everything
    cell_variance: Expr  # of the link, for rates and counts; missing for a cell never seen


def look_up(model: Model, rows: Frame, with_cells: bool, stepwise: bool) -> tuple[Frame, Parts]:
    """Join rows of labels, with any covariates and offset, to a model that lives beside them.

    An observed cell has its sum stored. Unless ``stepwise``, its terms are not looked up.
    """
    summary = model.summary
    spec = summary.options.spec
    # The largest joins shuffle the rows, so they come first, while the rows are narrow.
    last_steps = {}
    stored = stored_variance = as_expr(math.nan)
    if with_cells or summary.has_cell_effects:
        rows = with_cell_columns(model, rows)
        stored_variance = column("cell_variance")
        stored = column("cell_estimate" if spec.is_sum_of_effects else "cell_predictor")
    if summary.has_cell_effects:
        last_steps["cell"] = column("cell_effect").or_else(0.0)
    if "unit" in rows.columns:
        units = model.tables["units"].assign(unit_effect=column("effect"), unit_noise=noise)
        keys = [*spec.factors.labels, "unit"]
        rows = rows.join(units.select(*keys, "unit_effect", "unit_noise"), keys, summary.units)
        last_steps["unit"] = column("unit_effect").or_else(0.0)

    needed = 1.0 if stepwise else stored.is_missing()
    rows, effects, running = with_effects(model, rows, spec.order, needed)
    summands = [stored.or_else(running[-1]), *numeric_parts(summary).values()]
    summands += [effects[term].or_else(0.0) for term in spec.slopes]
    if spec.slopes and not summary.family.is_linear and "cell_n" in rows.columns:
        stored_variance = _variance_with_slopes(model)
    if "unit" in last_steps:
        summands.append(last_steps["unit"])
    if "shift" in rows.columns:
        summands.append(shift)
    return rows, Parts(effects, last_steps, add_up(summands), stored_variance)


def _variance_with_slopes(model: Model) -> Expr:
    """That of the link in an observed cell, as mixed/irls.py has it, at the row's covariates."""
    summary = model.summary
    assert summary.warm_start is not None
    kept = 1.0 if summary.warm_start.split_cells else cell_reliance(model)
    of_slopes = [
        column(f"variance_{term.id}") * net_multiplier(summary, term, kept) ** 2
        for term in summary.options.spec.slopes
    ]
    return add_up([column("cell_plain_variance"), *of_slopes])


def with_cell_columns(model: Model, rows: Frame) -> Frame:
    """Add the columns of each row's cell, with ``cell_`` before their names."""
    cells = prefixed_cells(model)
    labels = model.summary.options.factors.labels
    added = [name for name in cells.columns if name.startswith("cell_")]
    return rows.join(cells.select(*labels, *added), labels, model.summary.cells)


def prefixed_cells(model: Model) -> Frame:
    """The table of cells, as if ``with_cell_columns`` had joined it to itself."""
    summary = model.summary
    spec = summary.options.spec
    names = ["n", "rows", "y", "effect", "estimate", *spec.covariate_columns]
    if not spec.is_sum_of_effects:
        names.append("predictor")
    if not summary.family.is_linear:
        names += ["variance", "precision", *(["plain_variance"] if spec.slopes else [])]
    if spec.has_survey_weights:
        names.append(SCALE)
    return model.tables["cells"].assign(**{f"cell_{name}": column(name) for name in names})


def with_effects(
    model: Model, rows: Frame, highest: int, only: Operand = 1.0
) -> tuple[Frame, dict[Term, Expr], list[Expr]]:
    """Join the terms up to an order. Gives their effects, and their sum after each order.

    Like a cell's ``predictor``, the sums leave out the slopes.
    """
    summary = model.summary
    effects: dict[Term, Expr] = {}
    running = [as_expr(summary.intercept)]
    further = [] if summary.family.is_linear else ["variance"]
    for order in range(1, highest + 1):
        terms = [term for term in summary.fitted_terms if term.order == order]
        for term in terms:
            if isinstance(term, Chain):
                neighbours = Neighbours(model, term)
                rows, effects[term] = neighbours.added_to(rows), neighbours.effect
                continue
            named = {f"{name}_{term.id}": column(name) for name in ("effect", *further)}
            table = model.effects(term, *further).assign(**named).select(*term.labels, *named)
            is_slope = isinstance(term, Slope)
            rows = rows.join(table, term.labels, summary.margin_count(term), is_slope or only)
            effects[term] = column(f"effect_{term.id}")
            if is_slope:
                effects[term] *= net_multiplier(summary, term)
        plain = [effects[term].or_else(0.0) for term in terms if not isinstance(term, Slope)]
        running.append(running[-1] + add_up(plain))
    return rows, effects, running


def numeric_parts(summary: Summary) -> dict[str, Expr]:
    """What the offset and each covariate add, under their names in an explanation."""
    spec = summary.options.spec
    slopes = summary.slopes
    parts = {"offset_effect": offset} if spec.has_offset else {}
    for j, slope in slopes.fitted.items() if slopes else ():
        assert slopes is not None
        parts[f"effect_{spec.covariates[j]}"] = slope * (
            column(covariate_column(j)) - slopes.centres[j]
        )
    return parts


def read_covariates(summary: Summary) -> list[str]:
    """The columns of those that bear on a prediction."""
    return [name for name in summary.needed_numbers if name != "offset"]


def term_variances(summary: Summary) -> dict[Term, float]:
    """Those of the effects of margins never seen. The term of all the factors is the cell's."""
    assert isinstance(summary, MixedSummary)
    spec = summary.options.spec
    return summary.reml.by_term(spec) | {spec.factors.cell_term: summary.reml.cell_variance}


def smeared_variances(summary: Summary) -> dict[Term, float]:
    """Those over which a rate is averaged. They are smaller where the effects are not normal."""
    assert isinstance(summary, MixedSummary)
    whole = term_variances(summary)
    return dict(zip(whole, summary.reml.smeared_variances or whole.values(), strict=True))


def variances_left(model: Model) -> dict[Term, Expr]:
    """What each term adds to the variance of a row's link, if the row's cell was never seen."""
    summary = model.summary

    def left(term: Term, unseen: float) -> Expr:
        if summary.is_kept_with_cells(term):
            return as_expr(unseen)
        if isinstance(term, Chain):
            neighbours = Neighbours(model, term)
            return neighbours.borrowed_variance + unseen * neighbours.own_share
        variance = column(f"variance_{term.id}").or_else(unseen)
        return (
            variance * net_multiplier(summary, term) ** 2 if isinstance(term, Slope) else variance
        )

    return {term: left(term, unseen) for term, unseen in smeared_variances(summary).items()}
