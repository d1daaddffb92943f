"""The default's error on seeded lopsided tables, over that of REML and that of the grand mean.

Errors are against the true means, with every cell counted once, whether it has rows or not.
"""

from __future__ import annotations

import logging
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.harness import QUICK, record
from hanova_spark import HanovaWarning
from hanova_spark.sklearn import HanovaRegressor

SEEDS = 1 if QUICK else 3
SKEWS = (0, 1, 2)  # the standard deviation of the logarithm of a cell's count
FILLED = (1, 0.3)  # the share of cells that have rows
SIGNALS = (0.1, 0.5, 3)  # the standard deviation of the strongest term; a row's noise has 1
METHODS = {"auto": {}, "paper": {"lambdas": "paper"}, "reml": {"method": "reml", "draws": 0}}


@dataclass(frozen=True)
class Shape:
    cells: Callable[[np.random.Generator], pd.DataFrame]
    terms: dict[str, float]  # each one's standard deviation, as a share of the signal
    child: str | None = None  # a nested factor, whose new levels are predicted too
    extra: Callable[[np.random.Generator, int], np.ndarray] | None = None  # a column of noise
    is_means: bool = False  # one row for each cell, weighed by its known precision


def crossed(**levels: int) -> pd.DataFrame:
    return pd.DataFrame(product(*map(range, levels.values())), columns=list(levels))


