"""The variance of the error in a group's predicted total, for any model. On Spark it is lazy.

A mixed model's draws give it. Other models store none, so theirs is approximated as if the table
were balanced. Let a margin hold the gradient g of the new rows, and the precision p of the old.
Then a term's effects add Σ g² / (p + 1/τ²), where τ² is their variance. Some of that is also
counted by the terms within it, in the proportion that Σ g² / p is, and this is taken off.
The errors of random slopes come out too large in this way.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from hanova_spark.core.cells import n, y
from hanova_spark.core.expr import Expr, add_up, clip, column, where
from hanova_spark.core.fading import freshness
from hanova_spark.core.protocol import Frame
from hanova_spark.core.terms import GRAND_MEAN, Chain, Term
from hanova_spark.frames.local.frame import LocalFrame
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions import lookup, standard_errors
from hanova_spark.model.questions.neighbours import Neighbours
from hanova_spark.model.questions.standard_errors import (
    ErrorVariance,
    net_multiplier,
    reliance,
    slope_errors,
)
from hanova_spark.model.summary.common import Summary
from hanova_spark.model.summary.hanova import HanovaSummary

gradient, kept, precision = map(column, ("gradient", "kept", "precision"))


@dataclass(frozen=True)
class GroupErrors:
    noise: float  # σ², or φ
    cell_variance: float
    variances: Mapping[Term, float]  # τ² of each term that has effects
    margins: Frame | None = None  # with their precisions, if the model has no draws

    @classmethod
    def of(cls, model: Model) -> GroupErrors:
        """This reads only the model's tables, and does so where they are."""
        summary = model.summary
        # Rows that never differ from their cell's mean still have its rounding.
        noise = _noise_variance(model) or 1e-18 * (summary.grand_mean**2 or 1.0)
        cell_variance = _cell_variance(model, noise)
        if summary.has_intervals:
            known = lookup.term_variances(summary)
            return cls(
                noise, cell_variance, {J: known[J] for J in summary.fitted_terms if known[J]}
            )
        weight = n / freshness(summary.options.spec) if summary.family.is_linear else precision
        cells = model.tables["cells"].assign(precision=weight / (noise + cell_variance * weight))
        terms = [*dict.fromkeys([GRAND_MEAN, *map(_unchained, summary.fitted_terms)])]
        margins = _margin_sums(summary, cells, terms, [], precision=precision)
        return cls(noise, cell_variance, _variances_of_effects(model, margins), margins)

    def joined(self, model: Model, cells: Frame) -> Frame:
        """``cells`` has labels, the ``gradient``, and the covariates' means by the gradient."""
        cells = lookup.with_cell_columns(model, cells)
        weight = standard_errors.cell_precision(model)
        cells = cells.assign(kept=reliance(self.cell_variance, self.noise / weight))
        if self.margins is None:
            return standard_errors.with_errors(model, cells)
        slopes = model.summary.slopes
        return cells.assign(**dict.fromkeys(slopes.error_columns if slopes else (), 0.0))

    def summed(self, model: Model, cells: Frame, keys: Sequence[str], **sums: Expr) -> Frame:
        """For each group of ``joined`` cells, these sums and the ``error_variance``."""
        slopes = {f"slope_{i}": gradient * e for i, e in enumerate(slope_errors(model, kept))}
        shared = slopes | {"of_cells": gradient**2 * kept * self.cell_variance}
        parts = [column("of_cells"), *(column(name) ** 2 for name in slopes)]
        if self.margins is None:
            record = standard_errors.require_draws(model)
            names = standard_errors.effect_errors(record)
            shared |= {name: gradient * kept * column(name) for name in names}
            parts += ErrorVariance.of_effects(record).columns.values()
        groups = cells.sum_by(keys, **sums, **shared)
        if self.variances:
            of_margins = self._unseen if self.margins is None else self._approximate
            groups = groups.join(of_margins(model, cells, keys), keys)
            parts.append(column("of_margins").or_else(0.0))
        return groups.assign(error_variance=add_up(parts)).select(*keys, *sums, "error_variance")

    def _unseen(self, model: Model, cells: Frame, keys: Sequence[str]) -> Frame:
        """The rows of a margin that the fit never saw share its whole effect, or its own part."""
        summary = model.summary
        new = cells.where(standard_errors.unseen_variance)
        allowed = column("shared") + column("doubt")
        chains = [J for J in self.variances if isinstance(J, Chain)]
        squares = [
            Neighbours(model, J)
            .squares(new, keys, gradient)
            .assign(shared=allowed)
            .select(*keys, "shared")
            for J in chains
        ]
        if others := [J for J in self.variances if J not in chains]:
            spreads = [
                _is(J)
                * column(f"found_{J.id}").is_missing()
                * (math.sqrt(self.variances[J]) * net_multiplier(summary, J))
                for J in others
            ]
            margins = _margin_sums(summary, new, others, keys, gradient=gradient * add_up(spreads))
            squares.append(margins.assign(shared=gradient**2).select(*keys, "shared"))
        return squares[0].union(*squares[1:]).sum_by(keys, of_margins=column("shared"))

    def _approximate(self, model: Model, cells: Frame, keys: Sequence[str]) -> Frame:
        assert self.margins is not None
        summary = model.summary
        terms, own_parts = _own_parts(summary, [*self.variances])
        times = kept
        for J in summary.options.spec.slopes:
            times = where(_is(J), net_multiplier(summary, J, kept), times)
        margins = _margin_sums(summary, cells, terms, keys, gradient=gradient * times)
        on = ["term_label", *summary.options.factors.labels]
        known = margins.fetch(self.margins.select(*on, "precision"))
        margins = margins.join(known, on, 1 + sum(summary.margins.values()))
        variance = add_up([_is(J) * v for J, v in self.variances.items() if J != GRAND_MEAN])
        margins = margins.assign(
            unseen=precision.is_missing() * gradient**2 * variance,
            plain=gradient**2 / precision,
            shrunk=gradient**2 / (precision + 1 / variance),  # the grand mean's 1/0 is 0
        )
        sums = {
            f"{name}_{i}": _is(J) * column(name)
            for i, J in enumerate(terms)
            for name in ("plain", "shrunk")
        }
        parts = [column("unseen")]
        for i, row in enumerate(own_parts):
            own = add_up([float(sign) * column(f"plain_{j}") for j, sign in enumerate(row) if sign])
            parts.append(column(f"shrunk_{i}") * clip(own / column(f"plain_{i}"), 0.0, 1.0))
        groups = margins.sum_by(keys, unseen=column("unseen"), **sums)
        return groups.assign(of_margins=add_up(parts)).select(*keys, "of_margins")


