"""Questions to models with chains and slopes, held to dense algebra."""

import warnings
from dataclasses import replace
from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

from hanova_spark.core.errors import HanovaError, HanovaWarning
from hanova_spark.model.questions.comparison import compare
from hanova_spark.model.questions.evaluation import evaluate
from hanova_spark.model.questions.intervals import Interval
from hanova_spark.model.questions.populations import Population, cells_as_rows
from hanova_spark.model.questions.prediction import predict
from hanova_spark.model.questions.surprises import list_surprises
from hanova_spark.model.questions.tabulation import tabulate
from hanova_spark.model.questions.weighted_means import means_of_rows
from tests.helpers import Runner, to_pandas
from tests.kriging import drawn_rows, kriging_of

HERE = Runner("memory")
NINETY = Interval(0.9)
CASES = {  # the true components, the numbers of levels, and the options
    "one": (["a", "chain(a)"], (70,), {"ordered": "a"}),
    "cell chain": (["a", "chain(b)", "a:b", "a:chain(b)"], (10, 9), {"ordered": "b"}),
    "two orders": (["chain(a)", "a:chain(b)", "chain(a):b", "a:b"], (8, 7), {"ordered": "a,b"}),
    "slopes": (["a", "b", "a:b", "x:a", "z:b"], (12, 6), {"slopes": "x:a,z:b"}),
    "cell slope": (["a", "x:a"], (15,), {"slopes": "x:a"}),
    "both": (["a", "a:b", "x:a", "a:chain(b)"], (10, 7), {"slopes": "x:a", "ordered": "b"}),
}
pytestmark = pytest.mark.filterwarnings("ignore::hanova_spark.core.errors.HanovaWarning")


@cache
def fitted(case):
    """The rows, the model, and the twin's predictions of any rows."""
    names, levels, options = CASES[case]
    rows = drawn_rows(1, names, levels, 170, varies=case != "both")
    factors = [name for name in "ab" if name in rows]
    rows = rows[rows.groupby(factors).ngroup() % 4 > 0].astype(dict.fromkeys(factors, float))
    rows.loc[rows.index[:6], factors[-1]] = np.nan
    model = HERE.fit(rows, tol=1e-4, **options)
    kriging, variances = kriging_of(model, rows)
    return rows, model, lambda new: kriging.predict(variances, new)


def asked(rows):
    """Values that were seen, between, just beyond, far beyond and missing, with covariates."""
    values = [np.nan, -3, 0, 1, 2, 3, 4, 16, 30, 37, 66, 70, 4000.5, 4900, 1e7]
    factors = [name for name in "ab" if name in rows]
    new = pd.DataFrame(product(values, repeat=len(factors)), columns=factors)
    rng = np.random.default_rng(0)
    size = len(new)
    return new.assign(
        x=rng.normal(51, 4, size),
        z=rng.normal(0, 3, size),
        people=rng.lognormal(size=size),
        region=rng.choice(["east", "north", "west"], size),
    )


def cases(on_spark):
    pairs = [*((case, "local") for case in CASES), (on_spark, "spark")]
    return pytest.mark.parametrize(("case", "place"), pairs, indirect=["place"])


def means(new, groups, weights):
    """The matrix that takes rows to their groups' means, by the groups' labels."""
    labels = groups.map(lambda x: x if isinstance(x, str) else "" if x != x else f"{x:.10g}")
    matrix = pd.get_dummies(labels).T * np.asarray(weights)
    return matrix.div(matrix.sum(axis=1), axis=0)


def assert_means(found, key, matrix, twin, column="estimate"):
    mean, covariance = twin
    matrix = matrix.loc[found[key]].to_numpy()
    assert_allclose(found[column], matrix @ mean, atol=1e-6)
    assert_allclose(found.std_error**2, np.diag(matrix @ covariance @ matrix.T), 1e-5, 1e-9)


@cases("both")
def test_rows_and_their_explanations(case, place):
    rows, model, twin = fitted(case)
    new = asked(rows)
    mean, covariance = twin(new)
    found = place.score(model, new, "", NINETY)
    assert_allclose(found.prediction, mean, atol=1e-6)
    assert_allclose(found.std_error**2, covariance.diagonal(), 1e-5)
    assert_allclose(found.estimate_0 + found.filter(like="effect").sum(axis=1), mean, atol=1e-6)
    assert (found.data_order[new.a == 1e7] < (len(model.summary.factor_levels))).all()
    assert_allclose(HERE.predict(model, new), mean, atol=1e-6)


@cases("one")
def test_groups_of_a_population_and_their_differences(case, place):
    rows, model, twin = fitted(case)
    new = asked(rows)
    population = Population(place.table(new), "people")
    last = model.summary.options.factors[-1]
    for key, base in [("region", "east"), (last, "66"), ("a", "3")][: 1 if place.spark else 3]:
        matrix = means(new, new[key], new.people)
        if not place.spark:
            found = tabulate(model, [key], {}, interval=NINETY, population=population)
            assert_means(to_pandas(found), key, matrix, twin(new))
        found = compare(model, key, base, {}, population=population, unadjusted=True)
        assert_means(to_pandas(found), key, matrix - matrix.loc[base], twin(new), "difference")


