"""Each term's effects under the user's own column names. On Spark, the result is lazy."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import pyarrow as pa

from hanova_spark.core.cells import n
from hanova_spark.core.errors import HanovaError, suggest
from hanova_spark.core.expr import Expr, column
from hanova_spark.core.protocol import Frame
from hanova_spark.core.table import Table
from hanova_spark.core.terms import Chain, Slope, Term, TermCopy, named_terms
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.mixed.record import allowance_column
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import intervals, lookup, random_slopes, standard_errors
from hanova_spark.model.questions.positions import position_column, with_positions
from hanova_spark.model.questions.standard_errors import ErrorVariance
from hanova_spark.model.summary.common import Summary

OWN_SLOPE = ("slope", *(f"slope_{name}" for name in intervals.COLUMNS))


def list_effects(
    model: Model, name: str | None, interval: intervals.Interval | None = None, prefix: str = ""
) -> Table:
    """One term's effects or, with no name, those of all, after a column that names the term."""
    summary = model.summary
    factors = summary.options.factors
    terms = _terms(model, name)
    if interval is not None:
        intervals.warn_of_zero_variances(model, sorted({f for term in terms for f in term}))
    first, *others = (
        _keyed(model, term, of_term(model, term, interval)).assign(place=i)
        for i, term in enumerate(terms)
    )
    rows = first.union(*others)
    columns = []
    if name is None:
        titles = {
            "place_label": list(map(str, range(len(terms)))),
            "title": list(map(summary.term_name, terms)),
        }
        rows = rows.assign(place=column("place").whole()).with_labels(place_label="place")
        rows = rows.join(
            rows.fetch(LocalFrame.from_arrow(pa.table(titles))), ["place_label"], len(terms)
        )
        columns.append((prefix + "term", column("title")))
    shown = factors.names_in(Term(factor for term in terms for factor in term))
    columns += [(factor, column(factors.columns[factor])) for factor in shown]
    results = {"effect": column("effect"), "weight": n}
    results |= _errors(model, interval)
    results |= {name: column(name) for name in rows.columns if name in OWN_SLOPE}
    columns += [(prefix + name, value) for name, value in results.items()]
    rows = rows.sorted("place", "sort_key", *(factors.columns[factor] for factor in shown))
    return Table((), rows).extended(
        rows, columns, "Give the added columns a prefix with --output-prefix."
    )


def _errors(model: Model, interval: intervals.Interval | None) -> dict[str, Expr]:
    if not model.summary.has_intervals:
        return {}
    bounds = (interval or intervals.Interval(0.5)).bounds(model, column("effect"))
    return bounds if interval else {"std_error": bounds["std_error"]}


def _keyed(model: Model, term: Term, rows: Frame) -> Frame:
    """A chain is listed in its order, and any other term from its highest effect down."""
    if not isinstance(term, Chain):
        return rows.assign(sort_key=0 - column("effect"))
    rows = with_positions(model, rows, term.along, are_seen=True)
    return rows.assign(sort_key=abs(column(position_column(term.along))))  # a missing label last


def own_slopes(model: Model, term: Slope, interval: intervals.Interval | None) -> Frame:
    """The term's labels, each margin's whole ``slope`` and, if the model has them, its errors."""
    results = {"slope": column("effect")}
    results |= {f"slope_{name}": value for name, value in _errors(model, interval).items()}
    return random_slopes.whole(model, term).assign(**results).select(*term.labels, *results)


def _terms(model: Model, name: str | None) -> list[Term]:
    summary = model.summary
    factors = summary.options.factors
    terms = list(summary.fitted_terms)
    if summary.has_cell_effects or summary.is_kept_with_cells(summary.options.spec.model_terms[-1]):
        terms = [*dict.fromkeys([*terms, factors.cell_term])]
    if not terms:
        raise HanovaError("The model has no effects: every order of interaction was skipped.")
    if name is None:
        return distinct_terms(summary, terms)
    by_name = {summary.term_name(term): term for term in terms if isinstance(term, TermCopy)}
    term: Term | None = by_name.get(name)
    covariates = summary.options.spec.covariates
    names_copy = name.endswith(")") or "):" in name or name.partition(":")[0] in covariates
    try:
        term = term or named_terms([name], factors.sorted)[0]
    except HanovaError:
        if not names_copy:
            raise
    if term is None or term not in terms:
        raise HanovaError(
            f"The model has no term {name!r}. {suggest(name, map(summary.term_name, terms))}"
        )
    return [term]


def distinct_terms(summary: Summary, terms: Sequence[Term]) -> list[Term]:
    """The first of those that share their effects, so that a row's effects still add up."""
    firsts: dict[Term, Term] = {}
    for term in terms:
        firsts.setdefault(summary.holder_of(term), term)
    return list(firsts.values())


def relabelled(model: Model, margins: Frame, holder: Term, term: Term) -> Frame:
    """The holder's margins under the labels of a term that groups the cells alike."""
    values = [name for name in margins.columns if name not in holder.labels]
    if not term.lies_within(holder):
        both = Term([*holder, *term]).labels
        pairs = model.tables["cells"].sum_by(both, cells=1.0).select(*both)
        margins = margins.join(pairs, holder.labels)
    return margins.select(*term.labels, *values)


def margin_weights(model: Model, term: Term) -> Frame:
    if term.order == 1:
        return model.levels(term[0])
    return model.tables["cells"].sum_by(term.labels, n=n)


def of_term(model: Model, term: Term, interval: intervals.Interval | None) -> Frame:
    """The term's labels, ``effect``, weight ``n`` and, if the model has errors, their variances."""
    summary = model.summary
    holder = summary.holder_of(term)
    if holder != term and getattr(holder, "covariate", None) == getattr(term, "covariate", None):
        return relabelled(model, of_term(model, holder, interval), holder, term)
    labels = term.labels
    results = ["effect", "n", *(standard_errors.VARIANCES if summary.has_intervals else ())]
    if term not in summary.fitted_terms:
        return _of_cells(model).select(*labels, *results)
    weights = margin_weights(model, term)
    if isinstance(term, Slope):
        rows = random_slopes.own_part(model, term).join(weights, labels).select(*labels, *results)
        return rows.join(own_slopes(model, term, interval), labels)
    if not summary.has_intervals:
        return model.effects(term).join(weights, labels)
    record = standard_errors.require_draws(model)
    rows = model.effects(term, *standard_errors.intercept_errors(record))
    of_slopes = [column(name) ** 2 for name in standard_errors.slope_columns(record)]
    rows = rows.assign(**ErrorVariance.of_effects(record).plus(*of_slopes).columns)
    return rows.join(weights, labels).select(*labels, *results)


def _of_cells(model: Model) -> Frame:
    """As far as a cell trusts its own rows, its effect makes up for the errors of the others."""
    if not model.summary.has_intervals:
        return model.tables["cells"]
    record = standard_errors.require_draws(model)
    kept = standard_errors.cell_reliance(model)
    of_slopes = [error**2 for error in standard_errors.slope_errors(model, 1.0)]
    others = ErrorVariance.of_effects(record).plus(*of_slopes)
    error = others.times((1 - kept) ** 2).plus(kept * record.cell_variance)
    if standard_errors.has_own_allowances(model):
        whole = column(allowance_column(model.summary.options.factors.cell_term.id))
        error = replace(error, allowance=(standard_errors.own_allowance - (1 - kept) * whole) ** 2)
    return standard_errors.with_errors(model, lookup.prefixed_cells(model)).assign(**error.columns)
