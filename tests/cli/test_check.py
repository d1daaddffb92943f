"""The nightly check, on days that are spoiled in the ways that pipelines spoil them."""

import datetime as dt
import json
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

from hanova_spark.core.errors import HanovaError, Rejected
from hanova_spark.nightly.check import check_day
from hanova_spark.nightly.limits import LIMITS, Limits
from tests.helpers import Runner

HERE = Runner("memory")
SLOW = pytest.mark.integration
FIRST = dt.date(2025, 7, 1)
SITES, ADS = np.linspace(-1.2, 1.2, 10), np.linspace(-0.4, 0.4, 4)


def day(family, seed=0, count=4000, shift=0.0):
    """The factor c is the month."""
    rng = np.random.default_rng(seed)
    site, ad = rng.integers(10, size=count), rng.integers(4, size=count)
    link = SITES[site] + ADS[ad] + shift
    y = {
        "gaussian": lambda: rng.normal(link),
        "binomial": lambda: rng.binomial(1, expit(link - 1.5)),
        "poisson": lambda: rng.poisson(np.exp(link - 1)),
    }[family]()
    return pd.DataFrame({"a": np.char.add("s", site.astype(str)), "b": ad, "c": 6, "y": y})


@cache
def published(family):
    rows = day(family, 1000, 40_000).assign(c=np.arange(40_000) % 6 + 1)
    return HERE.fit(rows, family=family, max_order=1, tol=1e-4)


@pytest.fixture
def check(tmp_path):
    """Gives the message of a day that is stopped, or else nothing."""

    def run(family, rows, later=0, model=None, place=HERE, **limits):
        date = FIRST + dt.timedelta(days=later)
        arguments = (place.table(rows), date, Limits(**limits), str(tmp_path), place.spark, {})
        try:
            check_day(model or published(family), *arguments)
        except Rejected as error:
            json.dumps(error.findings, allow_nan=False)
            return str(error)
        return ""

    return run


def swapped(rows):
    return rows.assign(a=rows.a.map({f"s{i}": f"s{9 - i}" for i in range(10)}))


SPOILED = [
    ("binomial", lambda r: r.assign(y=0), "'y' has no event at all"),
    ("binomial", lambda r: r.assign(y=1), "'y' has a success in every trial"),
    ("binomial", lambda r: r.assign(y=r.y * (r.index % 3 == 0)), "The rate of 'y' is 0.0"),
    ("binomial", lambda r: r.assign(y=r.y * (r.a > "s3")), "'y' has jumped in 4 levels of 'a'"),
    ("binomial", swapped, "levels of 'a', such as"),
    ("poisson", lambda r: r.assign(y=2 * r.y), "in the rate, and the limit is 1.8"),
    ("gaussian", lambda r: r.assign(y=r.y - 1.5), "The mean of 'y' is -1."),
    ("gaussian", lambda r: r.assign(y=0.0), "The standard deviation of 'y' is 0, where"),
    ("gaussian", lambda r: r.assign(y=60 * (r.y - r.y.mean())), "Has its unit changed?"),
    ("gaussian", lambda r: r.assign(a=None), "'a' is blank in 100% of the rows"),
    ("gaussian", lambda r: r.assign(a=r.a.where(r.index % 2 > 0)), "'a' is blank in 50%"),
    ("gaussian", lambda r: r.assign(a=r.a.str.upper()), "'a' has new labels in 100%"),
    ("gaussian", lambda r: r.assign(b=-1), "'b' has new labels in 100% of the rows"),
    ("gaussian", lambda r: r.assign(c=11), "It has '11'; the model has '1', '2', '3'."),
]


@pytest.mark.parametrize(
    ("family", "spoil", "message"),
    [pytest.param(*case, marks=() if case[0] == "gaussian" else SLOW) for case in SPOILED],
)
def test_a_spoiled_day_is_stopped_and_told_why(check, family, spoil, message, seed=0):
    assert message in check(family, spoil(day(family, seed)))


