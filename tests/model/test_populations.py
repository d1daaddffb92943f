"""Post-stratified and adjusted tables, and the list of effects."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

from benchmarks import rate_coverage
from hanova_spark import HanovaError
from hanova_spark.model.questions import populations
from hanova_spark.model.questions.effects import list_effects
from hanova_spark.model.questions.intervals import Interval
from hanova_spark.model.questions.populations import Population
from hanova_spark.model.questions.tabulation import tabulate
from tests.dense_mixed import TERMS, DenseMixed
from tests.helpers import ABC, Runner, example_rows, predict_here, to_pandas
from tests.peer_rows import AB, FAMILIES, RATES, fitted, peer_rows

ROWS, ASKED = peer_rows(), Interval(0.9)
_rng = np.random.default_rng(0)
# Each cell comes twice. Some are empty, and the levels 31, 32 and 9 are new.
CENSUS = pd.DataFrame([*product([1, 2, 29, 30, 31, 32], [1, 2, 3, 9])] * 2, columns=AB).assign(
    z=lambda rows: rows.a / 20,
    x=_rng.normal(1, 1, 48),
    people=_rng.integers(1, 100, 48),
    region=lambda rows: rows.a % 2,
)


def table(model, by, **more):
    within = more.pop("within", {})
    found = to_pandas(tabulate(model, [by], within, **more))
    return found.assign(**{by: found[by].astype(int)}).sort_values(by, ignore_index=True)


def averaging(rows, by, weights):
    """The matrix that takes each group's weighted mean."""
    matrix = pd.get_dummies(rows[by]).to_numpy().T * np.asarray(weights, float)
    return matrix / matrix.sum(axis=1, keepdims=True)


def dense_model(covariates):
    model = fitted("gaussian", covariates)
    everything = pd.DataFrame(product(range(1, 33), range(1, 10)), columns=AB)
    return model, DenseMixed(model.summary, ROWS, everything)


@pytest.mark.parametrize(
    ("place", "by", "covariates"),
    [
        ("local", "a", ""),
        ("local", "region", "zx"),
        ("spark", "b", "zx"),
        ("local", "b", ""),
    ],
    indirect=["place"],
)
def test_a_population_means_and_errors_are_those_of_dense_algebra(place, by, covariates):
    model, dense = dense_model(covariates)
    found = table(model, by, population=Population(place.table(CENSUS), "people"), interval=ASKED)
    expected = dense.answer(averaging(CENSUS, by, CENSUS.people) @ dense.design(CENSUS))
    assert_allclose([found.estimate, found.std_error], expected, rtol=1e-7)
    assert_allclose(found.population, CENSUS.groupby(by).people.sum())


def test_the_plain_table_carries_the_slopes_errors():
    model, dense = dense_model("zx")
    found = table(model, "b", interval=ASKED)
    expected = dense.answer(averaging(ROWS, "b", 1) @ dense.design(ROWS))
    assert_allclose([found.estimate, found.std_error], expected, rtol=1e-7)


@pytest.mark.parametrize("rows_at_a_time", [50, 10**6])
def test_adjusted_levels_share_one_mix(monkeypatch, rows_at_a_time):
    monkeypatch.setattr(populations, "ROWS_AT_A_TIME", rows_at_a_time)
    model, dense = dense_model("zx")
    found = table(model, "b", adjusted=True, interval=ASKED)
    moved = np.array([dense.design(ROWS.assign(b=b)).mean(axis=0) for b in range(1, 9)])
    assert_allclose([found.estimate, found.std_error], dense.answer(moved), rtol=1e-7)
    assert_allclose(found.raw_mean, ROWS.groupby("b").gaussian.mean())


@pytest.mark.parametrize("family", ["binomial", "paper"])
def test_every_method_and_family_averages_its_own_predictions(place, family):
    model = fitted("gaussian", method="hanova") if family == "paper" else fitted(family)
    chosen = CENSUS[CENSUS.b == 9]
    found = table(model, "a", within={"b": 9}, population=Population(place.table(CENSUS)))
    assert_allclose(found.estimate, averaging(chosen, "a", 1) @ predict_here(model, chosen))
    weights = 1 if family == "paper" else ROWS.n
    moved = [
        np.average(predict_here(model, ROWS.assign(b=b)), weights=weights + 0 * ROWS.n)
        for b in range(1, 9)
    ]
    assert_allclose(
        table(model.moved_to(place.table(CENSUS).frame), "b", adjusted=True).estimate, moved
    )


