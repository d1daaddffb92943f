"""The interval of a group of cells, against that of its rows and against the truth."""

from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from hanova_spark.core.expr import column
from hanova_spark.model.questions.populations import Population
from hanova_spark.model.questions.tabulation import tabulate
from tests.helpers import Runner, to_pandas
from tests.model.test_populations import ASKED, CENSUS, ROWS, averaging, standardised, table
from tests.peer_rows import AB, FAMILIES, RATES

NUMBERS = {
    "plain": {},
    "covariate": {"covariates": "z"},
    "offset": {"offset": "o"},
    "both": {"covariates": "z", "offset": "o"},
}
RESULTS = ["std_error", "lower", "upper"]


def with_level_numbers(rows):
    z = ROWS.groupby("a").z.first()
    return rows.assign(z=rows.a.astype(int).map(z).fillna(0.5), o=rows.b.astype(int) % 3 - 1.0)


@cache
def fitted_with(family, numbers):
    return Runner("memory").fit(with_level_numbers(ROWS), **FAMILIES[family], **NUMBERS[numbers])


def assert_predicted(model, found, rows):
    scored = Runner("memory").score(model, rows, interval=ASKED)
    assert_allclose(found[["estimate", *RESULTS]], scored[["prediction", *RESULTS]], rtol=1e-5)


@pytest.mark.parametrize(
    ("place", "family", "numbers"),
    [
        *(("local", family, numbers) for family in FAMILIES for numbers in ("plain", "both")),
        *(
            pytest.param("local", family, numbers, marks=pytest.mark.integration)
            for family in FAMILIES
            for numbers in ("covariate", "offset")
        ),
        ("spark", "binomial", "plain"),
    ],
    indirect=["place"],
)
def test_a_group_of_one_cell_has_that_cells_prediction(place, family, numbers):
    here = fitted_with(family, numbers)
    people = with_level_numbers(CENSUS)
    model = here.moved_to(place.table(people).frame)

    def cells(**more):
        return to_pandas(tabulate(model, AB, {}, interval=ASKED, **more))

    found = cells(complete=True)
    assert (len(found), (found.weight == 0).sum()) == (240, 240 - len(ROWS.groupby(AB)))
    assert_predicted(here, found, with_level_numbers(found[AB]))
    if place.spark is None:
        for found in cells(), cells(population=Population(place.table(people), "people")):
            assert_predicted(here, found, with_level_numbers(found[AB]))
        alike = Population(place.table(people.assign(z=0.3, o=-0.4)))
        for complete in ({"population": alike}, *([{"complete": True}] * (numbers == "plain"))):
            found = cells(adjusted=True, **complete)
            assert_predicted(here, found, found[AB].assign(z=0.3, o=-0.4))


@pytest.mark.parametrize("family", RATES)
def test_a_cell_of_large_variance_has_one_interval_whatever_its_precision(memory, family):
    """An overdispersed cell's precision no longer tells the derivative of its estimate."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(product(range(30), range(8)), columns=AB).sample(150, random_state=0)
    chance = expit(rng.normal(-1, 2, 30)[rows.a] + rng.normal(0, 2, 150))
    rows = rows.assign(n=6, **{family: rng.binomial(6, chance)})
    model = memory.fit(rows, **FAMILIES[family], tol=1e-4)
    cells = model.tables["cells"].assign(precision=column("precision") / 3)
    model = replace(model, tables={**model.tables, "cells": cells})
    found = to_pandas(tabulate(model, AB, {}, complete=True, interval=ASKED))
    assert_predicted(model, found, found[AB])


@pytest.mark.parametrize(
    ("place", "family"),
    [*(("local", family) for family in FAMILIES), ("spark", "poisson")],
    indirect=["place"],
)
def test_an_adjusted_estimate_is_the_mean_prediction_under_an_offset(place, family, caplog):
    model, rng = fitted_with(family, "both"), np.random.default_rng(2)
    rows = ROWS.assign(a=ROWS.a % 2 + 1, z=rng.normal(0, 3, 900), o=rng.normal(size=900))
    population = Population(place.table(rows), "n")
    expected = standardised(model, rows, rows.n)
    found = table(model, "b", adjusted=True, population=population)
    assert_allclose(found.estimate, expected, rtol=2e-3)
    if place.spark is None:  # with no room for bands, only counts stay exact
        found = table(model, "b", adjusted=True, population=population, max_rows=20)
        is_exact = np.allclose(found.estimate, expected, rtol=1e-9, atol=0)
        assert is_exact == (family != "binomial") == ("rates are rough" not in caplog.text)


def coverage_of_groups(family, seed):
    """Of the means over the observed cells, and over all cells. A fifth of the groups are new."""
    rng, memory = np.random.default_rng(seed), Runner("memory")
    cells = pd.DataFrame(product(range(500), range(10)), columns=AB)
    link = rng.normal(-2, 0.8, 500)[cells.a] + rng.normal(size=10)[cells.b]
    link += rng.normal(0, 0.5, 5000)
    n = rng.integers(1, 20, 5000) * (rng.random(5000) < 0.5) * (cells.a < 400)
    truth = expit(link) if family == "binomial" else np.exp(link)
    events = rng.binomial(n, truth) if family == "binomial" else rng.poisson(n * truth)
    cells = cells.assign(n=n, truth=truth, **{family: events})
    seen = cells[n > 0]
    model = memory.fit(seen, **FAMILIES[family], tol=1e-3)
    covered = []
    for rows, weights, people in (seen, seen.n, None), (cells, 1, Population(memory.table(cells))):
        found = table(model, "a", interval=ASKED, population=people)
        truth = averaging(rows, "a", weights) @ rows.truth
        covered.append(np.mean((found.lower < truth) & (truth < found.upper)))
    return covered


@pytest.mark.integration
@pytest.mark.parametrize("family", RATES)
def test_groups_of_many_cells_are_covered(family):
    covered = [coverage_of_groups(family, seed) for seed in range(4)]
    assert_allclose(np.mean(covered, axis=0), 0.9, atol=0.03)
