"""Which factors of numbers or dates have an order that shows in a model with no chains.

Each term is tested by how alike the scores of neighbouring margins are. The result is a z, which
is about normal if the order means nothing.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable, Iterable
from itertools import accumulate

from hanova_spark.core.cells import n, y
from hanova_spark.core.errors import spelled
from hanova_spark.core.expr import add_up, column, where
from hanova_spark.core.hashing import labels_key, uniform
from hanova_spark.core.ordering import MOST_LEVELS, with_values
from hanova_spark.core.protocol import EXACT_COLUMNS, Frame
from hanova_spark.core.terms import Term, label_column
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.frames.scope import scope
from hanova_spark.model.fitted import Model
from hanova_spark.model.summary.mixed import MixedSummary

log = logging.getLogger(__name__)

CLEAR, STRONG = 3.0, 5.0  # the z that --ordered auto needs, and that is worth a remark without it
FEWEST_LEVELS = {CLEAR: 6, STRONG: 11}  # fewer cannot reach that z
SHORTEST_CHAIN = 3
LEVELS_ALLOWANCE = 2.0  # the levels' own sums overstate the variance where the order is real

score, left, right = map(column, ["score", "left", "right"])
number, days, value = map(column, ["number", "days", "value"])


def found_in(model: Model) -> list[str]:
    """For --ordered auto. The work is done where the model's tables are."""
    summary = model.summary
    assert isinstance(summary, MixedSummary)
    variances = summary.reml.by_term(summary.options.spec)
    variances[summary.options.factors.cell_term] = summary.reml.cell_variance

    def scores(term: Term) -> Frame:
        if not variances[term]:  # as for a number with a level for each row
            return model.tables["cells"].sum_by(term.labels, score=n * (y - column("estimate")))
        return _effects(model, term)

    terms = summary.options.spec.model_terms
    return _showing(
        model, _candidates(model, FEWEST_LEVELS[CLEAR], MOST_LEVELS), terms, scores, CLEAR
    )


def remark_on_order(model: Model, levels: Frame) -> None:
    """Only a few small terms are looked at, and only if the levels are in this process already."""
    summary = model.summary
    if not (log.isEnabledFor(logging.INFO) and isinstance(levels, LocalFrame)):
        return
    tables = {**model.tables, "levels": levels}
    factors = _candidates(Model(summary, tables), FEWEST_LEVELS[STRONG], EXACT_COLUMNS)
    is_local = isinstance(tables["cells"], LocalFrame)
    terms = [
        term
        for term in sorted(summary.margins, key=summary.margin_count)
        if set(term) & set(factors)
        and (term in summary.fitted_terms or summary.is_kept_with_cells(term))
        and (is_local or term != summary.options.factors.cell_term)
    ]
    sizes = accumulate(map(summary.margin_count, terms))
    terms = [term for term, size in zip(terms, sizes, strict=True) if size <= EXACT_COLUMNS]
    if stored := [term for term in terms if not summary.is_kept_with_cells(term)]:
        effects = tables["effects"].select("term", "effect", *Term(sum(stored, ())).labels)
        is_wanted = add_up([column("term").equals(term.id) for term in stored])
        tables["effects"] = levels.fetch(effects.where(is_wanted))
    near = Model(summary, tables)
    if names := _showing(near, factors, terms, lambda term: _effects(near, term), STRONG):
        log.info(
            spelled(
                f"Neighbouring levels of {' and of '.join(map(repr, names))} are alike. "
                "--ordered would let them borrow from each other, which may improve the estimates."
            )
        )


def _candidates(model: Model, fewest: int, most: int) -> list[int]:
    """The factors that --ordered would accept."""
    summary = model.summary
    found = []
    for factor, name in enumerate(summary.options.factors.sorted):
        has_main_effect = Term([factor]) in summary.margins
        if has_main_effect and fewest <= summary.factor_levels[name] <= most:
            counts = with_values(model.levels(factor), label_column(factor)).totals(
                given=1 - number.is_missing(),
                numbers=abs(number.or_else(math.inf)) < math.inf,
                dates=1 - days.is_missing(),
            )
            found += [factor] * (counts["given"] in (counts["numbers"], counts["dates"]))
    return found


