"""Warnings of codes for missing values, and of a few huge amounts."""

import warnings

import numpy as np
import pandas as pd
import pytest

from tests.helpers import Runner

HERE = Runner("memory")
COUNT = 2_000
KINDS = "That sways", "Most of the total"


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
        model = runner.fit(rows, tol=1e-2, **options)
    found = [text for each in caught if any(x in (text := str(each.message)) for x in KINDS)]
    assert set(found) <= set(model.summary.notes)
    return " ".join(found)


def ages(rng):
    return rng.integers(18, 100, COUNT)


def amounts(rng):
    return rng.gamma(2, 100, COUNT)


def test_a_code_in_the_response_with_no_options(place):
    found = warned(place, table([-999, 9999, np.nan], y=lambda rng: rng.normal(12, 5, COUNT)))
    assert "'y' holds 9999 or -9999," in found and "about 1" in found


@pytest.mark.parametrize("code", [-999, 9999.9, 999_999_999])
def test_a_code_in_a_covariate(code):
    rows = table([code] * 3, x=lambda rng: rng.normal(40, 10, COUNT))
    assert f"'x' holds {abs(code)} or" in warned(HERE, rows, slopes="x:a")


def test_a_code_beside_real_nines():
    assert "'x' holds 999 or" in warned(HERE, table([999] * 3, x=ages), covariates="x")


@pytest.mark.parametrize(
    "make",
    [
        ages,
        lambda rng: rng.choice([99, 199, 999], COUNT, p=[0.8, 0.19, 0.01]),
        lambda rng: rng.choice([0, 49, 99], COUNT, p=[0.99, 0.008, 0.002]),
        lambda rng: rng.choice([0, 99], COUNT),
        lambda rng: np.append(rng.poisson(8, COUNT - 1), 99),
    ],
)
def test_real_nines_are_no_code(make):
    assert not warned(HERE, table(y=make))


@pytest.mark.parametrize("family", ["gamma", "tweedie"])
def test_a_few_huge_amounts(family):
    found = warned(HERE, table([1e8] * 3, y=amounts), family=family)
    assert "Most of the total of 'y' lies in about 3 rows" in found


def test_huge_amounts_may_have_huge_exposures_or_be_the_only_ones():
    rows = table([1e6] * 3, e=lambda _: np.ones(COUNT)).eval("y = y * e")
    assert not warned(HERE, rows, family="gamma", exposure="e")
    assert not warned(HERE, table(range(1, 9), y=lambda _: np.zeros(COUNT)), family="tweedie")
