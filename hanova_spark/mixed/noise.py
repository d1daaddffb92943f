"""Second thoughts on REML's noise variance σ², where no repeated rows or only a few tell it."""

from __future__ import annotations

from dataclasses import replace
from itertools import compress

import numpy as np

from hanova_spark.core.cells import CellTable
from hanova_spark.core.expr import Expr, Floats, ln
from hanova_spark.core.protocol import Engine
from hanova_spark.core.terms import Term
from hanova_spark.mixed.components import Components
from hanova_spark.mixed.covariates import Estimates
from hanova_spark.mixed.henderson import Henderson
from hanova_spark.mixed.terms import NOISE, ByComponent

FINE = 0.75  # a term's margins for each cell, from which it can pass noise off as effects
MOST_DOUBT = 0.5  # the standard error of a cell's squared error, as a share of it
EXACT_FIT = 1e-6  # of the terms' variance; if no more is left, there is nothing to split
OTHER_ERRORS = np.geomspace(1e-3, 1e3, 19)  # the values of c that are tried, over v + σ²/n
SHARES = 24  # how many points of the posterior are summed
REACH = 5  # in standard errors


def reconsidered(
    components: Components,
    cells: CellTable,
    model: Henderson,
    estimates: Estimates,
    traces: ByComponent | None,
) -> Components | None:
    """The components for a second search, if the σ² of the first is not to be trusted."""
    if NOISE not in components.free or traces is None:
        return None
    if components.within_df:
        return _without_chance_terms(components, cells, model.variances, model.terms.is_plain)
    return _with_averaged_noise(components, cells, model, estimates, traces)


def _without_chance_terms(
    components: Components, cells: CellTable, variances: ByComponent, is_plain: Floats
) -> Components | None:
    """Beside a factor that is nearly an id, most terms have nearly a margin for each cell.

    If a few repeats happen to be close, those terms take the rest of the noise for effects. So
    they stay only if they hold more than the repeats allow the noise to be.
    """
    repeats = cells.repeats
    names = components.names
    sizes = components.sizes.flat
    is_factor = np.array([isinstance(each, Term) and each.order == 1 for each in names])
    levels = sizes[is_factor].max(initial=0)
    if not repeats.are_beside_id(levels):
        return None
    is_fine = components.is_free & ~is_factor & (sizes >= FINE * cells.count)
    is_fine &= np.append(is_plain, [1, 0]) > 0  # the cell may be, and the noise is not
    found = variances.flat
    taken = found[is_fine].sum() * cells.harmonic_weight / components.scale.weight
    limit = repeats.upper_limit(levels) * components.within_squares / (repeats.squares or 1.0)
    if taken == 0 or variances.noise + taken >= limit:
        return None
    fine = list(compress(names, is_fine))
    note = (
        f"The noise takes the variance of {', '.join(repr(names[each]) for each in fine)}, which "
        f"chance may explain: {repeats.shortage()} (give --noise-variance)."
    )
    return replace(
        components,
        free=[each for each in components.free if each not in fine],
        start=replace(ByComponent.of(found * ~is_fine), noise=variances.noise + taken),
        notes=(*components.notes, note),
    )


def _with_averaged_noise(
    components: Components,
    cells: CellTable,
    model: Henderson,
    estimates: Estimates,
    traces: ByComponent,
) -> Components | None:
    """With one row for each cell, as in a table of means and counts, a cell varies by v + σ²/n.

    Only the differences in n tell σ² from the cell's variance v. Where they tell little, REML often
    puts one of the two at 0, and intervals then cover next to nothing. So the noise's share of the
    sum is fixed at its posterior mean, under a Beta(2, 2) prior. A fit's squared error is linear
    in the true variances, so its standard errors are then right on average over the posterior.

    The likelihood is that of the residual which each cell would have if it were left out of the
    fit. That has the variance v + σ²/n + c, where c is the error of the other terms.
    """
    # Without the cell term, one that has a margin for each cell takes its place.
    is_own = components.is_free & (components.sizes.flat == cells.count)
    is_own &= np.append(model.terms.is_plain, [1, 0]) > 0
    if not is_own.any():
        return None
    engine = cells.engine
    found = model.variances.flat
    place = int(np.argmax(is_own))
    typical = cells.harmonic_weight / components.scale.weight
    total = found[place] + found[-1] / typical
    if total < EXACT_FIT * (found @ [*model.terms.is_random, 1, 1]):
        return None

    # From here on, variances are shares of that total.
    share = found[-1] / typical / total
    noisiness = typical / model.n
    variance = 1 - share + share * noisiness
    other, covariance = _errors(engine, variance, noisiness, total * traces.cell)
    if _doubt(share, other, covariance) < MOST_DOUBT:
        return None

    scores = model.W * (estimates.adjusted - model.Z @ estimates.effects)
    squares = total * (scores * (variance + other)) ** 2
    slope = np.array([-share, 1 - share])  # of the share, by v and σ²/n
    reach = REACH * np.sqrt(slope @ covariance @ slope)
    edges = np.linspace(max(share - reach, 0), min(share + reach, 1), SHARES + 1)
    shares = (edges[1:] + edges[:-1]) / 2
    tried = 1 - shares + other + shares * noisiness
    logs, sums = engine.run(totals=[ln(tried), squares / tried])[1]
    deviances = logs + cells.count * np.log(sums)
    posterior = shares * (1 - shares) * np.exp((deviances.min() - deviances) / 2)
    share = np.average(shares, weights=posterior)

    start, least = found, 0 * found
    start[place], start[-1] = (1 - share) * total, share * total * typical
    least[place] = start[place]  # it stays free, so that intervals allow for its error
    name = list(components.names.values())[place]
    note = (
        f"The noise can hardly be told apart from the term {name!r}: {cells.repeats.shortage()}, "
        "and the weights tell too little. Their variances are averages of what the table allows, "
        "so the estimates and intervals are rough. Give the variance of a row of weight 1 with "
        "--noise-variance, or name a column of each mean's sample variance with --variance."
    )
    return replace(
        components,
        free=[each for each in components.free if each != NOISE],
        start=ByComponent.of(start),
        least=ByComponent.of(least),
        notes=(*components.notes, note),
    )


def _errors(engine: Engine, variance: Expr, noisiness: Expr, trace: float) -> tuple[float, Floats]:
    """c, from REML's trace Σ 1/(variance + c), and the covariance of the estimates of v and σ²."""
    precision = 1 / (variance + OTHER_ERRORS)
    moments = [precision**2, precision**2 * noisiness, (precision * noisiness) ** 2]
    traces, *sums = engine.run(totals=[precision, *moments])[1]
    other, first, mixed, second = (
        np.exp(np.interp(-np.log(trace), -np.log(traces), np.log(each)))
        for each in (OTHER_ERRORS, *sums)
    )
    # Weights that are all but equal would leave the information singular.
    information = np.array([[first, mixed], [mixed, second * (1 + 1e-9)]]) / 2
    return other, np.linalg.inv(information)


def _doubt(share: float, other: float, covariance: Floats) -> float:
    """The relative standard error of a typical cell's squared error, (v + c)·e / (v + c + e).

    Here e is σ²/n. The two parts are not left to cancel, as they do only near the estimates.
    """
    parts = np.array([1 - share + other, share])
    slopes = parts[::-1] / parts.sum() / parts
    return float(slopes @ np.sqrt(covariance.diagonal()))