def for_each(
    rows: Frame, cases: Mapping[str, Sequence[Any]], summed: Callable[[Frame], Frame]
) -> Frame:
    """Sum the rows once for each row of a small table, whose columns they are given.

    On Spark, a union would repeat the rows' plan. In this process, a cross would copy the rows.
    """
    table = pa.table(dict(cases))
    size = 1 if isinstance(rows, LocalFrame) else len(table)
    first, *others = (
        summed(rows.cross(rows.fetch(LocalFrame.from_arrow(table.slice(start, size)))))
        for start in range(0, len(table), size)
    )
    return first.union(*others)


def _is(term: Term) -> Expr:
    return column("term").equals(term.id)


def _margin_sums(
    summary: Summary, cells: Frame, terms: Sequence[Term], keys: Sequence[str], **values: Expr
) -> Frame:
    """Within each group, the sums over each margin of these terms. Other labels are blank."""
    labels = summary.options.factors.labels
    cases: dict[str, Sequence[Any]] = {
        "term": [J.id for J in terms],
        "term_label": [str(J.id) for J in terms],
        "no_label": [""] * len(terms),
    }
    cases |= {f"has_{label}": [float(label in J.labels) for J in terms] for label in labels}
    own = {k: where(column(f"has_{k}"), column(k), column("no_label")) for k in labels}
    flags = [name for name in cells.columns if name.startswith("found_")]
    numbers = [name for name in cells.columns if name in ("gradient", "kept", "precision")]
    if summary.options.spec.slopes:
        numbers += [name for name in cells.columns if "covariate_" in name]
    return for_each(
        cells.select(*keys, *labels, *flags, *numbers),
        cases,
        lambda each: each.assign(**own).sum_by([*keys, "term", "term_label", *labels], **values),
    )


