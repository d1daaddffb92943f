"""Simulated tables of amounts: whether estimates add up, and whether intervals cover."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from benchmarks.rate_coverage import LEVELS, true_links
from hanova_spark.sklearn import HanovaRegressor

FACTORS = [*LEVELS]
TYPICAL = 1_000.0


@dataclass(frozen=True)
class Setting:
    power: float
    dispersion: float  # for an amount that is given as a multiple of the typical one
    rows: float  # the median number in a cell that has data

    def amounts(
        self, rng: np.random.Generator, truth: pd.Series, exposure: pd.Series
    ) -> np.ndarray:
        """Totals over these exposures: a gamma, or a Poisson number of gamma claims."""
        p, phi, mean = self.power, self.dispersion, truth / TYPICAL
        shape = exposure / phi
        if p < 2:
            shape = rng.poisson(shape * mean ** (2 - p) / (2 - p)) * (2 - p) / (p - 1)
        return TYPICAL * rng.gamma(shape, phi * (p - 1) * mean ** (p - 1))

    def model(self, **options) -> HanovaRegressor:
        family = {"family": "tweedie", "tweedie_power": self.power}
        return HanovaRegressor(**({"family": "gamma"} if self.power == 2 else family), **options)


SETTINGS = {
    "gamma-filled": Setting(2.0, 0.5, 8),
    "gamma-sparse": Setting(2.0, 1.5, 1),
    "tweedie-common": Setting(1.5, 2.0, 8),
    "tweedie-rare": Setting(1.5, 20.0, 20),
}


def simulated(seed: int, setting: Setting) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Every cell with its true mean and one new row, and rows in four of ten old cells."""
    rng = np.random.default_rng(seed)
    cells, link = true_links(rng, np.log(TYPICAL))
    is_new = cells.a >= LEVELS["a"]
    count = np.ceil(setting.rows * rng.lognormal(0, 0.8, len(cells)))
    count *= (rng.random(len(cells)) < 0.4) * ~is_new
    cells = cells.assign(
        truth=np.exp(link), kind=np.select([is_new, count == 0], ["new", "empty"], "seen")
    )

    def observed(rows: pd.DataFrame) -> pd.DataFrame:
        size = len(rows)
        exposure = 1 + rng.poisson(0.5, size) if setting.power == 2 else rng.uniform(0.01, 2, size)
        return rows.assign(e=exposure, y=setting.amounts(rng, rows.truth, exposure))

    return observed(cells), observed(cells.loc[cells.index.repeat(count)])


def coverage(seeds: Iterable[int], setting: Setting) -> dict:
    """Of 90% intervals. No interval can cover a new amount less often than that amount is 0."""
    scored, groups, dispersions = [], [], []
    for seed in seeds:
        cells, rows = simulated(seed, setting)
        model = setting.model(exposure="e", seed=seed).fit(rows[[*FACTORS, "e"]], rows.y)
        dispersions.append(model.summary_["dispersion"] / TYPICAL ** (2 - setting.power))
        new = model.predict_interval(cells[[*FACTORS, "e"]], 0.9, interval_for="observation")
        cells = cells.assign(is_held=cells.y.between(new.lower, new.upper), can_vary=new.upper > 0)
        scored.append(cells.join(model.predict_interval(cells[FACTORS], 0.9)))
        truth = (rows.truth * rows.e).groupby(rows.a).sum() / rows.e.groupby(rows.a).sum()
        table = model.table("a", interval=0.9)
        groups += [*truth[table.a.astype(int)].between(table.lower.values, table.upper.values)]
    cells = pd.concat(scored)
    found = {
        kind: {
            "sum_over_truth": float(own.prediction.sum() / own.truth.sum()),
            "coverage": float(own.truth.between(own.lower, own.upper).mean()),
        }
        for kind, own in cells.groupby("kind")
    }
    return found | {
        "groups": float(np.mean(groups)),
        "observations": float(cells.is_held.mean()),
        "observations_with_upper_above_0": float(cells.is_held[cells.can_vary].mean()),
        "dispersion_over_truth": float(np.mean(dispersions) / setting.dispersion),
    }
