"""Prediction: the grand mean, plus the effect of each of the row's margins that was ever seen."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

from hanova_spark.core.cells import n
from hanova_spark.core.expr import Expr, Operand, add_up, as_expr, column, where
from hanova_spark.core.protocol import Frame
from hanova_spark.core.table import Table
from hanova_spark.core.terms import Term
from hanova_spark.core.units import noise
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import intervals, unseen_labels

cell_weight, cell_rows, cell_mean = column("cell_n"), column("cell_rows"), column("cell_y")


@dataclass(frozen=True)
class Parts:
    """Rows joined to the model. The columns above are missing for a cell never seen."""

    frame: Frame
    effects: Mapping[Term, Expr]  # missing for a margin never seen
    running: list[Expr]  # μ⁽⁰⁾ .. μ⁽ᴷ⁾
    last_steps: Mapping[str, Expr]  # the effects of the cell and of the unit, where there are any
    prediction: Expr


def look_up(model: Model, rows: Frame, with_cells: bool = True, stepwise: bool = True) -> Parts:
    """Join rows of labels to a model that lives beside them.

    An observed cell has its estimate stored. Unless ``stepwise``, its terms are not looked up.
    """
    summary, labels = model.summary, model.summary.options.factors.labels
    # The largest joins shuffle the rows, so they come first, while the rows are narrow.
    last_steps, known = {}, as_expr(math.nan)
    if with_cells or summary.has_cell_effects:
        wanted = {f"cell_{name}": column(name) for name in ("n", "rows", "y", "effect", "estimate")}
        cells = model.tables["cells"].assign(**wanted).select(*labels, *wanted)
        rows, known = rows.join(cells, labels, summary.cells), column("cell_estimate")
    if summary.has_cell_effects:
        last_steps["cell"] = column("cell_effect").or_else(0.0)
    if "unit" in rows.columns:
        units = model.tables["units"].assign(unit_effect=column("effect"), unit_noise=noise)
        keys = [*labels, "unit"]
        rows = rows.join(units.select(*keys, "unit_effect", "unit_noise"), keys, summary.units)
        last_steps["unit"] = column("unit_effect").or_else(0.0)

    needed = 1.0 if stepwise else known.is_missing()
    rows, effects, running = with_effects(model, rows, summary.options.spec.order, needed)
    prediction = known.or_else(running[-1]) + last_steps.get("unit", 0.0)
    return Parts(rows, effects, running, last_steps, prediction)


def with_effects(
    model: Model, rows: Frame, highest: int, only: Operand = 1.0
) -> tuple[Frame, dict[Term, Expr], list[Expr]]:
    """Join the terms up to an order. Gives their effects, and the estimate after each order."""
    summary, effects = model.summary, {}
    running, fitted = [as_expr(summary.grand_mean)], summary.fitted_terms
    for order in range(1, highest + 1):
        terms = [term for term in fitted if term.order == order]
        for term in terms:
            name, keys = f"effect_{term.id}", term.labels
            table = model.effects(term).assign(**{name: column("effect")}).select(*keys, name)
            rows, effects[term] = rows.join(table, keys, summary.margins[term], only), column(name)
        running.append(running[-1] + add_up([effects[term].or_else(0.0) for term in terms]))
    return rows, effects, running


def predict(
    model: Model,
    table: Table,
    names: Mapping[str, str],
    remedy: str,
    explain_prefix: str | None = None,
    check_labels: bool = True,
    interval: intervals.Interval | None = None,
) -> Table:
    """The table with more columns.

    ``names`` renames those wanted: "prediction", "cell_weight" and the columns of an interval.
    """
    model, options = model.moved_to(table.frame), model.summary.options
    for_observation = interval is not None and interval.for_observation
    is_weighed = for_observation and options.roles.weight and table.matches(options.roles.weight)
    by_unit = has_units(model, table)
    rows = table.read(
        options.roles.label_sources(by_unit), {"n": options.roles.weight if is_weighed else None}
    )
    explained = explain_prefix is not None
    parts = look_up(model, rows, "cell_weight" in names or explained, stepwise=explained)
    offered = {"prediction": parts.prediction, "cell_weight": cell_weight.or_else(0.0)}
    frame = parts.frame
    if interval is not None:
        known = intervals.Known(
            cell_weight if model.summary.has_cell_effects else as_expr(math.nan),
            column("unit_noise") if by_unit else None,
            n if is_weighed else as_expr(1.0),
        )
        frame, bounds = intervals.for_rows(model, frame, parts.prediction, known, interval)
        offered |= bounds
    added = [(name, offered[role]) for role, name in names.items()]
    if explain_prefix is not None:
        frame, explanation = _explain(model, replace(parts, frame=frame))
        added += [(explain_prefix + name, value) for name, value in explanation.items()]
    result = table.extended(frame, added, remedy)
    if check_labels:
        unseen_labels.check_first_rows(model, rows)
    return result


def has_units(model: Model, table: Table) -> bool:
    """A table with no unit column asks for the estimates of cells."""
    unit = model.summary.options.roles.unit
    return unit is not None and bool(table.matches(unit))


def _explain(model: Model, parts: Parts) -> tuple[Frame, dict[str, Expr]]:
    summary, options, frame = model.summary, model.summary.options, parts.frame
    columns = {f"estimate_{order}": estimate for order, estimate in enumerate(parts.running)}
    data_order = as_expr(0.0)
    for order, terms in enumerate(options.spec.terms_by_order, 1):
        seen = []
        for term in terms:
            effect = parts.effects.get(term)
            if effect is None:  # a skipped order has no effects, but its margins may have had data
                name, keys = f"effect_{term.id}", term.labels
                zeros = model.tables["cells"].sum_by(keys, **{name: 0.0})
                frame, effect = frame.join(zeros, keys, summary.margins[term]), column(name)
            columns[f"effect_{options.factors.term_name(term)}"] = effect.or_else(0.0)
            seen.append(1 - effect.is_missing())
        data_order = where(add_up(seen), order, data_order)
    columns |= {f"{step}_effect": effect for step, effect in parts.last_steps.items()}
    columns["data_order"] = where(
        cell_weight.is_missing(), data_order, len(options.factors)
    ).whole()
    return frame, columns
