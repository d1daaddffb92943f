import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

from hanova_spark import ConvergenceWarning
from hanova_spark.core.options import OPTIONS
from hanova_spark.sklearn import HanovaRegressor
from tests.core.test_units import by_the_paper, ratings
from tests.helpers import ABC, example_answers, example_rows, to_spark

FIXED = {"lambdas": [1, 5], "cell_lambda": 20, "tol": 1e-10}
CANNOT_APPLY = {
    "check_sample_weight_equivalence_on_dense_data": "a weight is a precision: a row of weight 2 "
    "adds no degree of freedom to the noise variance, and two equal rows do",
}


@pytest.mark.filterwarnings("ignore::hanova_spark.HanovaWarning")
@parametrize_with_checks([HanovaRegressor()], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_every_option_of_a_fit_is_an_argument():
    given_otherwise = {"factors", "response", "weight", "engine", "half_life"}
    assert set(HanovaRegressor().get_params()) == set(OPTIONS) - given_otherwise


@pytest.mark.parametrize("form", [pd.DataFrame, np.array, lambda rows: rows.to_numpy().tolist()])
def test_example(form):
    rows, answers = example_rows(), example_answers()
    model = HanovaRegressor(tol=1e-10).fit(form(rows[ABC]), rows.y)
    assert_allclose(model.predict(form(answers[ABC])), answers.auto, atol=1e-6)


def test_rows_match_by_position_whatever_the_index():
    rows, answers = example_rows(), example_answers()
    X, y = rows[ABC].set_axis([7] * 600), rows.y.set_axis(range(600, 0, -1)).rename("a")
    weights = pd.Series(1.0, index=range(5, 605))
    model = HanovaRegressor(**FIXED).fit(X, y, sample_weight=weights)
    assert_allclose(model.predict(answers[ABC].set_axis([0] * 243)), answers.fixed, atol=1e-6)


def test_levels_typed_differently_at_predict_time():
    X = pd.DataFrame({"zip": ["3", "02134", "2134", None] * 2})
    model = HanovaRegressor(lambdas=[0]).fit(X, [1, 2, 3, 4] * 2)
    assert_allclose(model.predict(pd.DataFrame({"zip": [3.0, 2134.0, np.nan]})), [1, 3, 4])
    assert_allclose(model.predict(X.astype("category")), [1, 2, 3, 4] * 2)


def test_inside_a_pipeline_and_a_grid_search():
    rows = example_rows()
    grid = {"hanovaregressor__lambdas": [[np.inf], [1, 5], [1e4, 1e4, 1e4]]}
    pipeline = make_pipeline(FunctionTransformer(), HanovaRegressor(cell_lambda=20))
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(rows[ABC], rows.y)
    assert search.best_params_ == {"hanovaregressor__lambdas": [1, 5]}


def test_units_and_questions():
    rows = ratings()
    units, _, _ = by_the_paper(rows)
    model = HanovaRegressor(lambdas=[1], cell_lambda=2, unit="id", tol=1e-10)
    model.fit(rows[["a", "id", "b"]], rows.y)
    assert_allclose(model.predict(units), units.estimate)
    assert_allclose(model.explain(units).unit_effect, units.estimate - units.cell, atol=1e-9)
    assert model.evaluate(units[["a", "b", "id"]], units.estimate + 2)["mae"] == pytest.approx(2)
    assert model.table("a").a.tolist() == ["a2", "a1", "a0"]


def test_saved_models_go_to_spark_and_back(spark, tmp_path):
    from hanova_spark import Hanova, HanovaModel
    from tests.ml.test_stages import assert_predicts_the_example

    rows, answers = example_rows(), example_answers()
    HanovaRegressor(**FIXED).fit(rows[ABC], rows.y).save(tmp_path / "from-pandas")
    assert_predicts_the_example(spark, HanovaModel.load(str(tmp_path / "from-pandas")))

    on_spark = Hanova(factorCols=["c", "a", "b"], labelCol="y", tol=1e-10).fit(
        to_spark(spark, rows)
    )
    on_spark.save(str(tmp_path / "from-spark"))
    loaded = HanovaRegressor.load(tmp_path / "from-spark")
    assert_allclose(loaded.predict(answers), answers.auto, atol=1e-6)
    assert_allclose(loaded.predict(answers[["c", "a", "b"]].to_numpy()), answers.auto, atol=1e-6)


def test_an_unconverged_fit_warns():
    rows = example_rows()
    with pytest.warns(ConvergenceWarning):
        HanovaRegressor(max_iter=1).fit(rows[ABC], rows.y)


def test_spark_is_not_even_imported():
    program = (
        "import sys; from hanova_spark.sklearn import HanovaRegressor;"
        "HanovaRegressor().fit([[1], [2], [2]], [1, 2, 3]).predict([[1]]);"
        "assert 'pyspark' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], check=True)
