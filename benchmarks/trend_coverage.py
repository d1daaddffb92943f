"""How often 90% intervals hold the true mean, in tables with chains or with random slopes."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterable
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import expit

from hanova_spark.core.ordering import REACH
from hanova_spark.sklearn import HanovaRegressor

STORES, NEW_STORES, ITEMS = 40, 10, 3
MONTHS, AHEAD = 24, 12  # the fit sees every other value, from 0 to 46
SERIES = 48  # months
FAMILIES = {"gaussian": 0.0, "binomial": -1.0, "poisson": -0.5}  # with their intercepts
MEANS = {"gaussian": lambda link: link, "binomial": expit, "poisson": np.exp}
SIZE = 4  # the trials or the exposure of a row


def with_chains(seed: int, family: str) -> pd.DataFrame:
    """Stores, items and months, with a chain on the month and on each store's months."""
    rng, last = np.random.default_rng(seed), 2 * (MONTHS - 1)
    months = np.arange(last + 2 * AHEAD + 1)
    shape = STORES + NEW_STORES, ITEMS, len(months)
    cells = pd.DataFrame(product(*map(range, shape)), columns=["store", "item", "month"])
    root = np.linalg.cholesky(np.exp(-abs(months[:, None] - months) / last / REACH))

    def drawn(deviation: float, *axes: int) -> np.ndarray:
        return rng.normal(0, deviation, [size if i in axes else 1 for i, size in enumerate(shape)])

    link = drawn(0.5, 0) + drawn(0.3, 1) + drawn(0.1, 2) + drawn(0.2, 0, 1) + drawn(0.15, 0, 2)
    link = link + drawn(0.15, 0, 1, 2) + (drawn(0.4, 2) + drawn(0.4, 0, 2)) @ root.T
    cells["link"] = FAMILIES[family] + link.ravel()
    is_new, month = cells.store >= STORES, cells.month
    is_fitted = ~is_new & (month <= last) & (month % 2 == 0)
    counts = rng.poisson(rng.lognormal(-0.5, 1, len(cells))) * is_fitted
    model = _fitted(rng, cells.loc[cells.index.repeat(counts)], family, ordered="month")
    kinds = {
        "new store": is_new & (month <= last),
        "observed cell": counts > 0,
        "empty cell": is_fitted,
        "between": ~is_new & (month < last),
        "one step beyond": ~is_new & (month == last + 2),
        "twelve steps beyond": ~is_new & (month == months[-1]),
    }
    cells["kind"] = np.select(list(kinds.values()), list(kinds), "")
    ahead = cells[~is_new & (month > last) & (month % 2 == 0)]
    return pd.concat(
        [
            _of_rows(model, cells[cells.kind != ""], family),
            _of_stores(model, ahead, family, "a store's next twelve steps"),
            _of_stores(model, cells[is_new & (month <= last)], family, "a new store's mean"),
        ]
    )


def one_series(seed: int, family: str) -> pd.DataFrame:
    """Months alone, so that a single chain must tell its own variance."""
    rng, months = np.random.default_rng(seed), np.arange(SERIES + AHEAD)
    root = np.linalg.cholesky(np.exp(-abs(months[:, None] - months) / (SERIES - 1) / REACH))
    link = root @ rng.normal(0, 0.6, len(months)) + rng.normal(0, 0.1, len(months))
    cells = pd.DataFrame({"month": months, "link": FAMILIES[family] + link})
    model = _fitted(rng, cells.loc[months[:SERIES].repeat(30)], family, ordered="month")
    kinds = {
        "observed cell": months < SERIES,
        "one step beyond": months == SERIES,
        "twelve steps beyond": months == months[-1],
    }
    cells["kind"] = np.select(list(kinds.values()), list(kinds), "")
    return _of_rows(model, cells[cells.kind != ""], family)


