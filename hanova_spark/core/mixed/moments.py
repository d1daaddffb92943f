"""The two sides of REML's equations.

With P the matrix that takes a response to its scores, and G_k the covariance that variance k
multiplies, REML solves  y'P G_k P y = tr(P G_k).  The right side is the mean of the left over
responses drawn from the model, so a few such responses are solved beside y. Where the
equations are factorised, the trace comes from the factor instead.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hanova_spark.core.arithmetic import ratio
from hanova_spark.core.expr import Expr, Floats, stack
from hanova_spark.core.fading import freshness
from hanova_spark.core.mixed.components import Components
from hanova_spark.core.mixed.equations import Draws, Mixed, Response, Scores
from hanova_spark.core.mixed.variances import NOISE, ByComponent
from hanova_spark.core.options.spec import ModelSpec

# Each solve cuts the residual of its start by this much, and the next round goes on from there.
ROUND_TOL = 1e-2
MOST_CONDITION = 1e9  # the terms' variance times the total weight


class IllConditioned(Exception):
    """The table has so little noise that rounding swamps the traces of a factorisation."""


@dataclass(frozen=True)
class Moments:
    observed: ByComponent
    expected: ByComponent
    response: Response  # y, then the simulated ones
    solution: Expr
    scores: Scores  # of y


def measure(
    model: Mixed,
    y: Expr,
    draws: Draws,
    last: Moments | None,
    components: Components,
    spec: ModelSpec,
) -> Moments:
    """One round's solve. The same draws serve every round, so the equations hold still."""
    simulated = model.simulate(draws, freshness(spec))
    response = Response(stack([0 * model.v, simulated.effects]), stack([y, simulated.rest]))
    start = model.guess(response.effects - (last.response.effects if last else 0.0))
    b = model.solve(response, start + (last.solution if last else 0.0), "effects", ROUND_TOL)

    scores, Z = model.scores(response, b), model.Z
    drawn = Scores(stack([0 * model.v, draws.margins]), stack([0.0, draws.cells]))
    totals = [*products(model, scores, scores), *products(model, scores, drawn)[:2]]
    totals.append(scores.cells * stack([0.0, draws.noise]) / model.n**0.5)
    (kept,), sums = model.solver.engine.run(keep=[scores.margins.take([0])], totals=totals)
    squares, matches = by_component(sums[:3]), by_component(sums[3:])

    observed, expected = squares[:, 0], squares[:, 1:].mean(axis=1)
    if spec.half_life is None:  # faded rows are less noisy than their weights say
        expected = _steadied(
            expected, matches[:, 1:].mean(axis=1), model.variances.flat, components
        )
    own = Scores(kept, model.W * (y - Z @ b.take([0])))
    return _with_repeats(
        Moments(ByComponent.of(observed), ByComponent.of(expected), response, b, own),
        model,
        components,
    )


def measure_exactly(model: Mixed, y: Expr, components: Components) -> Moments:
    """With P = W − WZC⁻¹Z'W, a diagonal A has tr(PA) = Σ WA − tr(C⁻¹ Z'W²AZ)."""
    response, Z = Response(0 * model.v, y), model.Z
    b = model.solve(response, response.effects, "effects", ROUND_TOL)
    scores, traces = model.scores(response, b), model.dense.traces(model.ridge)
    totals = [
        *products(model, scores, scores),
        Z.term_sums(traces),
        stack([model.W, model.W / model.n]),
    ]
    (kept,), (*squares, by_term, whole) = model.solver.engine.run([scores.margins], totals)
    if model.variances.terms.sum() * whole[0] > MOST_CONDITION:
        raise IllConditioned
    by_term = by_term.reshape(len(Z.terms), -1)
    expected = ByComponent(by_term[1:, 0], *(whole - by_term[:, 1:].sum(axis=0)))
    observed = ByComponent.of(by_component(squares)[:, 0])
    own = Scores(kept, scores.cells)
    return _with_repeats(Moments(observed, expected, response, b, own), model, components)


def _with_repeats(moments: Moments, model: Mixed, components: Components) -> Moments:
    """Add what the rows within cells tell of σ²."""
    if NOISE not in components.free:
        return moments
    observed, expected, noise = moments.observed, moments.expected, model.variances.noise
    return replace(
        moments,
        observed=replace(observed, noise=observed.noise + components.within_squares / noise**2),
        expected=replace(expected, noise=expected.noise + components.within_df / noise),
    )


def batches(numbers: Sequence[int] | np.ndarray, width: int) -> Iterator[np.ndarray]:
    yield from np.array_split(numbers, -(-len(numbers) // width)) if len(numbers) else ()


def products(model: Mixed, left: Scores, right: Scores) -> list[Expr]:
    cells = left.cells * right.cells
    return [model.Z.term_sums(left.margins * right.margins), cells, cells * (1 / model.n)]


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
