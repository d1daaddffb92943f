import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark.core.folds import deal
from hanova_spark.core.options import Options
from hanova_spark.core.rows import read_rows
from tests import dense
from tests.core.test_units import ratings
from tests.helpers import ABC, Runner, example_rows, predict_here, random_rows


def dealt(place, rows, **given):
    options = Options.parse({"factors": ABC, "response": "y", "lambdas": "cv"} | given)
    frame, _ = read_rows(place.table(rows), options.roles)
    folds = pd.DataFrame(deal(frame, options.spec, options.solving.seed).records())
    return folds.rename(columns={own: name for name, own in options.factors.columns.items()})


def held_out_loss(folds, lambdas, cell_lambda):
    loss, whole = 0.0, dense.cells_of(folds, ABC)
    for fold in range(5):
        train, test = (dense.cells_of(folds[(folds.fold == fold) == side], ABC) for side in (0, 1))
        fit = dense.default_fit(train, test, ABC, lambdas=[*lambdas, cell_lambda], whole=whole)
        loss += test.n @ (test.y - fit) ** 2
    return loss / len(folds)


@pytest.mark.integration
def test_the_curve_is_that_of_refitting_each_fold(memory):
    rows = example_rows()
    folds, model = dealt(memory, rows), memory.fit(rows, lambdas="cv", tol=1e-12)
    search, chosen = model.summary.cross_validation, []
    for candidates, losses in zip(search["candidates"], search["losses"], strict=True):
        tried = [[*chosen, penalty, np.inf, np.inf][:3] for penalty in candidates]
        expected = [held_out_loss(folds, each[:2], each[2]) for each in tried]
        assert_allclose(losses, expected, rtol=1e-6)
        chosen.append(candidates[np.argmin(expected)])

    automatic = [candidates[0] for candidates in search["candidates"]]
    lambdas, cell_lambda = dense.penalties(dense.cells_of(rows, ABC), dense.terms_by_order(ABC, 2))
    assert automatic == pytest.approx([*lambdas, cell_lambda])
    best = min(automatic, chosen, key=lambda each: held_out_loss(folds, each[:2], each[2]))
    assert search["automatic_loss"] == pytest.approx(
        held_out_loss(folds, automatic[:2], automatic[2])
    )
    assert [*model.summary.lambdas, model.summary.cell_lambda] == best
    cells = dense.cells_of(rows, ABC)
    assert_allclose(predict_here(model, cells), dense.default_fit(cells, cells, ABC, lambdas=best))


@pytest.mark.parametrize("name", ["blocks", "sql"])
def test_engines_find_the_same_curve(spark, memory, name):
    rows = random_rows(1, (4, 3), filled=0.85, rows=200)
    options = {"lambdas": "cv", "max_order": 1, "folds": 2, "tol": 1e-6}
    expected = memory.fit(rows, **options).summary
    found = Runner(name, spark).fit(rows.sample(frac=1, random_state=0), **options).summary
    assert_allclose(
        found.cross_validation["losses"], expected.cross_validation["losses"], rtol=1e-7
    )
    assert found.lambdas == pytest.approx(expected.lambdas)


def test_equal_rows_are_spread_over_the_folds(memory):
    folds = dealt(memory, pd.DataFrame({"a": 1, "b": 1, "c": 1, "y": [0, 1] * 500}))
    assert folds.groupby(["y", "fold"]).size().between(70, 130).sum() == 10


def test_a_units_rows_stay_together(memory):
    model = memory.fit(ratings(), unit="id", lambdas="cv")
    cells = pd.DataFrame(model.tables["cells"].records())
    units = pd.DataFrame(model.tables["units"].records())
    units["weight"] = 1 / (model.summary.unit_variance + units.noise)
    folds = dealt(memory, ratings(), factors="a,b", unit="id").groupby("unit").fold
    assert (folds.nunique() == 1).all()
    expected = units.groupby(units.unit.map(folds.first())).weight.sum()
    assert_allclose([cells[f"fold_n_{fold}"].sum() for fold in range(5)], expected)


def test_a_given_cell_penalty_is_not_searched(memory):
    assert memory.fit(example_rows(), lambdas="cv", cell_lambda=500).summary.cell_lambda == 500
