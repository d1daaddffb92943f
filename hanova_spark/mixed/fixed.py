"""Fixed factors: terms whose variance is not estimated, and is so large that nothing is shrunk.

As that variance grows, REML's equations become those of a model with the factor's dummy columns.
A random term that the fixed ones can fit alone has no variance that the table could tell.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from hanova_spark.core.cells import CellTable, n, y
from hanova_spark.core.covariate_sums import Spread
from hanova_spark.core.errors import counted
from hanova_spark.core.expr import Expr, Floats, column, stack
from hanova_spark.core.hashing import uniform
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.terms import Slope, Term, covariate_column
from hanova_spark.families.family import ROUNDING
from hanova_spark.mixed.terms import CELL, ByComponent, Component, RandomTerms

# Times the variance of the response. More would cost the solves digits that the answer needs.
FLAT = 1e6
# A standard deviation of 10 shrinks no real effect, and keeps a level with no events finite.
FLAT_ON_LINK_SCALE = 100.0
# Unshrunk log odds from a few trials each inflate all the others (Neyman and Scott's problem).
FEW_LEVELS, LEAST_TRIALS = 5, 50


@dataclass(frozen=True)
class FixedTerms:
    terms: tuple[Term, ...] = ()  # those with two levels or more that no other stands for
    absorbed: Mapping[Component, Term] = field(default_factory=dict)  # each by a fixed term
    notes: tuple[str, ...] = ()


def find_fixed(
    cells: CellTable,
    terms: RandomTerms,
    spec: ModelSpec,
    sizes: Mapping[Term, int],
    spread: Spread | None = None,
) -> FixedTerms:
    """``sizes`` has each term's number of margins, and ``spread`` is as for ``find_covariates``."""
    finest_first = sorted((J for J in terms.fixed if sizes[J] > 1), key=lambda J: -sizes[J])
    if not finest_first:
        return FixedTerms()
    factors = _decided_factors(cells, spec, finest_first)
    fixed: list[Term] = []
    absorbed: dict[Component, Term] = {}

    def absorber(term: Term, size: int) -> Term | None:
        if holders := [J for J in fixed if set(term) <= factors[J]]:
            return holders[0]
        # Two fixed factors of two levels each leave nothing to an interaction with three margins.
        within = [J for J in fixed if J[0] in term or size == cells.count]
        return within[0] if within and size <= 1 + sum(sizes[J] - 1 for J in within) else None

    others = [J for J in sizes if J not in terms.fixed and not isinstance(J, Slope)]
    for term in [*finest_first, *(J for J in others if sizes[J] > 1)]:
        if (holder := absorber(term, sizes[term])) is not None:
            absorbed[term] = holder
        elif term in finest_first:
            fixed.append(term)
    if not terms.splits_cells and (holder := absorber(spec.factors.cell_term, cells.count)):
        absorbed[CELL] = holder

    notes = _of_covariates(cells, spec, fixed, spread) + _of_extremes(cells, terms, spec, fixed)
    if spec.family.lone_size and len(spec.factors) > 1:
        notes += [
            f"The fixed factor {terms.names[J]!r} has {cells.total_weight / sizes[J]:.0f} "
            f"{spec.family.weight_name} for each of its {sizes[J]:,} levels. With so few, its "
            "effects and the other terms' variances can be far too large. Do not fix it."
            for J in fixed
            if sizes[J] > FEW_LEVELS and cells.total_weight < LEAST_TRIALS * sizes[J]
        ]
    return FixedTerms(tuple(fixed), absorbed, tuple(notes))


def conditioning_variance(variances: ByComponent, terms: RandomTerms) -> float:
    """The terms' total, as it bears on the rounding of traces. A fixed term's own is not needed."""
    return float(variances.terms @ np.where(terms.is_random, 1.0, 100 / FLAT))


def _squares(cells: CellTable, spec: ModelSpec, value: Expr, weight: Expr) -> tuple[Floats, float]:
    """The value's sum of squares between the levels of each factor, and that between the cells."""
    Z = spec.factors.design
    (kept,), (total, size) = cells.engine.run(keep=[value], totals=[weight * value, weight])
    mean = float(total[0] / size[0])
    centred = kept - mean
    between = Z.term_sums(Z.margin_sums(weight * centred) ** 2 / Z.margin_sums(weight))
    by_factor, (whole,) = cells.engine.run(totals=[between, weight * centred**2])[1]
    is_constant = whole <= (ROUNDING * mean) ** 2 * size[0]
    return by_factor * (not is_constant), float(whole) * (not is_constant)


def _decided_factors(cells: CellTable, spec: ModelSpec, fixed: list[Term]) -> dict[Term, set[int]]:
    """Those that are constant within each fixed term's levels. A label acts as a random number."""
    Z = spec.factors.design
    levels = cells.engine.margin_counts(Z)
    decided = {J: {J[0]} for J in fixed}
    for factor, term in enumerate(Z.terms):
        if finer := [J for J in fixed if J[0] != factor and levels[J[0]] >= levels[factor]]:
            between, whole = _squares(
                cells, spec, Z @ (Z.in_term(term) * uniform(Z.key, -4)), n > 0
            )
            for J in finer:
                if between[J[0]] >= (1 - 1e-12) * whole:
                    decided[J].add(factor)
    return decided


def _of_covariates(
    cells: CellTable, spec: ModelSpec, fixed: list[Term], spread: Spread | None
) -> list[str]:
    notes = []
    for j, name in enumerate(spec.covariates):
        between, whole = _squares(cells, spec, column(covariate_column(j)) / n, n)
        of_rows = whole if spread is None else spread.products[j + 1, j + 1]
        notes += [
            f"The covariate {name!r} is constant within each level of the fixed factor "
            f"{spec.factors.term_name(J)!r}, so its slope cannot be told from their effects, and "
            "neither can be trusted. Leave out the covariate, or do not fix the factor."
            for J in fixed
            if whole and between[J[0]] > (1 - ROUNDING) * of_rows
        ]
    return notes


def _of_extremes(
    cells: CellTable, terms: RandomTerms, spec: ModelSpec, fixed: list[Term]
) -> list[str]:
    """Notes of the levels whose unshrunk effect would be infinite."""
    if spec.family.is_linear:
        return []
    Z = terms.Z
    kinds: dict[str, Expr] = {f"no {spec.family.event}s": y > 0}
    if spec.family.most < np.inf:
        kinds["nothing but successes"] = y < spec.family.most - ROUNDING
    lacking = Z.term_sums(Z.margin_sums(stack(kinds.values())).equals(0))
    counts = cells.engine.run(totals=[lacking])[1][0].reshape(len(Z.terms), -1)
    return [
        f"The fixed factor {terms.names[J]!r} has {counted(count, 'level')} with {kind}. Such a "
        "level has no finite effect, so the size of its effect means little, and it widens the "
        "errors of the others' effects. Merge it with another level, or do not fix the factor."
        for J in fixed
        for kind, count in zip(kinds, counts[Z.terms.index(J)], strict=True)
        if count
    ]