@SLOW
@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_ordinary_days_pass(check, family, seed=0):
    rows = day(family, seed)
    ordinary = [
        day(family, seed, 100_000, shift=0.25),  # far beyond chance
        rows.assign(c=7),  # a month has begun
        rows.assign(a=rows.a.where(rows.index % 10 > 0, "new")),
        rows[rows.a < "s3"],  # another mix, and so another mean
        rows[:3].assign(y=0, a="new"),
    ]
    assert [check(family, each) for each in ordinary] == [""] * len(ordinary)


@SLOW
@pytest.mark.filterwarnings("ignore:The factor .d. has")
def test_ids_that_are_mostly_new_pass_unless_all_are(check):
    def with_ids(seed):
        return day("gaussian", seed).assign(d=np.random.default_rng(seed).integers(9000, size=4000))

    model, rows = HERE.fit(with_ids(1), max_order=1, tol=1e-4), with_ids(2)
    assert check("gaussian", rows, model=model) == ""
    assert "'d' has new labels" in check("gaussian", rows.assign(d=-1 - rows.d), model=model)


def test_a_response_that_was_always_constant_may_stay_so(check):
    rows = day("gaussian", count=200).assign(y=3.0)
    model = HERE.fit(rows, max_order=1)
    assert check("gaussian", rows, model=model) == ""
    assert "The mean of 'y' is 4" in check("gaussian", rows.assign(y=4.0), model=model)


@SLOW
def test_the_limit_widens_to_what_is_usual(check):
    def night(later, shift, **limits):
        return check("gaussian", day("gaussian", later, 500, shift), later, **limits)

    assert night(0, 2.5)
    assert not any(night(later, shift) for later, shift in enumerate([0.6, -0.6, 0.6, -0.6]))
    assert [bool(night(4, 2.5, history_days=days)) for days in (0, 56)] == [True, False]
    assert night(5, 12)
    assert night(200, 2.5)


@SLOW
def test_a_lasting_change_is_stopped_until_two_days_of_it_are_accepted(check):
    def night(later, shift, **limits):
        return check("gaussian", day("gaussian", later, 500, shift), later, **limits)

    assert not any(night(later, 0) for later in range(3))
    assert all(night(later, 5) for later in range(3, 7))
    accepted = tuple(FIRST + dt.timedelta(days=later) for later in (7, 8))
    assert not any(night(later, 5, accept_days=accepted) for later in (7, 8, 9))
    assert night(10, 8, accept_days=accepted)


@SLOW
def test_a_factor_filled_with_one_known_label_is_stopped(check, tmp_path, caplog):
    assert not any(check("gaussian", day("gaussian", later, 200), later) for later in range(4))
    (tmp_path / f"history/{FIRST}.json").write_text("[")
    message = check("gaussian", day("gaussian", 4, 200).assign(b=1), 4)
    assert "'b' is '1' in every row, though each earlier day had at least 4 labels" in message
    assert "is damaged" in caplog.text


@pytest.mark.parametrize(
    ("name", "value"),
    [("max_rate_ratio", 1), ("max_changed_share", 30), ("max_z", 0), ("accept_days", "today")],
)
def test_bad_limits(name, value):
    with pytest.raises(HanovaError, match=f"--{name.replace('_', '-')} must be"):
        {option.name: option for option in LIMITS}[name].parse(value)


def test_spark_says_the_same(check, spark):
    on_spark, rows = Runner("memory", spark), day("gaussian")
    spoiled = swapped(rows).assign(b=rows.b + 10)
    assert check("gaussian", spoiled, place=on_spark) == check("gaussian", spoiled) != ""


def test_the_next_value_of_an_ordered_factor_is_no_new_label(check):
    rows = day("gaussian", 1000, 2_000).assign(c=100 + np.arange(2_000) % 6)
    model = HERE.fit(rows, max_order=1, tol=1e-3, ordered="c")
    assert not check("gaussian", day("gaussian").assign(c=106), model=model)
    assert "'c' has new labels" in check("gaussian", day("gaussian").assign(c=10_600), 1, model)
