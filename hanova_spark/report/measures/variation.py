"""Where the response's variation lies: in which level of the model, and in which terms."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from hanova_spark.core.cells import n, ss, y
from hanova_spark.core.expr import Expr, as_expr, column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Term, label_columns, term_id
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.prediction import look_up
from hanova_spark.model.summary import Summary

SHORTLIST = 15  # terms of each kind, single factors and interactions, that are measured in full
ROUNDING = 1e-14  # a spread below this share of the mean is an artefact of arithmetic

effect = column("effect")


@dataclass(frozen=True)
class Split:
    """Weighted sums of squares, which add up to that of the rows about the grand mean."""

    levels: dict[int, float]  # what each fitted level removes, by its order
    cell_step: float | None
    between_cells: float  # what the estimates leave of the cell means
    within_cells: float

    @property
    def total(self) -> float:
        explained = sum(self.levels.values()) + (self.cell_step or 0.0)
        return explained + self.between_cells + self.within_cells


def split_by_order(model: Model) -> Split | None:
    """For the paper's method. None if the response does not vary."""
    summary = model.summary
    weight = n**summary.options.weight_power
    fitted = [level for level in summary.levels if not level.skipped]
    frame, estimates = model.tables["cells"], [as_expr(summary.grand_mean)]
    if fitted:
        # The cells hold the top level's estimate, which spares the joins of its many terms.
        lower = replace(summary, levels=fitted[:-1], cell_lambda=math.inf)
        parts = look_up(replace(model, summary=lower), frame, with_cells=False)
        frame, estimates = parts.frame, [*parts.running, column("estimate") - effect]
    estimates.append(column("estimate"))
    squares = {f"left_{i}": weight * (y - each) ** 2 for i, each in enumerate(estimates)}
    sums = frame.totals(weight=weight, in_cells=ss * (weight / n), **squares)

    left = [sums[name] for name in squares]
    if is_rounding(math.sqrt((left[0] + sums["in_cells"]) / sums["weight"]), summary):
        return None
    *removed, by_cells = (max(0.0, left[i] - left[i + 1]) for i in range(len(left) - 1))
    levels = {level.order: each for level, each in zip(fitted, removed, strict=True)}
    return Split(levels, by_cells if summary.has_cell_step else None, left[-1], sums["in_cells"])


def term_sizes(model: Model) -> dict[Term, float]:
    """The standard deviation of the strongest terms' effects over the data, largest first."""
    terms = _shortlist(model)
    if not terms:
        return {}
    first, *others = (_weighted_effects(model, term) for term in terms)
    sizes = _spreads(first.union(*others), n)
    ranked = sorted(terms, key=lambda term: -sizes[term_id(term)])
    return {
        t: sizes[term_id(t)] for t in ranked if not is_rounding(sizes[term_id(t)], model.summary)
    }


def effects_of(model: Model, term: Term) -> Frame:
    """A term's effects. Under REML, those of a term of all the factors are kept with the cells."""
    if _is_kept_with_cells(model.summary, term):
        return model.tables["cells"].select(*label_columns(term), "effect")
    return model.effects(term)


def _is_kept_with_cells(summary: Summary, term: Term) -> bool:
    return summary.reml is not None and len(term) == len(summary.options.factors)


def _shortlist(model: Model) -> list[Term]:
    """Weighing a term takes a pass over the cells, so many terms are first ranked unweighted."""
    summary = model.summary
    terms = [term for level in summary.levels if not level.skipped for term in summary.terms(level)]
    kinds = [[term for term in terms if (len(term) == 1) == single] for single in (True, False)]
    if max(map(len, kinds)) > SHORTLIST:
        rough = _spreads(model.tables["effects"], as_expr(1.0))
        kinds = [sorted(kind, key=lambda term: -rough[term_id(term)]) for kind in kinds]
    with_cells = [t for t in summary.options.model_terms if _is_kept_with_cells(summary, t)]
    return [term for kind in kinds for term in kind[:SHORTLIST]] + with_cells


def _weighted_effects(model: Model, term: Term) -> Frame:
    labels = label_columns(term)
    weights = model.levels(term[0]) if len(term) == 1 else model.tables["cells"].sum_by(labels, n=n)
    joined = weights.join(effects_of(model, term), labels)
    return joined.assign(term=term_id(term)).select("term", "n", "effect")


def _spreads(effects: Frame, weight: Expr) -> dict[int, float]:
    sums = effects.sum_by(["term"], total=weight, first=weight * effect, second=weight * effect**2)
    return {
        round(s["term"]): math.sqrt(
            max(0.0, s["second"] / s["total"] - (s["first"] / s["total"]) ** 2)
        )
        for s in sums.records()
    }


def is_rounding(spread: float, summary: Summary) -> bool:
    return spread <= ROUNDING * abs(summary.grand_mean)
