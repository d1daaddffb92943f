"""Small tables of amounts, where the dispersion and the variances can chase each other."""

import numpy as np
import pandas as pd
import pytest

from hanova_spark.sklearn import HanovaRegressor

CYCLING = [160, 198, 203]  # with full steps, these never settle


def small_table(seed):
    rng = np.random.default_rng(seed)
    count = rng.choice([60, 200, 1_000])
    levels = dict(zip("abc", rng.choice([3, 6, 20], rng.integers(1, 4)), strict=False))
    X = pd.DataFrame({name: rng.integers(size, size=count) for name, size in levels.items()})
    effects = (rng.normal(0, rng.choice([0, 0.3, 0.7]), k)[X[name]] for name, k in levels.items())
    mean, family = np.exp(5 + sum(effects)), str(rng.choice(["gamma", "tweedie"]))
    if family == "gamma":
        y = mean * (
            rng.gamma(2, 0.5, count) if rng.random() < 0.5 else rng.lognormal(0, 1.2, count)
        )
    else:
        rate = rng.choice([0.1, 0.5, 2]) * (mean / 150) ** 0.5
        claims = rng.poisson(rate)
        y = rng.gamma(claims + 1e-12, mean / rate) * (claims > 0)
    return X, y, {"family": family, "ordered": ["a"] if rng.random() < 0.5 else None}


@pytest.mark.integration
@pytest.mark.filterwarnings("error::hanova_spark.ConvergenceWarning")
@pytest.mark.parametrize("seed", [*range(10), *CYCLING])
def test_they_converge_and_add_up(seed):
    X, y, options = small_table(seed)
    model = HanovaRegressor(draws=0, **options).fit(X, y)
    assert model.predict(X).sum() == pytest.approx(y.sum(), rel=0.03)
