"""The report of a model with chains and random slopes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark.frames.scope import scope
from hanova_spark.model.questions.intervals import Interval
from hanova_spark.model.questions.tabulation import tabulate
from hanova_spark.report.document import build_report, page_of
from hanova_spark.report.measures import margins
from tests.helpers import Runner, to_pandas
from tests.kriging import drawn_rows, kriging_of
from tests.report.test_charts import bars

ROWS = drawn_rows(0, ["a", "b", "a:b", "chain(b)", "a:chain(b)", "x:a"], (30, 6), 300)
BOTH = {"ordered": "b", "slopes": "x:a", "tol": 1e-6}


@pytest.fixture(scope="module")
def fitted():
    model = Runner("memory").fit(ROWS, **BOTH)
    return model, build_report(model).charts, *kriging_of(model, ROWS)


def test_the_curve_and_its_band(fitted):
    model, charts, kriging, variances = fitted
    band, line, _ = charts["curve:b"].data
    levels = [0, 1, 4, 9, 16, 25]
    weights = (ROWS.b.to_numpy() == np.c_[levels]) * ROWS.w.to_numpy()
    means = weights @ kriging.predict(variances, ROWS)[0] / weights.sum(axis=1)
    assert (list(line.x), list(band.x)) == (levels, levels + levels[::-1])
    assert_allclose(line.y, means, atol=1e-4)
    table = to_pandas(tabulate(model, ["b"], {}, interval=Interval(0.9)))
    table = table.sort_values("b", key=lambda labels: labels.astype(int))
    assert_allclose(band.y, [*table.lower, *table.upper[::-1]])


def test_a_term_is_drawn_once_with_its_chain(fitted):
    _, charts, kriging, variances = fitted
    V = kriging.covariance(variances, ROWS, ROWS) + np.diag(variances[-1] / ROWS.w)
    X = kriging.design(ROWS)
    scores = np.linalg.solve(np.block([[V, X], [X.T, np.zeros((2, 2))]]), [*ROWS.y, 0, 0])[:-2]

    def size(*names):
        chosen = np.isin(kriging.names, names) * variances
        effects = kriging.covariance(chosen, ROWS, ROWS) @ scores
        return float(np.cov(effects, aweights=ROWS.w, ddof=0)) ** 0.5

    drawn = bars(charts["effects"])
    assert drawn.pop("x slope by a") > 0
    expected = {"a": size("a"), "b": size("b", "chain(b)"), "a × b": size("a:b", "a:chain(b)")}
    assert drawn == pytest.approx({k: v for k, v in expected.items() if v}, abs=1e-4)
    assert [name for name in charts if name.startswith("interaction")] == ["interaction:a:b"]
    shares = bars(charts["variance"])
    assert set(shares) == {"a", "b", "a × b", "b trend", "a × b trend", "x slope by a", "Noise"}
    assert sum(shares.values()) == pytest.approx(1)


def test_the_steepest_and_flattest_slopes(fitted):
    _, charts, kriging, variances = fitted
    at = ROWS.drop_duplicates("a")
    means = (kriging.predict(variances, at.assign(x=x))[0] for x in (1.0, 0.0))
    slopes = pd.Series(np.subtract(*means), at.a.astype(str)).sort_values(ascending=False)
    figure = charts["slopes:x:a"]
    assert list(figure.layout.yaxis.ticktext) == [
        *slopes.index[:8],
        "⋮ 14 more",
        *slopes.index[-8:],
    ]
    assert_allclose(figure.data[0].x, [*slopes[:8], *slopes[-8:]], atol=1e-4)


def test_many_dates_are_thinned_and_a_missing_one_is_left_out(memory, monkeypatch):
    monkeypatch.setattr(margins, "MOST_IN_CURVE", 11)
    days = np.datetime_as_string(np.datetime64("2024-12-01") + np.arange(51)).tolist()
    rows = pd.DataFrame({"a": [*days, None] * 2, "y": np.sin(np.arange(104) / 8)})
    report = build_report(memory.fit(rows, ordered="a", draws=0, tol=1e-3))
    figure = report.charts["curve:a"]
    assert (figure.layout.xaxis.type, list(figure.data[0].x)) == ("date", days[::5])
    assert "Ordered factors" in page_of(report)


@scope()
def test_the_same_report_from_spark(fitted, spark):
    from hanova_spark.frames.spark.frame import spark_table
    from hanova_spark.report.measures.slopes import rank_slopes
    from hanova_spark.report.measures.variation import term_sizes

    here = fitted[0]
    there = here.moved_to(spark_table(spark.range(1)).frame)
    assert term_sizes(there) == pytest.approx(term_sizes(here))
    (term,) = here.summary.options.spec.slopes
    assert_allclose(*([x.bounds for x in rank_slopes(m, term).margins] for m in (here, there)))
    assert_allclose(*([x.upper for x in margins._ordered_curve(m, 1)] for m in (here, there)))
