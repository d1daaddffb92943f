"""Where the response's variation lies: in which order of interaction, and in which terms."""

from __future__ import annotations

import math
from dataclasses import dataclass

from hanova_spark.core.cells import n, ss, y
from hanova_spark.core.covariate_sums import offset
from hanova_spark.core.expr import Expr, as_expr, column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Chain, Term
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.effects import distinct_terms, margin_weights, relabelled
from hanova_spark.model.questions.lookup import with_effects
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.hanova import HanovaSummary

SHORTLIST = 15  # terms of each kind, single factors and interactions, that are measured in full
ROUNDING = 1e-14  # a spread below this share of the mean is an artefact of arithmetic

effect = column("effect")


@dataclass(frozen=True)
class Split:
    """Weighted sums of squares, which add up to that of the rows about the grand mean."""

    orders: dict[int, float]  # what each fitted order removes
    cell_step: float | None
    between_cells: float  # what the estimates leave of the cell means
    within_cells: float

    @property
    def total(self) -> float:
        explained = sum(self.orders.values()) + (self.cell_step or 0.0)
        return explained + self.between_cells + self.within_cells


def split_by_order(model: Model) -> Split | None:
    """None if the response does not vary, or the method does not fit one order after another."""
    summary = model.summary
    if not isinstance(summary, HanovaSummary):
        return None
    weight = n**summary.options.spec.weight_power
    fitted = summary.fitted_orders
    # The cells hold the top order's estimate, which spares the joins of its many terms.
    cells = model.tables["cells"]
    if summary.options.spec.has_offset:  # the variation that is split is what the offset leaves
        cells = cells.assign(y=y - offset, estimate=column("predictor"))
    frame, _, running = with_effects(model, cells, max(fitted[:-1], default=0))
    estimates = [running[order] for order in [0, *fitted[:-1]]]
    if fitted:
        estimates.append(column("estimate") - effect)
    estimates.append(column("estimate"))
    squares = {f"left_{i}": weight * (y - each) ** 2 for i, each in enumerate(estimates)}
    sums = frame.totals(weight=weight, in_cells=ss * (weight / n), **squares)

    left = [sums[name] for name in squares]
    if is_rounding(math.sqrt((left[0] + sums["in_cells"]) / sums["weight"]), summary):
        return None
    *removed, by_cells = (max(0.0, left[i] - left[i + 1]) for i in range(len(left) - 1))
    orders = dict(zip(fitted, removed, strict=True))
    return Split(orders, by_cells if summary.has_cell_effects else None, left[-1], sums["in_cells"])


def term_sizes(model: Model) -> dict[Term, float]:
    """The standard deviation of the strongest terms' effects over the data, largest first."""
    terms = distinct_terms(model.summary, _shortlist(model))
    if not terms:
        return {}
    first, *others = (_weighted_effects(model, term) for term in terms)
    sizes = _spreads(first.union(*others), n)
    ranked = sorted(terms, key=lambda term: -sizes[term.id])
    return {t: sizes[t.id] for t in ranked if not is_rounding(sizes[t.id], model.summary)}


def effects_of(model: Model, term: Term) -> Frame:
    """A term's effects, with those of its chains added in."""
    summary = model.summary
    holder = summary.holder_of(term)
    parts = [
        holder,
        *(J for J in summary.options.spec.chains if summary.holder_of(Term(J)) == holder),
    ]

    def stored(part: Term) -> Frame:
        is_in_cells = summary.is_kept_with_cells(part)
        rows = model.tables["cells"] if is_in_cells else model.effects(part)
        rows = rows.select(*part.labels, "effect")
        return rows if part.mask == term.mask else relabelled(model, rows, part, term)

    first, *others = map(stored, parts)
    return first.union(*others).sum_by(term.labels, effect=effect) if others else first


def _shortlist(model: Model) -> list[Term]:
    """Weighing a term takes a pass over the cells, so many terms are first ranked unweighted."""
    summary = model.summary
    terms = [term for term in summary.fitted_terms if not isinstance(term, Chain)]
    kinds = [[term for term in terms if (term.order == 1) == single] for single in (True, False)]
    if max(map(len, kinds)) > SHORTLIST:
        rough = _spreads(model.tables["effects"], as_expr(1.0))
        for chain in summary.options.spec.chains:
            rough[chain.mask] = math.hypot(rough.get(chain.mask, 0.0), rough[chain.id])
        kinds = [sorted(kind, key=lambda term: -rough[term.id]) for kind in kinds]
    with_cells = [t for t in summary.options.spec.model_terms if summary.is_kept_with_cells(t)]
    return [term for kind in kinds for term in kind[:SHORTLIST]] + with_cells


def _weighted_effects(model: Model, term: Term) -> Frame:
    joined = margin_weights(model, term).join(effects_of(model, term), term.labels)
    return joined.assign(term=term.id).select("term", "n", "effect")


def _spreads(effects: Frame, weight: Expr) -> dict[int, float]:
    sums = effects.sum_by(["term"], total=weight, first=weight * effect, second=weight * effect**2)
    return {
        round(s["term"]): math.sqrt(
            max(0.0, s["second"] / s["total"] - (s["first"] / s["total"]) ** 2)
        )
        for s in sums.records()
    }


def is_rounding(spread: float, summary: Summary) -> bool:
    return spread <= ROUNDING * abs(summary.intercept)