def standardised(model, rows, weights):
    """Each level of b, given to all the rows in turn."""
    moved = [predict_here(model, rows.assign(b=b)) for b in sorted(set(rows.b))]
    return np.average(moved, axis=1, weights=weights)


SKEWED = ROWS.assign(x=np.exp(2 * ROWS.x))


@cache
def fitted_to_skewed(family):
    rng = np.random.default_rng(1)
    link = ROWS.a % 3 / 3 + ROWS.b / 8 - SKEWED.x + rng.normal(0, 0.6, (31, 9))[ROWS.a, ROWS.b]
    events = rng.binomial(ROWS.n, expit(link)), rng.poisson(ROWS.n * np.exp(link))
    rows = SKEWED.assign(binomial=events[0], poisson=events[1])
    return Runner("memory").fit(rows, **FAMILIES[family], covariates="z,x")


@pytest.mark.parametrize(
    ("place", "family"),
    [
        *(("local", family) for family in RATES),
        ("spark", "binomial"),
    ],
    indirect=["place"],
)
def test_adjusted_rates_average_over_a_skewed_covariate(place, family):
    here, rows = fitted_to_skewed(family), place.table(SKEWED)
    model, expected = here.moved_to(rows.frame), standardised(here, SKEWED, ROWS.n)
    given_rows = table(model, "b", adjusted=True, population=Population(rows, "n"))
    assert_allclose(given_rows.estimate, expected, rtol=2e-3)
    # A model has only its cells, whose rows then all move as one. That is exact for counts.
    tolerance = 2e-3 if family == "poisson" else 0.15
    assert_allclose(table(model, "b", adjusted=True).estimate, expected, rtol=tolerance)
    for_itself = table(model, "b", adjusted=True, within={"b": 2}).estimate
    own = SKEWED[SKEWED.b == 2]
    assert_allclose(for_itself, standardised(here, own, own.n), rtol=2e-3)


@pytest.mark.parametrize("family", RATES)
def test_a_table_of_rates_has_the_errors_of_its_own_rows(memory, family):
    """Cells keep the mean of a covariate through which its slope's error acts."""
    model = fitted_to_skewed(family)
    of_rows = table(model, "b", interval=ASKED, population=Population(memory.table(SKEWED), "n"))
    found = table(model, "b", interval=ASKED)
    compared = ["estimate", "std_error", "lower", "upper"]
    assert_allclose(found[compared], of_rows[compared], rtol=5e-3)


def test_a_cell_whose_rows_are_all_certain_stays_in_the_mix(place):
    rows = pd.concat([ROWS, ROWS[:2].assign(a=77, x=[1e3, 1e4], binomial=ROWS.n[:2])])
    model = Runner("memory").fit(rows, **FAMILIES["binomial"], covariates="x")
    own = rows[rows.b == rows.b.iloc[-1]]
    moved = model.moved_to(place.table(CENSUS).frame)
    found = table(moved, "b", adjusted=True, within={"b": own.b.iloc[0]})
    assert_allclose(found.estimate, standardised(model, own, own.n), rtol=2e-3)


def test_an_empty_cell_has_its_levels_covariate_and_the_mean_of_any_other(place):
    model = fitted("gaussian", "zx")
    found = to_pandas(tabulate(model.moved_to(place.table(CENSUS).frame), AB, {}, complete=True))
    empty = found[found.weight == 0]
    z = ROWS.groupby("a").z.first()[empty.a.astype(int)].to_numpy()
    assert len(empty) > 5
    assert_allclose(empty.estimate, predict_here(model, empty[AB].assign(z=z, x=ROWS.x.mean())))


