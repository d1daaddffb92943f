"""Response families for rates and counts.

The mixed model holds for η, and a row's mean is g(η). A row is a rate y with a weight n: its trials
or its exposure. So rows pool into cells as Gaussian ones do.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

from numpy.polynomial.hermite_e import hermegauss

from hanova_spark.core.expr import Expr, exp, expit, ln

_NODES, _WEIGHTS = hermegauss(15)
_WEIGHTS = (_WEIGHTS / _WEIGHTS.sum())[:, None]


@dataclass(frozen=True)
class Family:
    link: Callable[[Expr], Expr]  # η, from the mean
    inverse: Callable[[Expr], Expr]  # g
    derivative: Callable[[Expr], Expr]  # g′, from the mean
    variance: Callable[[Expr], Expr]  # of a row of weight 1, from the mean
    deviance: Callable[[Expr, Expr], Expr]  # of a row of weight 1, from its rate and the mean
    averaged: Callable[[Expr, Expr], tuple[Expr, Expr]]  # E g(η) and E g′(η), for η ~ N(m, s²)
    most: float  # the highest possible rate
    scale: str  # what η is, in words
    weight: str  # likewise n


def _bernoulli_variance(p: Expr) -> Expr:
    return p * (1 - p)


def _averaged_logistic(m: Expr, variance: Expr) -> tuple[Expr, Expr]:
    # A variance of 0 must not give −0: see number() in frames/spark/compile.py.
    p = expit(m + (variance**0.5 * _NODES + 0.0))
    return p @ _WEIGHTS, _bernoulli_variance(p) @ _WEIGHTS


def _averaged_exponential(m: Expr, variance: Expr) -> tuple[Expr, Expr]:
    mean = exp(m + variance / 2)
    return mean, mean


def _same(mean: Expr) -> Expr:
    return mean


def log_loss(y: Expr, p: Expr) -> Expr:
    return 0 - (y * ln(p) + (1 - y) * ln(1 - p))


BINOMIAL = Family(
    link=lambda p: ln(p) - ln(1 - p),
    inverse=expit,
    derivative=_bernoulli_variance,
    variance=_bernoulli_variance,
    deviance=lambda y, p: 2 * (log_loss(y, p) - log_loss(y, y)),
    averaged=_averaged_logistic,
    most=1.0,
    scale="log odds",
    weight="trials",
)
POISSON = Family(
    link=ln,
    inverse=exp,
    derivative=_same,
    variance=_same,
    deviance=lambda y, mean: 2 * (y * (ln(y) - ln(mean)) - y + mean),
    averaged=_averaged_exponential,
    most=math.inf,
    scale="log rate",
    weight="exposure",
)
# A Gaussian response needs none of this.
FAMILIES = {"binomial": BINOMIAL, "poisson": POISSON}