@cases("one")
def test_surprises(case, place):
    rows, model, twin = fitted(case)
    new = asked(rows).assign(y=5.0)
    known = replace(
        model.summary.reml, allowances={}, chain_allowances={}
    )  # the twin knows its variances
    model = replace(model, summary=replace(model.summary, reml=known))
    found = to_pandas(list_surprises(model, place.table(new), ["region"])).sort_values("region")
    matrix = means(new, new.region, np.ones(len(new))).to_numpy()
    mean, covariance = twin(new)
    noise = model.summary.noise_variance * (matrix**2).sum(axis=1)
    wanted = (5 - matrix @ mean) / np.sqrt(np.diag(matrix @ covariance @ matrix.T) + noise)
    assert_allclose(found.z, wanted, 1e-4)


@pytest.mark.parametrize("case", ["cell chain", "two orders", "slopes", "both"])
def test_the_tables_of_a_fit(case):
    rows, model, twin = fitted(case)
    found = tabulate(model, ["a"], {}, interval=NINETY)
    assert_means(to_pandas(found), "a", means(rows, rows.a, rows.w), twin(rows))

    crossed = rows.drop(columns="b").merge(pd.DataFrame({"b": [1.0, 4.0, np.nan]}), how="cross")
    matrix = means(crossed, crossed.b, crossed.w)
    found = to_pandas(tabulate(model, ["b"], {}, interval=NINETY, adjusted=True, ranks=True))
    assert_means(found[found.b.isin(matrix.index)], "b", matrix, twin(crossed))
    found = to_pandas(compare(model, "b", 1, {}))
    differences = matrix - matrix.loc["1"]
    assert_means(found[found.b.isin(matrix.index)], "b", differences, twin(crossed), "difference")
    residuals = rows.y - twin(rows)[0]
    rmse = np.average(residuals**2, weights=rows.w) ** 0.5
    assert evaluate(model, HERE.table(rows))["rmse"] == pytest.approx(rmse)


@pytest.mark.parametrize("for_observation", [False, True])
def test_a_complete_grid(for_observation):
    _, model, twin = fitted("cell chain")
    found = to_pandas(
        tabulate(model, ["a", "b"], {}, True, interval=Interval(0.9, for_observation))
    )
    assert (found.weight == 0).sum() > 10
    mean, covariance = twin(found[["a", "b"]].replace("", "nan").astype(float))
    assert_allclose(found.estimate, mean, atol=1e-6)
    noise = for_observation * model.summary.noise_variance
    assert_allclose(found.std_error**2, covariance.diagonal() + noise, 1e-5)


def as_dates(rows):
    days = pd.Timestamp("2024-01-01") + pd.to_timedelta(rows.b.where(rows.b < 1e4), "D")
    return rows.assign(b=days.dt.strftime("%Y-%m-%d"))


def test_dates_are_their_days(place):
    rows, _, twin = fitted("cell chain")
    model = HERE.fit(as_dates(rows), tol=1e-4, ordered="b", draws=0)
    new = asked(rows).query("not b > 1e4")
    found = place.score(model, as_dates(new))
    assert_allclose(found.prediction, twin(new)[0], atol=1e-4)
    with pytest.raises(Exception, match="'b' has a label that is not a date such as"):
        place.predict(model, new)


@pytest.mark.parametrize("label", ["soon", "2024-03", "inf"])
def test_a_label_with_no_place_is_refused(label):
    _, model, _ = fitted("cell chain")
    table = HERE.table(pd.DataFrame({"a": "1", "b": ["4", label], "y": 1.0}))
    named = f"'b' has '{label}', which is not a number.*leave it blank"
    with pytest.raises(HanovaError, match=named):
        predict(model, table, {"prediction": "p"}, "")
    with pytest.raises(HanovaError, match=named):
        tabulate(model, ["a"], {}, population=Population(table))
    with pytest.raises(HanovaError, match="not a number"):
        evaluate(model, table)


def test_only_values_far_out_are_called_unseen():
    _, model, _ = fitted("cell chain")

    def ask(value):
        table = HERE.table(pd.DataFrame({"a": [1, 4, 9], "b": value}))
        predict(model, table, {"prediction": "p"}, "")
        tabulate(model, ["a"], {}, population=Population(table))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        ask(81)
    with pytest.warns(HanovaWarning, match="coded differently") as caught:
        ask(2025)
    assert len(caught) == 2