def with_slopes(seed: int, family: str) -> pd.DataFrame:
    """Stores and items, with a price whose slope differs by store."""
    rng, stores = np.random.default_rng(seed), STORES + NEW_STORES
    of_store, of_item = rng.normal(0, 0.5, stores), rng.normal(0, 0.3, 4 * ITEMS)
    of_cell, slope = rng.normal(0, 0.2, (stores, 4 * ITEMS)), rng.normal(0.2, 0.3, stores)

    def rows_at(store: np.ndarray, x: np.ndarray) -> pd.DataFrame:
        item = rng.integers(4 * ITEMS, size=len(store))
        link = FAMILIES[family] + of_store[store] + of_item[item] + of_cell[store, item]
        columns = {"store": store, "item": item, "price": 10 + 2 * x}
        return pd.DataFrame(columns | {"link": link + slope[store] * x})

    store = np.repeat(range(STORES), np.ceil(rng.lognormal(3, 0.8, STORES)).astype(int))
    rows = rows_at(store, rng.normal(size=len(store)))
    model = _fitted(rng, rows, family, slopes=["price:store"])
    store = np.repeat(range(stores), 20)
    is_far = np.arange(len(store)) % 2 == 0
    x = np.where(is_far, rng.choice([-2.5, 2.5], len(store)), rng.normal(size=len(store)))
    rows = rows_at(store, x)
    age = pd.Series(np.where(store < STORES, "seen store", "new store"))
    rows["kind"] = age + np.where(is_far, ", far price", "")
    dear = rows[x == 2.5]
    return pd.concat(
        [_of_rows(model, rows, family), _of_stores(model, dear, family, "a store's far prices")]
    )


def coverage(table: Callable[[int, str], pd.DataFrame], seeds: Iterable[int], family: str) -> dict:
    """For each kind of row or group. The standard error is that between the tables."""
    found = pd.concat([table(seed, family).assign(seed=seed) for seed in seeds])
    found["covered"] = found.truth.between(found.lower, found.upper)
    figures = {}
    for kind, own in found.groupby("kind", sort=False):
        by_table = own.groupby("seed").covered.mean()
        figures[kind] = {"coverage": float(by_table.mean()), "std_error": float(by_table.sem())}
        if family != "gaussian":
            figures[kind]["sum_over_truth"] = float(own.estimate.sum() / own.truth.sum())
    return figures


def _fitted(
    rng: np.random.Generator, rows: pd.DataFrame, family: str, **options
) -> HanovaRegressor:
    mean = MEANS[family](rows.link.to_numpy())
    if family == "gaussian":
        y, weights = rng.normal(mean), None
    else:
        counts = rng.binomial(SIZE, mean) if family == "binomial" else rng.poisson(SIZE * mean)
        y, weights = counts / SIZE, np.full(len(rows), SIZE)
    model = HanovaRegressor(method="reml", family=family, seed=int(rng.integers(1e6)), **options)
    return model.fit(rows.drop(columns="link"), y, sample_weight=weights)


def _of_rows(model: HanovaRegressor, rows: pd.DataFrame, family: str) -> pd.DataFrame:
    found = model.predict_interval(rows.drop(columns=["link", "kind"]), 0.9)
    found = found.rename(columns={"prediction": "estimate"})
    return found.assign(truth=MEANS[family](rows.link.to_numpy()), kind=rows.kind.to_numpy())


def _of_stores(model: HanovaRegressor, rows: pd.DataFrame, family: str, kind: str) -> pd.DataFrame:
    found = model.table("store", population=rows, interval=0.9)
    truth = MEANS[family](rows.link).groupby(rows.store).mean()
    return found.assign(truth=truth[found.store.astype(int)].to_numpy(), kind=kind)


def main() -> None:
    from benchmarks.harness import QUICK, record

    logging.getLogger("hanova_spark").setLevel(logging.ERROR)
    for (table, count), family in product(TABLES.items(), FAMILIES):
        figures = coverage(table, range(3 if QUICK else count), family)
        record(f"coverage-{table.__name__}-{family}", **figures)


TABLES = {one_series: 300, with_chains: 120, with_slopes: 60}

if __name__ == "__main__":
    main()
