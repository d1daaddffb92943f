"""Tables that have tripped other mixed-model and encoding libraries."""

import logging
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark import HanovaError
from hanova_spark.core.options import Options
from tests import dense
from tests.helpers import ABC, example_rows, grid, predict_here, random_rows

AB = ["a", "b"]


def test_one_table_with_many_traps_on_every_engine(engine, caplog):
    """Missing labels and responses, zero weights, separators in labels, islands and odd names."""
    first = ["a_b", "a", None, "NA", "x:1", "x|1,"]
    second = ["c", "b_c", "null", None]
    pairs = [(0, 0), (0, 1), (1, 0), (1, 1), (2, 2), (2, 3), (3, 2), (3, 3), (4, 2), (5, 3)]
    rng = np.random.default_rng(0)
    clean = pd.DataFrame([(first[i], second[j]) for i, j in pairs] * 3, columns=AB)
    clean = clean.assign(y=rng.normal(size=30), w=rng.uniform(0.5, 2, 30))
    ignored = pd.DataFrame({"a": ["a", "ghost"], "b": "c", "y": [np.nan, 1e6], "w": [1.0, 0.0]})
    names = {"a": "zip.code", "b": "factor_0 `x`", "y": "n", "w": "input_0"}
    rows = pd.concat([ignored, clean]).rename(columns=names)
    rows["n"] += 1e9

    with caplog.at_level(logging.WARNING):
        options = {"factors": [names["a"], names["b"]], "response": "n", "weight": "input_0"}
        model = engine.fit(rows, **options, tol=1e-8)
    assert "Left out 1 row with no value in column 'n'" in caplog.text

    new = pd.DataFrame([(a, b) for a in [*first, "ghost"] for b in second], columns=AB)
    cells = dense.cells_of(clean.fillna("<none>"), AB)
    (first_lambda,), second_lambda = dense.penalties(cells, [[["a"], ["b"]]])
    expected = dense.predict(cells, new.fillna("<none>"), AB, [first_lambda, second_lambda])
    assert model.summary.cells == 10
    assert model.summary.noise_variance == pytest.approx(cells.ss.sum() / 20, rel=1e-5)
    assert_allclose(predict_here(model, new.rename(columns=names)) - 1e9, expected, atol=1e-4)


def test_a_single_cell(engine):
    model = engine.fit(pd.DataFrame({"a": "x", "b": "y", "y": [1.0, 2.0, 6.0]}))
    assert_allclose(predict_here(model, pd.DataFrame({"a": ["x", "new"], "b": "y"})), 3.0)
    assert "only one cell" in model.summary.notes[0]


def test_a_single_factor(engine):
    rows = random_rows(1, (6,), filled=1, rows=40)
    cells = dense.cells_of(rows, ["a"])
    noise, w = cells.ss.sum() / 34, cells.n / (cells.n + cells.n.mean())
    left, spread = w * (1 - w / w.sum()), w @ (cells.y - np.average(cells.y, weights=w)) ** 2
    penalty = noise * left.sum() / (spread - noise * (left / cells.n).sum())
    mean = np.average(cells.y, weights=cells.n)
    expected = (cells.n * cells.y + penalty * mean) / (cells.n + penalty)
    assert_allclose(predict_here(engine.fit(rows), cells), expected)


@pytest.mark.parametrize("lambdas", ["auto", [0, 0], "cv"])
def test_a_constant_response(memory, lambdas):
    model = memory.fit(random_rows(2).assign(y=0.1), lambdas=lambdas)
    assert_allclose(predict_here(model, grid((5, 4, 4))), 0.1)
    assert not model.summary.unconverged
    assert "same mean" in model.summary.notes[-1]


def test_an_exactly_additive_response_leaves_level_two_only_rounding_error(memory):
    rows = grid((4, 3, 3))
    rows["y"] = rows.a.str[1].astype(int) / 3 - rows.b.str[1].astype(int) / 7
    model = memory.fit(rows, lambdas=[0, 0], tol=1e-15)
    assert not model.summary.unconverged
    assert_allclose(predict_here(model, rows), rows.y, atol=1e-12)


def test_a_factor_with_one_level_changes_nothing_on_observed_cells(memory):
    rows = random_rows(3, (6, 5))
    model = memory.fit(rows.assign(c="same"))
    assert_allclose(
        predict_here(model, rows.assign(c="same")), predict_here(memory.fit(rows), rows)
    )
    assert "'c' has one level" in model.summary.notes[-1]


def test_one_row_for_each_level_of_a_single_factor_gives_the_mean(memory):
    model = memory.fit(pd.DataFrame({"a": list("pqr"), "y": [1.0, 2.0, 6.0]}))
    assert_allclose(predict_here(model, pd.DataFrame({"a": ["p"]})), 3.0)
    assert "--noise-variance" in model.summary.notes[0]


@pytest.mark.parametrize("lambdas", ["auto", "cv"])
@pytest.mark.parametrize(("shift", "scale", "unit"), [(1e9, 1, 1), (0, 1e-12, 1), (3, 2, 1e9)])
def test_units_of_the_response_and_the_weights_do_not_matter(memory, shift, scale, unit, lambdas):
    rows, everything = random_rows(4, (6, 5, 4), rows=400), grid((6, 5, 4))
    expected = predict_here(memory.fit(rows, lambdas=lambdas), everything)
    model = memory.fit(rows.assign(y=rows.y * scale + shift, w=rows.w * unit), lambdas=lambdas)
    assert_allclose((predict_here(model, everything) - shift) / scale, expected, atol=1e-4)