def _effects(model: Model, term: Term) -> Frame:
    """They are the term's scores times its variance."""
    if model.summary.is_kept_with_cells(term):
        return model.tables["cells"].assign(score=column("effect"))
    return model.effects(term).assign(score=column("effect"))


def _showing(
    model: Model,
    factors: Iterable[int],
    terms: list[Term],
    scores: Callable[[Term], Frame],
    least: float,
) -> list[str]:
    shown = [
        factor
        for factor in factors
        if any(likeness(scores(J), J, factor) > least for J in terms if factor in J)
    ]
    return model.summary.options.factors.names_in(Term(shown))


@scope()
def likeness(margins: Frame, term: Term, along: int) -> float:
    """The z of a term's margins, each of which has a ``score``."""
    rows = with_values(margins.select(*term.labels, "score"), label_column(along))
    own = where(abs(number) < math.inf, number, days)  # a number may spell a date by chance
    rows = rows.assign(value=own, lot=uniform(labels_key(term.labels), -7))
    chain = term.without(along).labels or ["all"]
    rows = rows.assign(all=0.0).where(1 - value.is_missing())
    rows = rows.select(*chain, "value", "lot", "score")
    rows = rows.numbered("place", chain, ["value", "lot"]).cached()
    sums = rows.totals(count=1.0, size=abs(score))
    if sums["count"] < SHORTEST_CHAIN or not sums["size"]:
        return 0.0
    if term.order == 1:
        return _of_ranks(rows, sums["count"])
    return _of_products(rows.assign(score=score / (sums["size"] / sums["count"])), chain)


def _of_ranks(levels: Frame, m: float) -> float:
    """Bartels's test. Ranks let it see a trend in few levels, and no wild pair can mislead it."""
    from scipy import special  # slow to import

    ranked = levels.numbered("rank", ["all"], ["score", "lot"]).assign(score=1.0 * column("rank"))
    steps = _neighbours(ranked, []).totals(squares=(left - right) ** 2)["squares"]
    shape = 2.5 * m * (m + 1) * (m - 1) ** 2 / ((m - 2) * (5 * m**2 - 2 * m - 9)) - 0.5
    chance = special.betainc(shape, shape, 3 * steps / (m * (m**2 - 1)))
    return -float(special.ndtri(max(chance, 2 * math.exp(-math.lgamma(m + 1)))))


def _of_products(margins: Frame, chain: list[str]) -> float:
    """Σt / √Σt², where t is a product of neighbours less what it would be in a random order.

    Each of a chain's m scores is first centred, to d. A product then has the mean −Σd² / m(m − 1).
    """
    chains = margins.sum_by(chain, m=1.0, total=score, squares=score**2)
    m = column("m")
    mean = column("total") / m
    squares = column("squares") - m * mean**2
    t = (left - mean) * (right - mean) + squares / (m * (m - 1))
    pairs = _neighbours(margins, chain).join(chains, chain)
    pairs = pairs.where((m > SHORTEST_CHAIN - 1) * (squares > 1e-12 * column("squares")))
    by_level = pairs.sum_by(["value"], t=t, squares=t**2)
    sums = by_level.totals(t=column("t"), pairs=column("squares"), levels=column("t") ** 2)
    # Two levels that chance made neighbours may be alike in every chain, so many must agree.
    variance = max(sums["pairs"], sums["levels"] / LEVELS_ALLOWANCE)
    return sums["t"] / variance**0.5 if variance else 0.0


def _neighbours(margins: Frame, chain: list[str]) -> Frame:
    """The scores ``left`` and ``right`` of each pair, and the ``value`` of the right one."""
    before = margins.assign(place=(column("place") + 1).whole(), left=score, value=0.0)
    both = margins.assign(right=score).union(before)
    pairs = both.sum_by([*chain, "place"], ends=1.0, left=left, right=right, value=value)
    return pairs.where(column("ends").equals(2))
