"""Weighted means of estimates over groups of rows, with the errors that the rows share.

Rows of one cell share the error of its own effect, and cells share those of their margins, seen or
not. For rates and counts, a row's error is that of its link times the derivative of its mean.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from hanova_spark.core.cells import n
from hanova_spark.core.expr import Expr, column, has_label
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import Chain, Slope, Term
from hanova_spark.families.family import Family
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import lookup, standard_errors
from hanova_spark.model.questions.neighbours import Neighbours
from hanova_spark.model.questions.predictor import Predictor
from hanova_spark.model.questions.standard_errors import (
    VARIANCES,
    WITH_BASE,
    ErrorVariance,
    net_multiplier,
    slope_columns,
    slope_errors,
)

share, fitted, gradient = map(column, ("share", "fitted", "gradient"))
link_variance, doubt = column("link_variance"), column("doubt")


@dataclass(frozen=True)
class Errors:
    """What is wanted of the groups' errors, beyond their variances."""

    are_joint: bool = False  # the ``shared_errors`` too, which tell how the groups err together
    # The label of a group, under the one key. ``WITH_BASE`` then has the covariance of each mean
    # with that group's total, and its allowance, as far as they are not in the shared errors.
    base: str | None = None
    sampled: frozenset[Term] = frozenset()  # terms whose effects are no part of the true means

    def columns(self, model: Model) -> list[str]:
        """Those that a group has beside its estimate."""
        names = [*VARIANCES, *(() if model.summary.family.is_linear else ["link_variance"])]
        names += shared_errors(model) if self.are_joint else []
        return names + [*WITH_BASE] * (self.base is not None)


def shared_errors(model: Model) -> list[str]:
    """The columns of the draws, the allowances and the slopes' errors."""
    return list(standard_errors.intercept_errors(standard_errors.require_draws(model)))


def means_of_cells(model: Model, cells: Frame, keys: Sequence[str], errors: Errors | None) -> Frame:
    """Of some of ``lookup.prefixed_cells``, each by its weight in the fit."""
    cells = cells.assign(share=n, fitted=n * column("estimate"))
    if errors is None:
        return _means(cells, keys)
    if not model.summary.family.is_linear:
        cells = cells.assign(link_variance=column("variance"))
    return _with_errors(model, Predictor(model).with_cell_gradients(cells), keys, None, errors)


def means_of_rows(model: Model, rows: Frame, keys: Sequence[str], errors: Errors | None) -> Frame:
    """Of rows with labels, any covariates and offset, and a weight named ``share``."""
    summary = model.summary
    prediction = Predictor(model).of_rows(rows, with_cells=errors is not None, stepwise=False)
    parts = prediction.parts
    rows = prediction.frame.assign(
        fitted=share * prediction.mean, gradient=share * prediction.derivative
    )
    if errors is None:
        return _means(rows, keys)
    is_new = lookup.cell_weight.is_missing()
    terms = [
        J
        for J, variance in standard_errors.erring_terms(model).items()
        if (variance > 0 or isinstance(J, Chain)) and J not in errors.sampled
    ]
    averaged = lookup.read_covariates(summary)
    averaged += [] if summary.family.is_linear else ["link_variance"]
    sums = {"share": share, "fitted": fitted, "gradient": gradient}
    sums |= {name: gradient * column(name) for name in averaged}
    for J in (J for J in terms if not isinstance(J, Chain)):
        of_new = gradient * is_new * parts.effects[J].is_missing()
        sums[f"unseen_{J.id}"] = (
            of_new * net_multiplier(summary, J) if isinstance(J, Slope) else of_new
        )
    cells = rows.sum_by([*dict.fromkeys([*keys, *summary.options.factors.labels])], **sums)
    cells = cells.assign(**{name: column(name) / gradient for name in averaged}).materialised()
    return _with_errors(model, lookup.with_cell_columns(model, cells), keys, terms, errors)


def _means(rows: Frame, keys: Sequence[str], **sums: Expr) -> Frame:
    return rows.sum_by(keys, share=share, fitted=fitted, **sums).assign(estimate=fitted / share)


