"""How often REML's 90% intervals hold the true mean, in tables drawn from the mixed model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from hanova_spark.sklearn import HanovaRegressor

SDS = (1.0, 0.7, 0.5, 0.5, 0.3, 0.15, 0.3)  # a, b, c, a:b, a:c, b:c, the cell; noise has 1
NEW_LEVELS = 10  # of the first factor


def coverage(seeds: Iterable[int], levels: Sequence[int] = (100, 20, 10), **options) -> pd.Series:
    """The share of true means that were covered, for each kind of cell."""
    tables = pd.concat([_one_table(seed, levels, options) for seed in seeds])
    return tables.groupby("kind").covered.mean()


def _one_table(seed: int, levels: Sequence[int], options: dict) -> pd.DataFrame:
    rng, shape = np.random.default_rng(seed), (levels[0] + NEW_LEVELS, *levels[1:])
    codes = np.indices(shape).reshape(3, -1)
    terms = [term for order in (1, 2, 3) for term in combinations(range(3), order)]
    truth = sum(
        rng.normal(0, sd, [shape[factor] for factor in term])[tuple(codes[list(term)])]
        for term, sd in zip(terms, SDS, strict=True)
    )
    is_new = codes[0] >= levels[0]
    popularity = rng.lognormal(-1, 1, shape[0])[codes[0]] * rng.lognormal(0, 1.2, len(truth))
    counts = rng.poisson(popularity) * ~is_new
    cells, rows = pd.DataFrame(codes.T, columns=list("abc")), np.repeat(range(len(truth)), counts)

    model = HanovaRegressor(method="reml", seed=seed, **options)
    model.fit(cells.iloc[rows], truth[rows] + rng.normal(size=len(rows)))
    found = model.predict_interval(cells, 0.9)
    kinds = {
        "new level": is_new,
        "empty": counts == 0,
        "sparse": counts <= 2,
        "well filled": counts >= 10,
    }
    kind = pd.Series(np.select(list(kinds.values()), list(kinds), ""))
    covered = (found.lower <= truth) & (truth <= found.upper)
    return pd.DataFrame({"kind": kind, "covered": covered})[kind != ""]