@pytest.mark.parametrize("varies", [False, True])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_under_a_link_rows_add_up_to_their_cells(family, varies):
    rows = drawn_rows(2, ["a", "a:b", "x:a", "a:chain(b)"], (10, 6), 200, varies)
    rate = expit(rows.y - 5)
    rows = rows.assign(y=np.random.default_rng(0).binomial(20, rate), size=20).drop(columns="w")
    size = {"trials" if family == "binomial" else "exposure": "size"}
    model = HERE.fit(rows, family=family, tol=1e-3, ordered="b", slopes="x:a", **size)
    found = HERE.score(model, rows, "")
    cells = to_pandas(tabulate(model, ["a", "b"], {})).astype({"a": int, "b": int})
    of_rows = found.groupby(["a", "b"]).prediction.mean()
    assert_allclose(cells.set_index(["a", "b"]).estimate.sort_index(), of_rows, 1e-6)
    as_rows = means_of_rows(model, cells_as_rows(model), ["factor_0", "factor_1"], None)
    assert_allclose(np.sort(as_rows.data["estimate"]), np.sort(of_rows), 1e-6)
    ratio = (lambda p: p / (1 - p)) if family == "binomial" else (lambda rate: rate)
    explained = ratio(found.estimate_0) * found.filter(like="effect").prod(axis=1)
    assert_allclose(explained, ratio(found.prediction), 1e-6)
    if family == "poisson":  # far out, a new level's rate is the mean of a lognormal
        new = pd.DataFrame({"a": -1, "b": 1e6, "x": [40.0, 50.0, 57.0]})
        kriging, _ = kriging_of(model, rows)
        variances = np.array([*model.summary.reml.smeared_variances, 0.0])
        names = kriging.names
        variance = sum(
            v * kriging.kernel(k, new, new) for k, v in zip(names, variances, strict=False)
        )
        slopes = model.summary.slopes
        link = model.summary.intercept + slopes.slopes[0] * (new.x - slopes.centres[0])
        assert_allclose(HERE.predict(model, new), np.exp(link + variance.diagonal() / 2), 1e-6)


@pytest.mark.parametrize("case", ["cell chain", "cell slope"])
def test_without_draws_surprises_are_close_or_for_slopes_cautious(case):
    rows, model, _ = fitted(case)
    bare = HERE.fit(rows, tol=1e-4, draws=0, **CASES[case][2])
    table = HERE.table(rows.assign(y=rows.y + 1, x=rows.x + 6))
    exact, rough = (
        to_pandas(list_surprises(m, table, ["a"])).set_index("a").z for m in (model, bare)
    )
    least, most = (0, 1) if "slope" in case else (0.7, 1.3)
    assert (rough / exact).between(least, most).all()


def test_a_common_mix_keeps_the_spread_of_a_covariate_with_no_common_slope():
    rng = np.random.default_rng(0)
    a, x = np.repeat(range(6), 100), np.tile(np.linspace(-2, 2, 100), 6)
    rows = pd.DataFrame({"a": a, "x": x, "y": rng.poisson(5 * np.exp((-1) ** a * x))})
    model = HERE.fit(rows, family="poisson", slopes="x:a", tol=1e-3)
    mix = Population(HERE.table(rows[["x"]]))
    found = to_pandas(tabulate(model, ["a"], {}, population=mix)).sort_values("a")
    assert_allclose(found.estimate, HERE.predict(model, rows).reshape(6, -1).mean(axis=1), 0.003)


def test_a_stream_is_predicted(spark, tmp_path):
    from hanova_spark.frames.spark.frame import spark_table, to_dataframe

    rows, model, twin = fitted("one")
    new = asked(rows)[["a"]].assign(place=lambda rows: range(len(rows)))
    new.to_parquet(tmp_path / "rows.parquet", index=False)
    stream = spark.readStream.schema("a double, place long").parquet(str(tmp_path))
    scored = to_dataframe(predict(model, spark_table(stream), {"prediction": "p"}, "", None, False))
    query = scored.writeStream.format("memory").queryName("chained")
    query.trigger(availableNow=True).start().awaitTermination()
    found = spark.table("chained").toPandas().sort_values("place")
    assert_allclose(found.p, twin(new)[0], atol=1e-6)


def test_a_forecast_allows_for_the_error_of_the_chains_variance():
    rows, model, _ = fitted("one")
    kriging, variances = kriging_of(model, rows)
    X = kriging.design(rows)
    V = kriging.covariance(variances, rows, rows) + np.diag(variances[-1] / rows.w)
    inverse = np.linalg.inv(V)
    P = inverse - inverse @ X @ np.linalg.solve(X.T @ inverse @ X, X.T @ inverse)
    allowance = 5 / np.trace(P @ kriging.kernel("chain(a)", rows, rows))
    plain = replace(model.summary.reml, chain_allowances={})
    plain = replace(model, summary=replace(model.summary, reml=plain))
    far = pd.DataFrame({"a": [1e7, 1e7 + 1], "region": ["east", "west"]})
    population = Population(HERE.table(far))

    def variances_of(model):
        tables = [
            HERE.score(model, far, interval=NINETY),
            to_pandas(tabulate(model, ["region"], {}, interval=NINETY, population=population)),
            to_pandas(compare(model, "region", "east", {}, population=population, unadjusted=True)),
        ]
        return np.array(
            [((t.upper - t.lower)[0] / 2 / NINETY.normal_quantile) ** 2 for t in tables]
        )

    # Two values that lie close together share nearly all of it.
    assert_allclose((variances_of(model) - variances_of(plain)) / allowance, [1, 1, 0], atol=0.01)