def test_weights_over_twelve_orders_of_magnitude(memory):
    rows = random_rows(5, rows=0)
    rows["w"] = 10.0 ** np.random.default_rng(5).uniform(-6, 6, len(rows))
    model, everything = memory.fit(rows, lambdas=[1, 5], cell_lambda=2, tol=1e-13), grid((4, 3, 3))
    expected = dense.predict(dense.cells_of(rows, ABC), everything, ABC, [1, 5], 2)
    assert_allclose(predict_here(model, everything), expected, atol=1e-5)


def test_rows_and_their_table_of_means_give_the_same_fit(memory):
    rows, everything = example_rows(), grid((8, 6, 5))
    means = rows.groupby(ABC).y.agg(y="mean", w="size", spread="var").reset_index()
    expected = memory.fit(rows)
    for options in ({"noise_variance": expected.summary.noise_variance}, {"variance": "spread"}):
        found = predict_here(memory.fit(means, **options), everything)
        assert_allclose(found, predict_here(expected, everything), atol=1e-8)


def test_order_of_rows_and_factors_changes_nothing(memory):
    rows, everything = random_rows(6, (6, 5, 4), filled=0.6), grid((6, 5, 4))
    shuffled = memory.fit(rows.sample(frac=1, random_state=0), factors=["c", "a", "b"])
    assert_allclose(predict_here(shuffled, everything), predict_here(memory.fit(rows), everything))


def test_a_declared_category_with_no_rows_falls_back(memory):
    rows = random_rows(7, (4, 3))
    declared = rows.assign(a=pd.Categorical(rows.a, [f"a{i}" for i in range(9)]))
    model, new = memory.fit(declared, lambdas=[1, 2]), grid((9, 3))
    assert model.summary.factor_levels == {"a": 4, "b": 3}
    assert_allclose(
        predict_here(model, new), dense.predict(dense.cells_of(rows, AB), new, AB, [1, 2])
    )


@pytest.mark.parametrize(
    "values",
    [[1, 0, 0, 0], [True, False, False, False], [Decimal("0.25")] * 4, ["1", " 0", "0", "0"]],
)
def test_responses_of_other_types_are_doubles(place, values):
    from hanova_spark.core.rows import read_rows

    table = place.table(pd.DataFrame({"a": "x", "y": values}))
    rows, _ = read_rows(table, Options.parse({"factors": "a", "response": "y"}).roles)
    assert sum(row["y"] for row in rows.records()) == 1.0


@pytest.mark.quick
@pytest.mark.parametrize(
    ("column", "values", "message"),
    [
        ("y", [1, np.inf, -np.inf], r"'y' has 2 bad values, such as -?inf"),
        ("y", ["1", "NA", "five"], r"'y' has 1 bad value, such as 'five'"),
        ("y", ["1", "2d", "3"], r"'y' has 1 bad value, such as '2d'"),
        ("w", [1, -2.5, 1], r"'w' has 1 bad value, such as -2.5"),
        ("w", [1, np.nan, 1], r"'w' has 1 bad value, such as an empty value"),
        ("w", [1, np.inf, 1], r"'w' has 1 bad value, such as inf"),
        ("w", [0, 0, 0], r"no rows to use.*3 have a weight of zero"),
        ("a", [[1], [2], [3]], r"'a' holds lists"),
    ],
)
def test_bad_values_are_named_counted_and_shown(place, column, values, message):
    rows = pd.DataFrame({"a": list("pqr"), "y": 1.0, "w": 1.0})
    with pytest.raises(HanovaError, match=message):
        place.fit(rows.assign(**{column: values}))


def test_no_rows_and_unknown_columns(place):
    rows = pd.DataFrame({"cuisine": [1], "y": [1.0]})
    with pytest.raises(HanovaError, match="has no rows"):
        place.fit(rows[:0], factors="cuisine")
    with pytest.raises(HanovaError, match=r"no column 'cusine'. Did you mean 'cuisine'\?"):
        place.fit(rows, factors="cusine")


@pytest.mark.parametrize("size", [1e200, 1e-170])
def test_overflow_and_underflow_are_errors(memory, size):
    with pytest.raises(HanovaError, match="overflow"):
        memory.fit(pd.DataFrame({"a": list("pq"), "y": [size, -size]}))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": "a,b,a"}, "'a' is given twice"),
        ({"factors": "a,y"}, "response 'y' is among the factors"),
        ({"factors": [f"f{i}" for i in range(33)]}, "33 factors, and the limit is 32"),
        ({"factors": [f"f{i}" for i in range(32)], "max_order": 16}, r"terms.*Lower --max-order"),
        ({"factors": [f"f{i}" for i in range(20)], "max_order": 3}, "1,350 terms"),
        ({"max_order": 3}, "Order 3 needs 3 factors"),
        ({"max_order": 2, "lambdas": "1"}, "2 levels, but --lambdas gives 1"),
        ({"lambdas": "1,-2"}, "--lambdas must be"),
        ({"cell_lambda": "nan"}, "--cell-lambda must be"),
        ({"terms": "a,a:bb"}, "names 'bb', which is not a factor. Did you mean 'b'"),
        ({"terms": "a:b,b:a"}, "given twice"),
        ({"unit_variance": 1}, "needs --unit"),
        ({"solver": "lbfgs"}, "one of cg, backfit"),
    ],
)
def test_bad_options_are_refused_before_any_work(options, message):
    with pytest.raises(HanovaError, match=message):
        Options.parse({"factors": "a,b", "response": "y"} | options)
