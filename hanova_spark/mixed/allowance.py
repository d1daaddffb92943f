"""What the errors of the factors' estimated variances do to the effects.

A standard error treats the variances as known. The mean squared error is larger, by about
2 Var(v̂) (∂b̂/∂v)² (Prasad and Rao, 1990). With s the scores of a term's margins, the derivative by
its variance is s − b̂(Zs): what a solve would miss of effects equal to s. That holds at v = 0 too.

An interaction has many margins, so its variance is taken as known.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hanova_spark.core.expr import Expr, ratio, stack
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.core.terms import Chain, Term
from hanova_spark.mixed.components import Components
from hanova_spark.mixed.covariates import Estimates
from hanova_spark.mixed.henderson import Henderson, Response
from hanova_spark.mixed.record import OWN_ALLOWANCE, allowance_column
from hanova_spark.mixed.terms import NOISE, ByComponent
from hanova_spark.mixed.traces import batches

NEGLIGIBLE = 0.01  # of the squared error of a term's own effects
# The share that a fit recovers of an effect lies between 0 and 1, which a derivative cannot know.
MOST_SHARE_VARIANCE = 1 / 6
ALLOWANCE_TOL = 1e-2


@dataclass(frozen=True)
class UncertainVariance:
    term: Term
    is_cell_term: bool
    trace: float  # of Z'PZ
    most: float  # that Var(v̂) is taken to be


class Allowances(NamedTuple):
    of_mean: dict[str, float]  # by term's id
    of_margins: dict[str, Expr]  # by column
    of_cells: dict[str, Expr]


def uncertain_variances(
    model: Henderson, components: Components, traces: ByComponent, spec: ModelSpec
) -> list[UncertainVariance]:
    """Those that matter.

    Where m levels are recovered by a share h, the allowance is 4(1 − h) / mh of their error.
    """
    sizes = dict(zip(components.names, components.sizes.flat, strict=True))
    cell = spec.factors.cell_term
    levels = [sizes[J] for J in model.Z.terms if J.order == 1]
    found = []
    for component, variance, trace in zip(sizes, model.variances.flat, traces.flat, strict=True):
        term = component if isinstance(component, Term) else cell
        df = sizes[component] - 1
        if component == NOISE or component not in components.free or min(trace, df) <= 0:
            continue
        # A factor with a level for each cell has given its variance to the cell term.
        is_factor = term.order == 1 or (term == cell and sizes[component] in levels)
        share = variance * trace / df
        if is_factor and 4 * (1 - share) > NEGLIGIBLE * df * share:
            slope = (1 - share) * trace / df  # of the share, by the variance
            most = MOST_SHARE_VARIANCE / slope**2
            found.append(UncertainVariance(term, term == cell, trace, most))
    return found


def chain_allowances(
    components: Components, traces: ByComponent | None, unit: float
) -> dict[str, float]:
    """What an interval adds to a chain's variance u, where a margin never seen takes a share of it.

    A lone series tells u roughly, and a forecast's error is nearly all in proportion to u. Its
    estimate has about u·tr/2 degrees of freedom, and at the usual levels Student's quantile widens
    a variance by about 2.5 over those.
    """
    return {
        str(term.id): 5 * unit**2 / float(trace)
        for term, trace in zip(components.names, traces.flat if traces else (), strict=False)
        if isinstance(term, Chain) and term in components.free and trace > 0
    }


def find_allowances(
    model: Henderson,
    estimates: Estimates,
    uncertain: list[UncertainVariance],
    width: int,
    unit: float,
) -> Allowances:
    found = Allowances({}, {}, {})
    for numbers in batches(range(len(uncertain)), width):
        some = [uncertain[j] for j in numbers]
        missed, of_cells = _derivatives(model, estimates, some)
        columns, of_mean = model.kept_errors([unit * missed])
        for j, variance in enumerate(some):
            found.of_mean[str(variance.term.id)] = of_mean[j]
            found.of_margins[allowance_column(variance.term.id)] = columns[j]
            if variance.is_cell_term:
                found.of_cells[OWN_ALLOWANCE] = unit * of_cells.take([j])
    return found


def _derivatives(
    model: Henderson, estimates: Estimates, some: list[UncertainVariance]
) -> tuple[Expr, Expr]:
    """A column for each variance: of what a solve misses of s, and of each cell's own s.

    Both are scaled so that a sum of effects is allowed the square of its sum over a column.
    """
    Z = model.Z
    engine = model.solver.engine
    scores = model.scores(Response(model.no_effects(1), estimates.adjusted), estimates.effects)
    in_terms = stack(Z.in_term(u.term) for u in some)
    (margins,), _ = engine.run(keep=[model.terms.covariance(scores.margins) * in_terms])
    # The cell term has no columns in Z.
    s = Response(margins, scores.cells * np.array([u.term not in Z.terms for u in some], float))
    b = model.solve(s, model.guess(s.effects), "allowance", ALLOWANCE_TOL)
    left = model.scores(s, b)
    squared = s.effects * Z.chained("precision", s.effects)
    totals = [squared, s.rest**2, s.effects * left.margins, s.rest * left.cells]
    squares, products = np.reshape(engine.run(totals=totals)[1], (2, 2, -1)).sum(axis=1)
    # Var(v̂) = 2 / tr((Z'PZ)²), and s'Z'PZs / s's estimates that trace over tr(Z'PZ).
    traces, most = np.array([(u.trace, u.most) for u in some]).T
    scale = np.sqrt(2 * np.minimum(ratio(2 * squares, traces * products, most), most))
    return scale * (s.effects - b), scale * (Z @ s.effects + s.rest)
