"""Joining rows to a model: the intercept, plus the effect of each margin that was ever seen."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from hanova_spark.core.covariate_sums import offset
from hanova_spark.core.expr import Expr, Operand, add_up, as_expr, column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term, covariate_column
from hanova_spark.core.units import noise
from hanova_spark.model.fitted import Model
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.mixed import MixedSummary

cell_weight, cell_rows, cell_mean = column("cell_n"), column("cell_rows"), column("cell_y")
shift = column("shift")  # of the link, for a row that stands for several whose covariates differ


@dataclass(frozen=True)
class Parts:
    """Rows joined to the model. The columns above are missing for a cell never seen.

    For rates and counts, all but the prediction and its derivative are on the link scale.
    """

    frame: Frame
    effects: Mapping[Term, Expr]  # missing for a margin never seen
    last_steps: Mapping[str, Expr]  # the effects of the cell and of the unit, where there are any
    link: Expr  # the sum of everything
    prediction: Expr
    derivative: Expr  # of the prediction by the link


def look_up(model: Model, rows: Frame, with_cells: bool = True, stepwise: bool = True) -> Parts:
    """Join rows of labels, with any covariates and offset, to a model that lives beside them.

    An observed cell has its sum stored. Unless ``stepwise``, its terms are not looked up.
    """
    summary, spec = model.summary, model.summary.options.spec
    # The largest joins shuffle the rows, so they come first, while the rows are narrow.
    last_steps, stored, stored_variance = {}, as_expr(math.nan), as_expr(math.nan)
    if with_cells or summary.has_cell_effects:
        rows, stored_variance = with_own_cells(model, rows), column("cell_variance")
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
    further = [
        *numeric_parts(summary).values(),
        *([last_steps["unit"]] if "unit" in last_steps else []),
        *([shift] if "shift" in rows.columns else []),
    ]
    link = add_up([stored.or_else(running[-1]), *further])
    if summary.family is None:
        return Parts(rows, effects, last_steps, link, link, as_expr(1.0))
    variance = stored_variance.or_else(add_up([*variances_left(summary).values()]))
    rows = rows.assign(link=link, link_variance=variance)
    mean, derivative = summary.family.averaged(column("link"), column("link_variance"))
    rows = rows.assign(mean=mean, derivative=derivative)
    return Parts(rows, effects, last_steps, *map(column, ("link", "mean", "derivative")))


def with_own_cells(model: Model, rows: Frame) -> Frame:
    """Add the columns of each row's cell, with ``cell_`` before their names."""
    cells, labels = own_cells(model), model.summary.options.factors.labels
    added = [name for name in cells.columns if name.startswith("cell_")]
    return rows.join(cells.select(*labels, *added), labels, model.summary.cells)


def own_cells(model: Model) -> Frame:
    """The table of cells, as if ``with_own_cells`` had joined it to itself."""
    summary, spec = model.summary, model.summary.options.spec
    names = ["n", "rows", "y", "effect", "estimate", *spec.covariate_columns]
    names += ["predictor"] * (not spec.is_sum_of_effects)
    names += ["variance", "precision"] * (summary.family is not None)
    return model.tables["cells"].assign(**{f"cell_{name}": column(name) for name in names})


def with_effects(
    model: Model, rows: Frame, highest: int, only: Operand = 1.0
) -> tuple[Frame, dict[Term, Expr], list[Expr]]:
    """Join the terms up to an order. Gives their effects, and their sum after each order."""
    summary, effects = model.summary, {}
    running, fitted = [as_expr(summary.intercept)], summary.fitted_terms
    further = ["variance"] * (summary.family is not None)
    for order in range(1, highest + 1):
        terms = [term for term in fitted if term.order == order]
        for term in terms:
            named = {f"{name}_{term.id}": column(name) for name in ("effect", *further)}
            table = model.effects(term, *further).assign(**named).select(*term.labels, *named)
            rows = rows.join(table, term.labels, summary.margins[term], only)
            effects[term] = column(f"effect_{term.id}")
        running.append(running[-1] + add_up([effects[term].or_else(0.0) for term in terms]))
    return rows, effects, running


def numeric_parts(summary: Summary) -> dict[str, Expr]:
    """What the offset and each covariate add, under their names in an explanation."""
    spec, slopes = summary.options.spec, summary.slopes
    parts = {"offset_effect": offset} if spec.has_offset else {}
    for j, slope in slopes.fitted.items() if slopes else ():
        assert slopes is not None
        parts[f"effect_{spec.covariates[j]}"] = slope * (
            column(covariate_column(j)) - slopes.centres[j]
        )
    return parts


def term_variances(summary: Summary) -> dict[Term, float]:
    """Those of the effects of margins never seen. The term of all the factors is the cell's."""
    assert isinstance(summary, MixedSummary)
    spec = summary.options.spec
    return summary.reml.by_term(spec) | {spec.factors.cell_term: summary.reml.cell_variance}


def variances_left(summary: Summary) -> dict[Term, Expr]:
    """What each term adds to the variance of a row's link, if the row's cell was never seen."""
    return {
        term: as_expr(own)
        if summary.is_kept_with_cells(term)
        else column(f"variance_{term.id}").or_else(own)
        for term, own in term_variances(summary).items()
    }