def test_a_mix_that_is_too_large_is_sampled_with_a_warning(memory, caplog):
    rows = pd.DataFrame({"a": np.arange(4000) // 4, "b": np.arange(4000) % 3})
    model = memory.fit(rows.assign(y=rows.b + np.sin(rows.a) + np.cos(rows.index)), lambdas=[1])
    sampled, whole = (table(model, "b", adjusted=True, max_rows=most) for most in (1500, 3000))
    assert caplog.text.count("the same sample of about 500") == 1
    assert_allclose(np.diff(sampled.estimate), np.diff(whole.estimate), atol=0.03)
    with pytest.raises(HanovaError, match="exceed --max-rows"):
        table(model, "b", adjusted=True, max_rows=30)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (CENSUS.drop(columns="b"), "population has no column 'b'"),
        (CENSUS.assign(people=-CENSUS.index), "'people' has 47 bad values, such as -1"),
        (CENSUS.assign(people=np.nan), "'people' has 48 bad values"),
        (CENSUS.assign(people=0), "no rows with a weight above 0"),
        (CENSUS.assign(people=1e-200), "weights add up to 4.8e-199"),
        (CENSUS.assign(x="old"), "'x' has 48 bad values, such as 'old'"),
    ],
)
def test_a_bad_population_is_explained(memory, rows, message):
    with pytest.raises(HanovaError, match=message):
        table(fitted("gaussian", "zx"), "a", population=Population(memory.table(rows), "people"))


@pytest.fixture(scope="module")
def surveys():
    return [rate_coverage.survey(seed) for seed in range(40)]


@pytest.mark.integration
def test_post_stratification_repairs_a_biased_survey(surveys):
    areas = pd.concat(surveys)
    errors = np.linalg.norm([areas.estimate - areas.truth, areas.raw_mean - areas.truth], axis=1)
    assert errors[0] < errors[1] / 2


@pytest.mark.integration
@pytest.mark.xfail(
    raises=AssertionError,
    strict=True,
    reason="90% intervals cover 87.7%: they do not allow for the error of their own width, and "
    "cover 77% in the fifth of the surveys that find under half of the areas' variance",
)
def test_post_stratified_intervals_cover(surveys):
    """By more than the error of the simulation, so that no seed passes by luck."""
    covered = [areas.truth.between(areas.lower, areas.upper).mean() for areas in surveys]
    assert 0.87 + 2 * stats.sem(covered) < np.mean(covered) < 0.93


def test_effects_and_their_errors_are_those_of_dense_algebra(place):
    model, dense = dense_model("zx")
    found = to_pandas(list_effects(model.moved_to(place.table(CENSUS).frame), None, ASKED))
    assert list(found) == ["term", "a", "b", "effect", "weight", "std_error", "lower", "upper"]
    assert found.term.value_counts().to_dict() == {
        name: len(ROWS.groupby(term)) for name, term in TERMS.items()
    }
    margins = [
        (row.term, tuple(int(row[f]) for f in TERMS[row.term])) for _, row in found.iterrows()
    ]
    chosen = np.eye(len(dense.solution))[[3 + dense.margins.index(each) for each in margins]]
    assert_allclose([found.effect, found.std_error], dense.answer(chosen), rtol=1e-6)
    assert_allclose(found.weight, dense.design(ROWS).sum(axis=0) @ chosen.T)


def test_effects_of_the_default_method_add_up_to_its_predictions(memory):
    rows = example_rows()
    model = memory.fit(rows, lambdas=[1, 5], cell_lambda=20)
    total = model.summary.grand_mean
    for term in ["a", "b", "c", "b:a", "a:c", "b:c", "a:b:c"]:
        found = to_pandas(list_effects(model, term))
        assert list(found) == [*sorted(term.split(":")), "effect", "weight"]
        total += rows[ABC].merge(found, how="left").effect
    assert_allclose(total, predict_here(model, rows))
    with pytest.raises(HanovaError, match="--method reml"):
        list_effects(model, "a", ASKED)
    with pytest.raises(HanovaError, match="no term 'a:b'"):
        list_effects(memory.fit(rows, max_order=1), "a:b")
