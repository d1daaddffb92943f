"""Forecasts from ordered factors with placeholders, holes and dates written as digits."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark.model.questions.intervals import Interval
from hanova_spark.report.document import build_report
from tests.helpers import Runner
from tests.kriging import kriging_of

HERE = Runner("memory")
SEEN, AHEAD = 40, np.array([40, 41, 45, 70])
DAYS = pd.date_range("2024-11-22", periods=71)  # the last that is seen is New Year's Eve
pytestmark = pytest.mark.filterwarnings("ignore::hanova_spark.core.errors.HanovaWarning")


@cache
def walk():
    """Steps from 0 to 39, and two rows with no step."""
    rng = np.random.default_rng(0)
    steps = np.repeat(np.arange(SEEN), 4)
    y = rng.normal(0, 0.5, SEEN).cumsum()[steps] + rng.normal(0, 0.3, len(steps))
    return pd.DataFrame({"a": [*steps, np.nan, np.nan], "y": [*y, 1.0, 2.0]})


def written(rows, labels, missing=""):
    return rows.assign(a=rows.a.map(dict(enumerate(map(str, labels)))).fillna(missing))


def assert_as_for_steps(place, labels, missing):
    """The twin knows only the steps, and gives a row with no step no neighbours."""
    model = HERE.fit(written(walk(), labels, missing), ordered="a", tol=1e-4)
    new = pd.DataFrame({"a": [*AHEAD, 0, 39, np.nan]})
    kriging, variances = kriging_of(model, walk())
    mean, covariance = kriging.predict(variances, new)
    found = place.score(model, written(new, labels, missing), interval=Interval(0.9))
    assert_allclose(found.prediction, mean, atol=1e-6)
    assert_allclose(found.std_error**2, covariance.diagonal(), 1e-5)
    return model


@pytest.mark.parametrize(
    ("labels", "placeholder"),
    [
        (DAYS.strftime("%Y-%m-%d"), "9999-12-31"),
        (DAYS.strftime("%Y-%m-%d"), "1970-01-01"),
        (DAYS.strftime("%Y-%m-%d"), "2042-12-01"),
        (range(1980, 2051), "0"),
        (range(18, 89), "999"),
        (range(18, 89), "-1.7e308"),
    ],
)
def test_a_placeholder_is_as_a_missing_label(labels, placeholder):
    model = assert_as_for_steps(HERE, labels, placeholder)
    assert any(f"'{placeholder}' lies far" in note for note in model.summary.notes)


def test_days_as_digits_cross_a_new_year(place):
    model = assert_as_for_steps(place, DAYS.strftime("%Y%m%d"), "99991231")
    line = build_report(model).charts["curve:a"].data[1]
    assert list(line.x) == list(DAYS[:SEEN].strftime("%Y-%m-%d"))


def test_months_as_digits_are_those_with_a_dash():
    months = pd.date_range(end="2024-12-01", periods=SEEN, freq="MS")
    months = pd.date_range(months[0], periods=71, freq="MS")
    digits, dashed = (
        HERE.predict(
            HERE.fit(written(walk(), labels), ordered="a"),
            written(pd.DataFrame({"a": AHEAD}), labels),
        )
        for labels in (months.strftime("%Y%m"), months.strftime("%Y-%m"))
    )
    assert_allclose(digits, dashed, atol=1e-3)


@pytest.mark.parametrize("start", [10, 35])
def test_a_hole_does_not_narrow_a_forecast(start):
    model = assert_as_for_steps(HERE, [x + 500 * (x >= start) for x in range(71)], "")
    assert not any("placeholder" in note for note in model.summary.notes)


@pytest.mark.parametrize(
    ("values", "placeholders"),
    [
        ([10.0**k for k in range(-3, 9)], []),
        ([0, 1, 2, 5, 100], []),
        ([1, 2, 999], []),
        ([-999, *range(1, 21), 998, 999], ["-999", "998", "999"]),
    ],
)
def test_which_values_are_placeholders(values, placeholders):
    a = np.repeat(values, 5)
    rows = pd.DataFrame({"a": a, "y": np.random.default_rng(0).normal(size=len(a))})
    notes = HERE.fit(rows, ordered="a", draws=0).summary.notes
    assert [note.split("'")[3] for note in notes if "placeholder" in note] == placeholders
