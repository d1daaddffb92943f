"""A prediction built up step by step: the offset, the covariates, each term, and the cell.

For rates and counts, a step adds an effect on the link scale, and removes some doubt about it.
Both change the mean. So a step's ratio is taken between the means after it and before it.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hanova_spark.core.expr import Expr, Operand, add_up, as_expr, column, exp, where
from hanova_spark.core.protocol import Frame
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import lookup
from hanova_spark.model.summary.common import Summary


@dataclass(frozen=True)
class Step:
    name: str  # of its column
    order: int  # the cell and the unit come after the highest
    effect: Expr
    variance: Operand = 0.0  # what it adds to that of the link, which is 0 or less


def steps_of(summary: Summary, parts: lookup.Parts) -> list[Step]:
    factors, last = summary.options.factors, summary.options.spec.order + 1
    changes: dict[object, Expr] = {}
    if summary.family is not None:
        before, left = lookup.term_variances(summary), lookup.variances_left(summary)
        changes = {term: left[term] - before[term] for term in left}
        changes["cell"] = column("link_variance") - add_up([*left.values()])
    steps = [Step(name, 1, part) for name, part in lookup.numeric_parts(summary).items()]
    for term, effect in parts.effects.items():
        name = f"effect_{factors.term_name(term)}"
        steps.append(Step(name, term.order, effect.or_else(0.0), changes.get(term, 0.0)))
    for name, effect in parts.last_steps.items():
        steps.append(Step(f"{name}_effect", last, effect, changes.get(name, 0.0)))
    return steps


def estimates_after(
    summary: Summary, rows: Frame, taken: Mapping[str, Sequence[Step]]
) -> tuple[Frame, dict[str, Expr]]:
    """The estimate after each of these runs of steps."""
    links = [add_up([summary.intercept, *(step.effect for step in own)]) for own in taken.values()]
    if summary.family is None:
        return rows, dict(zip(taken, links, strict=True))
    whole, sums, means = sum(lookup.term_variances(summary).values()), {}, {}
    for i, (link, own) in enumerate(zip(links, taken.values(), strict=True)):
        sums[f"link_after_{i}"] = link
        sums[f"variance_after_{i}"] = abs(add_up([whole, *(step.variance for step in own)]))
        means[f"mean_after_{i}"] = summary.family.averaged(*map(column, list(sums)[-2:]))[0]
    return rows.assign(**sums).assign(**means), dict(zip(taken, map(column, means), strict=True))


def explain(model: Model, rows: Frame, parts: lookup.Parts) -> tuple[Frame, dict[str, Expr]]:
    summary, options, family = model.summary, model.summary.options, model.summary.family
    steps, orders = steps_of(summary, parts), range(options.spec.order + 1)
    by_order = {f"estimate_{k}": [step for step in steps if step.order <= k] for k in orders}
    by_step = {step.name: steps[: i + 1] for i, step in enumerate(steps)} if family else {}
    rows, after = estimates_after(summary, rows, by_order | by_step)
    effects = {step.name: step.effect for step in steps}
    if family is not None:
        links = [family.link(after[name]) for name in ("estimate_0", *by_step)]
        effects = {name: exp(links[i + 1] - links[i]) for i, name in enumerate(by_step)}

    columns = {name: after[name] for name in by_order}
    columns |= {name: effects[name] for name in lookup.numeric_parts(summary)}
    data_order = as_expr(0.0)
    for order, terms in enumerate(options.spec.terms_by_order, 1):
        seen = []
        for term in terms:
            effect = parts.effects.get(term)
            if effect is None:  # a skipped order has no effects, but its margins may have had data
                name, keys = f"effect_{term.id}", term.labels
                zeros = model.tables["cells"].sum_by(keys, **{name: 0.0})
                rows, effect = rows.join(zeros, keys, summary.margins[term]), column(name)
            name = f"effect_{options.factors.term_name(term)}"
            columns[name] = effects.get(name, as_expr(1.0 if family else 0.0))
            seen.append(1 - effect.is_missing())
        data_order = where(add_up(seen), order, data_order)
    columns |= {f"{step}_effect": effects[f"{step}_effect"] for step in parts.last_steps}
    is_new = lookup.cell_weight.is_missing()
    return rows, columns | {"data_order": where(is_new, data_order, len(options.factors)).whole()}
