"""Adding predictions, and what goes with them, to a user's table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

from hanova_spark.core.cells import n
from hanova_spark.core.expr import Expr, add_up, as_expr, column, outside, required, where
from hanova_spark.core.protocol import Frame
from hanova_spark.core.row_checks import (
    covariate_faults,
    fault_tallies,
    known_error,
    refuse_faults,
    require_std_errors,
    size,
)
from hanova_spark.core.table import Table
from hanova_spark.core.terms import Chain
from hanova_spark.model.fitted import Model
from hanova_spark.model.parents import with_parents
from hanova_spark.model.questions import intervals, lookup, positions, unseen_labels
from hanova_spark.model.questions.far_values import FarValues
from hanova_spark.model.questions.level_noise import LevelNoise
from hanova_spark.model.questions.predictor import Predictor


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

    ``names`` renames those wanted: "prediction", "cell_weight" and the columns of an interval. It
    may also name "link", and "expected", which is added if the table has trials or an exposure.
    A stream cannot be read beforehand, so it comes without ``check_labels``.
    """
    for_observation = interval is not None and interval.for_observation
    noise = LevelNoise.of(model) if for_observation else None  # where the model's tables are
    model = model.moved_to(table.frame)
    roles = model.summary.options.roles
    is_weighed = for_observation and roles.weight and table.matches(roles.weight)
    has_size = ("expected" in names or for_observation) and roles.size and table.matches(roles.size)
    covariates = model.summary.needed_numbers
    numbers = {"n": roles.weight if is_weighed else None, "size": roles.size if has_size else None}
    labels = roles.label_sources(has_units(model, table))
    if for_observation and roles.std_error:
        numbers["known_error"] = require_std_errors(table, roles)
    rows = table.with_roles(roles).read(labels, numbers | covariates)
    if "known_error" in numbers:
        rows = rows.assign(n=1 / known_error / abs(known_error))  # a negative one stays invalid
    if covariates:
        rows = _with_checked_numbers(model, table, rows, check_labels)
    rows = with_parents(model, rows)
    if check_labels:
        positions.check_values(model.summary, rows, unseen_labels.ROWS_CHECKED)

    explained = explain_prefix is not None
    predictor = Predictor(model)
    prediction = predictor.of_rows(rows, "cell_weight" in names or explained, stepwise=explained)
    offered = {
        "prediction": prediction.mean,
        "expected": where(outside(size, 0), math.nan, size * prediction.mean),
        "link": predictor.family.link(prediction.mean),
        "cell_weight": lookup.cell_weight.or_else(0.0),
    }
    frame = prediction.frame
    if interval is not None:
        if noise is not None:
            prediction = replace(prediction, frame=noise.added_to(frame))
        one = as_expr(1.0)
        frame, bounds = predictor.bounds_of_rows(
            prediction,
            n if is_weighed or roles.std_error else one,
            size if has_size else one,
            interval,
        )
        offered |= bounds
    added = [
        (name, offered[role]) for role, name in names.items() if has_size or role != "expected"
    ]
    if explain_prefix is not None:
        frame, explanation = _explain(predictor, frame, prediction.parts)
        added += [(explain_prefix + name, value) for name, value in explanation.items()]
    result = table.extended(frame, added, remedy)
    if check_labels:
        unseen_labels.check_first_rows(model, rows)
    return result


def has_units(model: Model, table: Table) -> bool:
    """A table with no unit column asks for the estimates of cells."""
    unit = model.summary.options.roles.unit
    return unit is not None and bool(table.matches(unit))


def _with_checked_numbers(model: Model, table: Table, rows: Frame, is_readable: bool) -> Frame:
    sources = model.summary.needed_numbers
    if is_readable:
        faults = covariate_faults(sources, model.summary.family)
        far_values = FarValues.of(model)
        totals = rows.totals(**fault_tallies(faults), **far_values.sums())
        refuse_faults(faults, totals, table, rows)
        far_values.warn(totals)
        return rows
    message = "The column {!r} has a value that is missing or is not a finite number."
    return rows.assign(
        **{
            number: required(column(number), message.format(name))
            for number, name in sources.items()
        }
    )


def _explain(
    predictor: Predictor, rows: Frame, parts: lookup.Parts
) -> tuple[Frame, dict[str, Expr]]:
    """The columns that show a prediction built up step by step."""
    model = predictor.model
    summary = model.summary
    spec = summary.options.spec
    steps = predictor.steps(parts)
    by_order = {
        f"estimate_{k}": [step for step in steps if step.order <= k] for k in range(spec.order + 1)
    }
    rows, columns = predictor.means_after(rows, by_order)
    rows, changes = predictor.changes(rows, steps)

    columns |= {name: changes[name] for name in lookup.numeric_parts(summary)}
    data_order = as_expr(0.0)
    terms = dict.fromkeys([*spec.model_terms, *parts.effects])
    for order in range(1, spec.order + 1):
        seen = []
        for term in (term for term in terms if term.order == order):
            effect = parts.effects.get(term)
            if effect is None:  # a skipped order has no effects, but its margins may have had data
                zeros = model.tables["cells"].sum_by(term.labels, **{f"effect_{term.id}": 0.0})
                rows = rows.join(zeros, term.labels, summary.margin_count(term))
                effect = column(f"effect_{term.id}")
            name = f"effect_{summary.term_name(term)}"
            columns[name] = changes.get(name, predictor.no_change)
            if not isinstance(term, Chain):  # which has an effect for any margin
                seen.append(1 - effect.is_missing())
        data_order = where(add_up(seen), order, data_order)
    columns |= {f"{step}_effect": changes[f"{step}_effect"] for step in parts.last_steps}
    is_new = lookup.cell_weight.is_missing()
    return rows, columns | {"data_order": where(is_new, data_order, len(spec.factors)).whole()}
