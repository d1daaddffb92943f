"""Simulated tables of rates and counts: whether estimates add up, and whether intervals cover."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from hanova_spark.sklearn import HanovaRegressor

LEVELS = {"a": 60, "b": 12, "c": 6}
NEW_LEVELS = 40  # of a
DEVIATIONS = {"a": 0.7, "b": 0.4, "c": 0.3, "ab": 0.4, "ac": 0.3, "bc": 0.2, "abc": 0.3}
SETTINGS = {  # the family, the intercept, and the median trials or exposure of a cell
    "binomial-common": ("binomial", -0.5, 8),
    "binomial-rare": ("binomial", -5.5, 60),
    "poisson-common": ("poisson", 0.0, 4),
    "poisson-rare": ("poisson", -4.0, 10),
}


def true_links(rng: np.random.Generator, intercept: float) -> tuple[pd.DataFrame, np.ndarray]:
    sizes = LEVELS | {"a": LEVELS["a"] + NEW_LEVELS}
    cells = pd.DataFrame(product(*map(range, sizes.values())), columns=list(sizes))
    link = intercept
    for term, deviation in DEVIATIONS.items():
        link += rng.normal(0, deviation, [sizes[f] for f in term])[tuple(cells[f] for f in term)]
    return cells, link


def simulated(seed: int, family: str, intercept: float, size: float) -> pd.DataFrame:
    """Every cell with its true rate. Four in ten have data, but none of the new levels'."""
    rng = np.random.default_rng(seed)
    cells, link = true_links(rng, intercept)
    is_new = cells.a >= LEVELS["a"]
    n = np.ceil(size * rng.lognormal(0, 1.2, len(cells))) * (rng.random(len(cells)) < 0.4) * ~is_new
    truth = expit(link) if family == "binomial" else np.exp(link)
    k = rng.binomial(n.astype(int), truth) if family == "binomial" else rng.poisson(n * truth)
    kind = np.select([is_new, n == 0, n <= size], ["new", "empty", "sparse"], "filled")
    return cells.assign(n=n, k=k, truth=truth, kind=kind)


def coverage(seeds: Iterable[int], family: str, intercept: float, size: float) -> dict:
    """For each kind of cell: the sum of estimates over the truth's, and the coverage at 90%."""
    scored = []
    for seed in seeds:
        cells = simulated(seed, family, intercept, size)
        seen = cells[cells.n > 0]
        model = HanovaRegressor(family=family, seed=seed)
        model.fit(seen[[*LEVELS]], seen.k / seen.n, sample_weight=seen.n)
        scored.append(cells.join(model.predict_interval(cells[[*LEVELS]], 0.9)))
    return {
        kind: {
            "sum_over_truth": float(own.prediction.sum() / own.truth.sum()),
            "coverage": float(own.truth.between(own.lower, own.upper).mean()),
        }
        for kind, own in pd.concat(scored).groupby("kind")
    }


def variance_from_five_rows(seed: int, levels: int = 4_000, intercept: float = 0.0) -> float:
    """The true variance is 1."""
    rng = np.random.default_rng(seed)
    level = np.repeat(np.arange(levels), 5)
    y = rng.random(len(level)) < expit(intercept + rng.normal(size=levels)[level])
    model = HanovaRegressor(family="binomial", draws=0).fit(level[:, None], y)
    return model.summary_["components"][0]["variance"]


def survey(seed: int) -> pd.DataFrame:
    """Areas' true, raw and post-stratified shares. The old and the educated answer more often."""
    rng = np.random.default_rng(seed)
    census = pd.DataFrame(product(range(50), range(5), range(4)), columns=["area", "age", "school"])
    area, age, school = (census[name].to_numpy() for name in census)
    census["people"] = np.round(1e3 * rng.lognormal(0, 0.6, len(census)))
    census["income"] = rng.normal(size=50)[area]
    link = (
        0.3 * census.income + rng.normal(0, 0.3, 50)[area] + 0.4 * (age - 2) + 0.5 * (school - 1.5)
    )
    link += rng.normal(0, 0.15, (50, 5))[area, age] + rng.normal(0, 0.15, len(census))
    census["truth"] = expit(link)
    reach = census.people * np.exp(0.4 * age + 0.5 * school) * rng.lognormal(0, 1, 50)[area]
    rows = census.sample(2_500, replace=True, weights=reach.to_numpy(), random_state=seed)
    y = rng.random(len(rows)) < rows.truth.to_numpy()
    model = HanovaRegressor(family="binomial", covariates=["income"], seed=seed)
    model.fit(rows[["area", "age", "school", "income"]], y)
    found = model.table("area", population=census, population_weight="people", interval=0.9)
    truth = (census.truth * census.people).groupby(area).sum() / census.people.groupby(area).sum()
    return found.assign(truth=truth[found.area.astype(int)].to_numpy())


def survey_figures(seeds: Iterable[int]) -> dict:
    areas = pd.concat(map(survey, seeds))
    errors = {name: areas[name] - areas.truth for name in ("estimate", "raw_mean")}
    figures = {f"rmse_{name}": float(np.sqrt((own**2).mean())) for name, own in errors.items()}
    return figures | {"coverage": float(areas.truth.between(areas.lower, areas.upper).mean())}
