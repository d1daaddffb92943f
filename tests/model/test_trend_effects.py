"""Chains and random slopes as ``effects`` and the summary give them."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark import HanovaError
from hanova_spark.cli.commands.show import describe
from hanova_spark.model.questions.effects import list_effects
from hanova_spark.model.questions.intervals import Interval
from tests.helpers import DATA, Runner, predict_here, to_pandas
from tests.kriging import drawn_rows, kriging_of

ROWS = drawn_rows(0, ["a", "b", "a:b", "chain(b)", "a:chain(b)", "x:a", "x:a:b"], (6, 5), 200)
BOTH = {"ordered": "b", "slopes": "x:a,x:a:b", "covariates": "z", "tol": 1e-6}


@pytest.fixture(scope="module")
def model():
    return Runner("memory").fit(ROWS, **BOTH)


def effects(model, name=None, interval=None):
    return to_pandas(list_effects(model, name, interval))


# glmer maximises the likelihood, so its variances are a little lower than REML's. Its fitted values
# are also at the most likely effects, and not averaged over them.
@pytest.mark.parametrize(
    ("name", "family", "of_sds", "of_errors"),
    [
        ("sleepstudy", "gaussian", 1e-4, 1e-3),
        ("Exam", "gaussian", 1e-4, 1e-3),
        ("Contraception", "binomial", 0.1, 0.25),
    ],
)
def test_random_slopes_match_lme4(memory, name, family, of_sds, of_errors):
    rows = pd.read_csv(DATA / "lme4" / f"{name}.csv.gz")
    expected = pd.read_csv(DATA / "lme4" / "slopes.csv", index_col="table").loc[name]
    model = memory.fit(rows, slopes="x:a", family=family, tol=None)
    summary = model.summary.to_json()
    sds = {each["name"]: each["sd"] for each in summary["components"]}
    found = [sds["a"], summary["slope_sds"]["x:a"], summary["noise_variance"] ** 0.5]
    assert_allclose([*found, *summary["coefficients"]["x"].values()], expected, rtol=of_sds)

    slopes = effects(model, "x:a")
    lme4 = rows.groupby(rows.a.astype(str)).slope.first()[slopes.a].to_numpy()
    assert (abs(slopes.slope - lme4) < of_errors * slopes.slope_std_error).all()
    scored = memory.score(model, rows[["a", "x"]], interval=Interval(0.9))
    assert (abs(scored.prediction - rows.prediction) < of_errors * scored.std_error).all()


def test_a_slope_is_what_one_more_unit_adds(model):
    listed = effects(model, "x:a:b", Interval(0.9))
    at = listed[["a", "b"]].astype(int).assign(z=0.0)
    kriging, variances = kriging_of(model, ROWS)
    means, errors = kriging.predict(variances, pd.concat([at.assign(x=7.0), at.assign(x=8.0)]))
    step = np.hstack([-np.eye(len(at)), np.eye(len(at))])
    assert_allclose(listed.slope, step @ means, atol=1e-5)
    assert_allclose(listed.slope_std_error, np.diag(step @ errors @ step.T) ** 0.5, rtol=1e-4)
    assert (listed.slope_upper - listed.slope > 1.64 * listed.slope_std_error).all()


@pytest.mark.parametrize("name", ["x:a", "a:chain(b)", "chain(b)"])
def test_effects_and_their_errors_match_dense_algebra(model, name):
    kriging, variances = kriging_of(model, ROWS)
    listed = effects(model, name)
    at = listed.filter(["a", "b"]).astype(int).assign(x=np.average(ROWS.x, weights=ROWS.w) + 1)
    prior = variances[kriging.names.index(name)]
    covariance, X = prior * kriging.kernel(name, at, ROWS), kriging.design(ROWS)
    if name == "x:a":  # a level's rows have this effect for each unit above the mean
        assert_allclose(listed.slope - listed.effect, model.summary.coefficients["x"]["estimate"])
    inverse = np.linalg.inv(
        kriging.covariance(variances, ROWS, ROWS) + np.diag(variances[-1] / ROWS.w)
    )
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    errors = prior * kriging.kernel(name, at, at) - covariance @ P @ covariance.T
    assert_allclose(listed.effect, covariance @ P @ ROWS.y, atol=1e-5)
    assert_allclose(listed.std_error, errors.diagonal() ** 0.5, rtol=1e-4)


def test_a_rows_listed_effects_add_up_to_its_prediction(model):
    listed, rows = effects(model), ROWS.astype({"a": str, "b": str})
    distances = {x: ROWS[x] - np.average(ROWS[x], weights=ROWS.w) for x in "xz"}
    common = model.summary.coefficients
    total = model.summary.grand_mean + sum(common[x]["estimate"] * distances[x] for x in "xz")
    for name, term in listed.groupby("term"):
        on = [factor for factor in "ab" if term[factor].notna().all()]
        total += rows.merge(term, "left", on).effect * (distances["x"] if name[0] == "x" else 1)
        assert term.slope.notna().all() == (name[0] == "x")
    assert_allclose(total, predict_here(model, ROWS))
    assert list(listed[listed.term == "chain(b)"].b) == ["0", "1", "4", "9", "16"]


def test_effects_on_spark(model, spark):
    from hanova_spark.frames.spark.frame import spark_table

    there = model.moved_to(spark_table(spark.range(1)).frame)
    for name in ("x:a:b", "a:chain(b)"):
        pd.testing.assert_frame_equal(effects(model, name), effects(there, name))


@pytest.mark.parametrize("name", ["x:b", "chain(a)", "chain(a):b"])
def test_a_term_that_was_not_fitted(model, name):
    with pytest.raises(HanovaError, match="The model has no term"):
        effects(model, name)


def test_shares_are_those_of_the_variance_between_rows(model):
    kriging, variances = kriging_of(model, ROWS)
    levels = ROWS.drop_duplicates("b")
    K = kriging.kernel("chain(b)", levels, levels)
    between = variances.copy()  # the expected sample variance of the chain's effects
    between[kriging.names.index("chain(b)")] *= (K.trace() - K.sum() / len(K)) / (len(K) - 1)
    summary = json.loads(json.dumps(model.summary.to_json(), allow_nan=False))
    shares = [each["share"] for each in summary["components"]]
    assert_allclose(shares, between / between.sum())
    shown = {
        line.split()[0]: line.split()[-1] for line in describe(model.summary).split("\n") if line
    }
    assert [shown[name] for name in kriging.names] == [f"{share:.1%}" for share in shares]

    of_order = [variances[[kriging.names.index(x) for x in ("a", "b", "chain(b)")]].sum()]
    assert summary["lambdas"][0] == pytest.approx(variances[-1] / of_order[0])
    assert [level["margins"] for level in summary["levels"]] == [
        [6, 5],
        [ROWS.groupby(["a", "b"]).ngroups],
    ]