def zips(rng: np.random.Generator, count: int = 600, states: int = 30) -> pd.DataFrame:
    """States of unequal sizes, with about four zips in a city."""
    state = np.sort(rng.choice(states, count, p=rng.dirichlet(np.full(states, 3))))
    return pd.DataFrame(
        {"state": state, "city": state * count + np.arange(count) // 4, "zip": range(count)}
    )


def straddling(rng: np.random.Generator) -> pd.DataFrame:
    cells = zips(rng)[["state", "zip"]]
    others = cells.sample(30, random_state=rng).assign(state=lambda own: (own.state + 1) % 30)
    return pd.concat([cells, others], ignore_index=True)


def nested_and_crossed(rng: np.random.Generator) -> pd.DataFrame:
    return zips(rng, 200, 15)[["state", "zip"]].merge(crossed(a=5), "cross")


def two_children(rng: np.random.Generator) -> pd.DataFrame:
    return (
        zips(rng, 150, 15)[["state", "zip"]]
        .merge(crossed(state=15, store=6))
        .assign(store=lambda own: own.state * 6 + own.store)
    )


SHAPES = {
    "one factor": Shape(lambda _: crossed(a=300), {"a": 1}),
    "means with known variances": Shape(lambda _: crossed(a=300), {"a": 1}, is_means=True),
    "two crossed": Shape(lambda _: crossed(a=60, b=15), {"a": 1, "b": 0.5, "a:b": 0.3}),
    "three crossed": Shape(
        lambda _: crossed(a=30, b=10, c=6), {"a": 1, "b": 0.5, "c": 0.5, "a:b": 0.3, "a:b:c": 0.2}
    ),
    "two deep": Shape(lambda rng: zips(rng)[["state", "zip"]], {"state": 1, "zip": 0.3}, "zip"),
    "three deep": Shape(zips, {"state": 1, "city": 0.5, "zip": 0.3}, "zip"),
    "straddling": Shape(straddling, {"state": 1, "zip": 0.3}, "zip"),
    "nested and crossed": Shape(
        nested_and_crossed, {"state": 1, "zip": 0.3, "a": 0.5, "state:a": 0.2}, "zip"
    ),
    "two children": Shape(two_children, {"state": 1, "zip": 0.3, "store": 0.3}, "zip"),
    "an id": Shape(
        lambda _: crossed(a=20, b=8), {"a": 1, "b": 0.5}, extra=lambda _, rows: np.arange(rows)
    ),
    "a rounded number": Shape(
        lambda _: crossed(a=20, b=8),
        {"a": 1, "b": 0.5},
        extra=lambda rng, rows: rng.normal(0, rows / 12, rows).round(),
    ),
}


def draw(shape: Shape, skew: float, filled: float, signal: float, seed: int):
    """The rows as X, y and weights, and for each kind of question its cells and true means."""
    rng = np.random.default_rng(seed)
    cells, effects = shape.cells(rng), {}
    for term, share in shape.terms.items():
        margin = cells.groupby(term.split(":")).ngroup().to_numpy()
        effects[term] = rng.normal(0, signal * share, margin.max() + 1)[margin]
    truth = sum(effects.values())

    n = rng.lognormal(1, skew, len(cells)) * (rng.random(len(cells)) < filled)
    counts = np.ceil(n.clip(max=1 if shape.is_means else 100 if shape.extra else None))
    cell = np.repeat(np.arange(len(cells)), counts.astype(int))
    weights = n[cell] if shape.is_means else np.ones(len(cell))
    X, y = cells.iloc[cell], truth[cell] + rng.normal(size=len(cell)) / np.sqrt(weights)

    questions = {"cells": (cells, truth)}
    if shape.extra:  # such a column makes a cell of nearly every row
        X = X.assign(extra=shape.extra(rng, len(cell)))
        questions = {"cells": (X, truth[cell])}
    if shape.child:  # its own effect is left out of the truth, since no method can know it
        questions["new child"] = cells.assign(**{shape.child: -1}), truth - effects[shape.child]
    return (X, y, weights), questions


def squared_errors(name: str, skew: float, filled: float, signal: float) -> list[dict]:
    shape, found = SHAPES[name], []
    setting = {"shape": name, "skew": skew, "filled": filled, "signal": signal}
    known = {"noise_variance": 1} if shape.is_means else {}
    for seed in range(SEEDS):
        (X, y, weights), questions = draw(shape, skew, filled, signal, seed)
        models = {
            k: HanovaRegressor(**own, **known).fit(X, y, weights) for k, own in METHODS.items()
        }
        for question, (cells, truth) in questions.items():
            estimates = {k: model.predict(cells) for k, model in models.items()}
            estimates["mean"] = np.average(y, weights=weights)
            errors = {k: np.mean((own - truth) ** 2) for k, own in estimates.items()}
            found.append(setting | {"question": question} | errors)
    return found


def ratios(names: list[str]) -> pd.DataFrame:
    """One row for each setting and question, from RMSEs that are pooled over the seeds."""
    settings = product(names, SKEWS, FILLED, SIGNALS)
    errors = pd.DataFrame([each for setting in settings for each in squared_errors(*setting)])
    rmse = (
        errors.groupby(["shape", "question", "skew", "filled", "signal"], sort=False).mean() ** 0.5
    )
    return pd.DataFrame(
        {
            "over_reml": rmse.auto / rmse.reml,
            "over_mean": rmse.auto / rmse["mean"],
            "paper_over_reml": rmse.paper / rmse.reml,
        }
    )


def main(names: list[str]) -> None:
    logging.getLogger("hanova_spark").setLevel(logging.ERROR)
    warnings.simplefilter("ignore", HanovaWarning)
    for (shape, question), own in ratios(names).groupby(["shape", "question"], sort=False):
        skew, filled, signal = own.over_reml.idxmax()[2:]
        record(
            f"lopsided-{shape}-{question}".replace(" ", "-"),
            median_over_reml=own.over_reml.median(),
            worst_over_reml=own.over_reml.max(),
            worst_at={"skew": float(skew), "filled": float(filled), "signal": float(signal)},
            median_over_mean=own.over_mean.median(),
            worst_over_mean=own.over_mean.max(),
            paper_worst_over_reml=own.paper_over_reml.max(),
        )


if __name__ == "__main__":
    main(sys.argv[1:] or list(SHAPES))