def _with_errors(
    model: Model, cells: Frame, keys: Sequence[str], unseen: Sequence[Term] | None, errors: Errors
) -> Frame:
    """``unseen`` has the terms whose margins may be new, and is None for the fit's own cells.

    But for a chain, a cell's gradient is given again for each of them in which its margin is new.
    """
    record = standard_errors.require_draws(model)
    family = model.summary.family
    variances = lookup.term_variances(model.summary)
    cell = model.summary.options.factors.cell_term
    kept = column("kept")
    chains = [Neighbours(model, J) for J in unseen or () if isinstance(J, Chain)]
    for chain in chains:
        cells = chain.added_to(cells)
    cells = cells.materialised() if chains else cells  # each chain reads them again
    joined = standard_errors.with_errors(model, cells, are_seen=unseen is None).assign(
        kept=standard_errors.cell_reliance(model)
    )
    of_slopes = slope_errors(model, kept)
    slopes = dict(zip(slope_columns(record), of_slopes, strict=True))
    of_cell = kept * record.cell_variance * (cell not in errors.sampled)
    sums = {name: gradient * kept * column(name) for name in standard_errors.effect_errors(record)}
    sums |= {name: gradient * each for name, each in slopes.items()}
    sums["of_cells"] = gradient**2 * of_cell
    if not family.is_linear:
        own = ErrorVariance.of_effects(record).plus(standard_errors.unseen_variance).times(kept**2)
        own = own.plus(kept * record.cell_variance, *(error**2 for error in of_slopes))
        sums |= {
            "gradient": gradient,
            "plain_gradient": share * family.derivative(fitted / share),
            "link_variances": gradient * link_variance,
            "error_variances": gradient * (own.drawn + own.exact),
        }
    means = _means(joined, keys, **sums)
    exact = [column("of_cells"), *(column(name) ** 2 for name in slopes)]
    margins = {
        J: _unseen_margins(cells, keys, J).assign(variance=variances[J])
        for J in unseen or ()
        if not isinstance(J, Chain)
    }
    squares = [
        each.assign(shared=column("variance") * gradient**2, doubt=0.0) for each in margins.values()
    ]
    squares += [chain.squares(cells, keys, gradient) for chain in chains]
    if squares:
        first, *others = (each.select(*keys, "shared", "doubt") for each in squares)
        of_margins = first.union(*others).sum_by(keys, unseen=column("shared"), doubt=doubt)
        means = means.join(of_margins, keys)
        exact.append(column("unseen").or_else(0.0))
    error = ErrorVariance.of_effects(record).plus(*exact)
    columns = (error.allowing(doubt.or_else(0.0)) if chains else error).times(1 / share**2).columns
    if errors.are_joint:
        columns |= {name: column(name) / share for name in shared_errors(model)}
    if errors.base is not None:
        margins[cell] = cells.assign(kept=standard_errors.cell_reliance(model)).assign(
            variance=of_cell
        )
        of_chains = [chain.products(cells, keys[0], errors.base, gradient) for chain in chains]
        means = _with_base(means, margins, of_chains, keys[0], errors.base)
        columns |= {name: column(name) / share for name in WITH_BASE}
    means = means.assign(**columns)
    if not family.is_linear:
        means = means.assign(link_variance=_link_variance(family))
    return means.select(*keys, "share", "estimate", *errors.columns(model))


def _link_variance(family: Family) -> Expr:
    """That over which a group's mean counts as averaged. For one cell, it is the cell's own.

    It is the variance of the group's error on the link scale, times the ratio that the two have in
    the group's cells. Averaging also flattens the group's derivative as it does theirs.
    """
    error = ErrorVariance.stored()
    derivative = family.derivative(column("estimate")) * gradient / column("plain_gradient")
    ratio = column("link_variances") / column("error_variances")
    return ratio * (error.drawn + error.exact) / derivative**2


def _unseen_margins(cells: Frame, keys: Sequence[str], term: Term) -> Frame:
    of_unseen = column(f"unseen_{term.id}")
    return cells.where(abs(of_unseen)).sum_by(
        [*dict.fromkeys([*keys, *term.labels])], gradient=of_unseen
    )


def _with_base(
    means: Frame, margins: Mapping[Term, Frame], of_chains: Sequence[Frame], key: str, base: str
) -> Frame:
    """Each margin has an independent error of some ``variance``, and a ``gradient`` in a group."""
    products = [*of_chains]
    for term, rows in margins.items():
        if key not in term.labels:  # otherwise no margin lies in two groups
            of_base = rows.where(has_label(key, base)).sum_by(term.labels, of_base=gradient)
            product = column("variance") * gradient * column("of_base")
            products.append(
                rows.join(of_base, term.labels).sum_by([key], shared=product, doubt=0.0)
            )
    if not products:
        return means.assign(**dict.fromkeys(WITH_BASE, 0.0))
    sums = products[0].union(*products[1:]).sum_by([key], product=column("shared"), allowed=doubt)
    found = [column(name).or_else(0.0) for name in ("product", "allowed")]
    return means.join(sums, [key]).assign(**dict(zip(WITH_BASE, found, strict=True)))