def _own_parts(summary: Summary, terms: Sequence[Term]) -> tuple[list[Term], np.ndarray]:
    """The terms from coarse to fine, and the inclusion and exclusion that leaves each its own."""
    names = summary.options.factors.sorted
    pairs = [(names.index(parent), names.index(child)) for parent, child in summary.parents]
    told: dict[Term, set[Any]] = {
        J: {*J, *(parent for parent, child in pairs if child in J)} for J in terms
    }
    for J, factors in told.items():  # a covariate's slopes overlap only with each other
        told[J] = {(getattr(J, "covariate", None), factor) for factor in [None, *factors]}
    terms = sorted(terms, key=lambda J: len(told[J]))
    within = np.tril([[told[other] <= told[J] for other in terms] for J in terms])
    return terms, np.rint(np.linalg.inv(within.astype(float)))


def _noise_variance(model: Model) -> float:
    """Without repeats, it is y'W(y − ŷ) / (cells − 1), as it is at REML's optimum."""
    summary = model.summary
    if summary.noise_variance is not None:
        return summary.noise_variance
    spec = summary.options.spec
    residual = y - column("estimate")
    fitted = column("estimate" if spec.is_sum_of_effects else "predictor") - summary.grand_mean
    weight = n / freshness(spec)
    sums = model.tables["cells"].totals(
        squares=weight * residual**2, shrinkage=weight * residual * fitted
    )
    df = summary.cells - 1 - sum(map(summary.margin_count, summary.fitted_terms))
    if not isinstance(spec.lambdas, str) and df > 0:  # given penalties may not shrink at all
        return sums["squares"] / df
    return (sums["squares"] + max(sums["shrinkage"], 0.0)) / max(summary.cells - 1, 1)


def _cell_variance(model: Model, noise: float) -> float:
    summary = model.summary
    if not isinstance(summary, HanovaSummary):
        return lookup.term_variances(summary)[summary.options.factors.cell_term]
    if summary.cell_lambda > 0:
        return noise / summary.cell_lambda
    return model.tables["cells"].totals(squares=column("effect") ** 2)["squares"] / summary.cells


def _variances_of_effects(model: Model, margins: Frame) -> dict[Term, float]:
    """An effect that is shrunk as its noise 1/p calls for has the mean square τ⁴ / (τ² + 1/p)."""
    variances = {GRAND_MEAN: math.inf}
    if not model.summary.fitted_terms:
        return variances
    effects = model.tables["effects"].sum_by(["term"], squares=column("effect") ** 2)
    squares = {row["term"]: row["squares"] for row in effects.records()}
    sums = margins.sum_by(["term"], count=1.0, noise=1 / precision)
    by_id = {row["term"]: row for row in sums.records()}
    for term in model.summary.fitted_terms:
        J = _unchained(term)
        count, noise = by_id[J.id]["count"], by_id[J.id]["noise"]
        if total := squares.get(term.id):
            variance = (total + math.sqrt(total) * math.sqrt(total + 4 * noise)) / 2 / count
            variances[J] = variances.get(J, 0.0) + variance
    return variances


def _unchained(term: Term) -> Term:
    """The approximation takes a chain's effects for a part of its term's independent ones."""
    return Term(term) if isinstance(term, Chain) else term
