"""Warnings of a few extreme values, in a covariate or among amounts."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.helpers import Runner

HERE = Runner("memory")
COUNT = 2_000


def table(first=(), **columns):
    """``first`` replaces the first values of each column that is given."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.integers(20, size=COUNT), "y": rng.gamma(2, 10, COUNT)})
    for name, make in columns.items():
        rows[name] = np.concatenate([first, make(rng)[len(first) :]])
    return rows


def warned(runner, rows, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = runner.fit(rows, tol=1e-2, draws=0, **options)
    found = [text for each in caught if (text := str(each.message)).startswith("Most of the")]
    assert len(found) == sum(note.startswith("Most of the") for note in model.summary.notes)
    return " ".join(found)


def ages(rng):
    return rng.normal(40, 10, COUNT)


@pytest.mark.parametrize("code", [-9_999, 999_999_999])
def test_a_code_in_a_covariate(code):
    found = warned(HERE, table([code] * 3, x=ages), slopes="x:a")
    assert "'x' lies in about 3 rows" in found


@pytest.mark.parametrize("code", [-9_999, 999_999_999])
@pytest.mark.parametrize("family", ["binomial", "poisson", "tweedie"])
def test_a_code_that_flattens_the_slope_of_a_rate(family, code):
    rows = table(x=ages)
    chance = 1 / (1 + np.exp(np.sign(code) * (40 - rows.x) / 10))
    rows["y"] = np.random.default_rng(1).binomial(1, chance) * (
        rows.y if family == "tweedie" else 1
    )
    rows.loc[:2, ["x", "y"]] = code, 0  # the true slope would give these rows an event
    assert "'x' lies in about 3 rows" in warned(HERE, rows, family=family, covariates="x")


@pytest.mark.parametrize("events", [0, 1])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_far_rows_bias_a_steep_slope_only_if_they_defy_it(family, events):
    """The other rows are so many that the slope rules out an event in the far ones."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"a": rng.integers(3, size=20_000), "x": rng.integers(20, 60, 20_000)})
    rows["y"] = rng.binomial(1, 1 / (1 + np.exp((40 - rows.x) / 10)))
    rows.loc[:2, ["x", "y"]] = -3_000, events
    assert bool(warned(HERE, rows, family=family, covariates="x")) == bool(events)


@pytest.mark.parametrize(
    "make",
    [ages, lambda rng: rng.exponential(size=COUNT), lambda _: 1.0 * (np.arange(COUNT) < 3)],
    ids=["normal", "skewed", "a rare dummy"],
)
def test_ordinary_covariates(make):
    assert not warned(HERE, table(x=make), covariates="x")


def test_a_few_huge_amounts(place):
    found = warned(place, table([1e8] * 3, y=ages).query("y > 0"), family="gamma")
    assert "Most of the total of 'y' lies in about 3 rows" in found


def test_huge_amounts_may_have_huge_exposures_or_be_the_only_ones():
    rows = table([1e6] * 3, e=lambda _: np.ones(COUNT)).eval("y = y * e")
    assert not warned(HERE, rows, family="gamma", exposure="e")
    assert not warned(HERE, table(range(1, 9), y=lambda _: np.zeros(COUNT)), family="tweedie")
