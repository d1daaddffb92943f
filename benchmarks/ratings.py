"""Simulated restaurant ratings, to measure how well units are recovered."""

from __future__ import annotations

import numpy as np
import pandas as pd

from hanova_spark.sklearn import HanovaRegressor


def zagat_like(seed: int, restaurants: int = 1776) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Ratings with the paper's spreads and its median of 42 and mean of 117 for each restaurant."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame({"restaurant": range(restaurants)})
    units["truth"] = 20 + rng.normal(0, 2.47, restaurants)
    for name, levels in {"zip": 33, "cuisine": 25, "price": 7}.items():
        popularity = 1 / np.arange(1, levels + 1)
        units[name] = rng.choice(levels, restaurants, p=popularity / popularity.sum())
        units["truth"] += rng.normal(0, 0.9, levels)[units[name]]
    units["count"] = np.ceil(rng.lognormal(np.log(42), 1.43, restaurants)).astype(int)
    ratings = units.loc[units.index.repeat(units["count"])]
    return units, ratings.assign(rating=ratings.truth + rng.normal(0, 7.51, len(ratings)))


def unit_recovery(seed: int) -> dict[str, float]:
    units, ratings = zagat_like(seed)
    columns = ["zip", "cuisine", "price", "restaurant"]
    model = HanovaRegressor(unit="restaurant").fit(ratings[columns], ratings.rating)
    estimates = {
        "shrunken": model.predict(units),
        "raw": ratings.groupby("restaurant").rating.mean(),
    }
    figures = {
        f"{kind}_sd": model.summary_[f"{kind}_variance"] ** 0.5 for kind in ("unit", "rating")
    }
    for name, estimate in estimates.items():
        squares = (estimate - units.truth) ** 2
        figures |= {
            name: squares.mean() ** 0.5,
            f"{name}_few": squares[units["count"] <= 5].mean() ** 0.5,
        }
    return figures
