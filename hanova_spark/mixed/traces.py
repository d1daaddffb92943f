"""The two sides of REML's equations.

With P the matrix that takes a response to its scores, and G_k the covariance that variance k
multiplies, REML solves  y'P G_k P y = tr(P G_k).  The right side is the mean of the left over
responses drawn from the model, so a few such responses are solved beside y: this is Hutchinson's
estimator of a trace. Where the equations are factorised, the trace comes from the factor instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from hanova_spark.core.expr import Expr, Floats, ratio, stack
from hanova_spark.core.fading import freshness
from hanova_spark.core.options.spec import ModelSpec
from hanova_spark.mixed.components import Components
from hanova_spark.mixed.covariates import LEAST_NOISE, Covariates, Estimates
from hanova_spark.mixed.fixed import conditioning_variance
from hanova_spark.mixed.henderson import Draws, Henderson, IllConditioned, Response, Scores
from hanova_spark.mixed.terms import NOISE, ByComponent

# Each solve cuts the residual of its start by this much, and the next round goes on from there.
ROUND_TOL = 1e-2
COLD_TOL, WARM_TOL = 1e-3, 1e-1  # by elimination, where a step costs far less than a round
MOST_CONDITION = 1e9  # the terms' variance times the total weight
# The share of a trace that is left, however much of its term the covariates explain.
LEAST_SIMULATED, LEAST_EXACT = 0.02, 1e-6


@dataclass(frozen=True)
class Moments:
    observed: ByComponent
    expected: ByComponent
    response: Response  # y, the covariates, and then the simulated ones
    solution: Expr
    estimates: Estimates
    scores: Scores  # of y, less the covariates' part
    information: Floats | None = None  # the expected one, where it comes with the traces


def hutchinson_moments(
    model: Henderson,
    y: Expr,
    covariates: Covariates,
    draws: Draws,
    last: Moments | None,
    components: Components,
    spec: ModelSpec,
) -> Moments:
    """One round's solve. The same draws serve every round, so the equations hold still."""
    simulated = model.simulate(draws, freshness(spec))
    data = covariates.beside(y)
    nothing = model.no_effects(data.width)
    k = data.width
    response = Response(stack([nothing, simulated.effects]), stack([data, simulated.rest]))
    start = model.guess(response.effects - (last.response.effects if last else 0.0))
    b = model.solve(response, start + (last.solution if last else 0.0), "effects", ROUND_TOL)

    estimates = covariates.estimates(model, data, b.take(range(k)))
    mixed = Response(response.effects, stack([data @ estimates.mix, simulated.rest]))
    scores = model.scores(mixed, b @ block_diag(estimates.mix, np.eye(b.width - k)))
    totals = [
        *products(model, scores, scores),
        model.Z.term_sums(
            scores.margins * model.Z.chained("root", stack([nothing, draws.margins]))
        ),
        scores.cells * stack([np.zeros(k), draws.cells]),
    ]
    totals.append(scores.cells * stack([np.zeros(k), draws.noise]) / model.n**0.5)
    (kept,), sums = model.solver.engine.run(keep=[scores.margins.take([0])], totals=totals)
    squares, matches = by_component(sums[:3]), by_component(sums[3:])

    expected = squares[:, k:].mean(axis=1)
    if not spec.is_reweighted:  # faded rows are less noisy than their weights say
        expected = _steadied(
            expected, matches[:, k:].mean(axis=1), model.variances.flat, components
        )
    sides = _sides(squares[:, :k], expected, LEAST_SIMULATED, estimates, model, components)
    of_y = Scores(kept, model.W * (estimates.adjusted - model.Z @ estimates.effects))
    return Moments(*sides, response, b, estimates, of_y)


def factorised_moments(
    model: Henderson,
    y: Expr,
    covariates: Covariates,
    last: Estimates | None,
    components: Components,
) -> Moments:
    """One round's solve, with traces from the dense factor or from the lead's elimination."""
    is_dense = model.solver.is_dense
    last = None if is_dense else last
    estimates = covariates.solve(model, y, last, WARM_TOL if last else COLD_TOL)
    response = Response(model.no_effects(estimates.data.width), estimates.data @ estimates.mix)
    scores = model.scores(response, estimates.solved @ estimates.mix)
    totals = [
        *products(model, scores, scores),
        _dense_traces(model) if is_dense else model.elimination.moments,
        stack([model.W, model.W / model.n]),
    ]
    (kept,), (*sums, found, whole) = model.solver.engine.run([scores.margins.take([0])], totals)
    information = None
    if is_dense:
        if conditioning_variance(model.variances, model.terms) * whole[0] > MOST_CONDITION:
            raise IllConditioned
        by_term = found.reshape(len(model.Z.terms), -1)
        traces = ByComponent(by_term[1:, 0], *(whole - by_term[:, 1:].sum(axis=0))).flat
    else:
        found = found.reshape(-1, len(components.names))
        traces, information = found[0], found[1:]
        information[-1, -1] += components.within_df / max(model.variances.noise, LEAST_NOISE) ** 2
    sides = _sides(by_component(sums), traces, LEAST_EXACT, estimates, model, components)
    of_y = Scores(kept, scores.cells.take([0]))
    return Moments(*sides, response, estimates.solved, estimates, of_y, information)


def _dense_traces(model: Henderson) -> Expr:
    """With P = W − WZC⁻¹Z'W, a diagonal A has tr(PA) = Σ WA − tr(C⁻¹ Z'W²AZ)."""
    return model.Z.term_sums(model.dense.traces())


def _sides(
    squares: Floats,
    traces: Floats,
    least: float,
    estimates: Estimates,
    model: Henderson,
    components: Components,
) -> tuple[ByComponent, ByComponent]:
    """Observed and expected, from the squared scores of the mixed columns of y and X.

    Rows within cells add what they tell of σ². The slopes take tr(S⁻¹X'P₀G P₀X) from each trace.
    """
    if NOISE in components.free:
        noise = model.variances.noise
        is_noise = np.array([c == NOISE for c in components.names])
        squares = squares + np.outer(is_noise, estimates.within / noise**2)
        traces = traces + is_noise * components.within_df / noise
    expected = np.maximum(traces - squares[:, 1:].sum(axis=1), np.minimum(traces, least * traces))
    return ByComponent.of(squares[:, 0]), ByComponent.of(expected)


def batches(numbers: Sequence[int] | np.ndarray, width: int) -> Iterator[np.ndarray]:
    yield from np.array_split(numbers, -(-len(numbers) // width)) if len(numbers) else ()


def products(model: Henderson, left: Scores, right: Scores) -> list[Expr]:
    cells = left.cells * right.cells
    margins = left.margins * model.terms.covariance(right.margins)
    return [model.Z.term_sums(margins), cells, cells * (1 / model.n)]


def by_component(sums: Sequence[Floats]) -> Floats:
    terms, cell, noise = sums
    return np.vstack([terms.reshape(-1, len(cell))[1:], cell, noise])


def _steadied(
    squares: Floats, matches: Floats, variances: Floats, components: Components
) -> Floats:
    """The same expectation with less Monte Carlo error.

    A score's product with its own draw has the same mean as its square. The better a term is
    recovered, the more of the square's error that product cancels.
    """
    recovered = np.clip(variances * squares / components.sizes.flat, 0, 1)
    trust = 2 * recovered**2 / (recovered**2 + (1 - recovered) ** 2)
    products = ratio(matches, np.sqrt(variances), otherwise=squares)
    return np.maximum(squares + trust * (products - squares), squares / 10)
