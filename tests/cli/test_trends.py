"""--ordered and --slopes on the command line: their mistakes, and the nightly job."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark.cli.commands.nightly import STEPS
from hanova_spark.model.storage.store import ModelStore
from tests.helpers import predict_here

DAYS = ["2024-12-30", "2024-12-31", "2025-01-01", "2025-01-02"]


def rows_of(number, count=200):
    rng = np.random.default_rng(number)
    a, x = rng.integers(6, size=count), rng.normal(size=count)
    y = rng.normal(a + 0.1 * number + 0.3 * a * x)
    return pd.DataFrame({"a": a, "day": DAYS[number % 4], "x": x, "y": y})


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--ordered dya", "not among --factors. Did you mean 'day'"),
        ("--ordered day,day", "names 'day' twice"),
        ("--ordered day --terms a,a:day", "Add 'day' to --terms"),
        ("--ordered auto --method hanova", "--ordered implies the mixed model"),
        ("--ordered day --lambdas 1", "--lambdas belongs to the paper's method"),
        ("--factors text --ordered text", "such as 'high'. Replace each with a number"),
        ("--factors mixed --ordered mixed", "both numbers, such as '7', and dates"),
        ("--factors false_day --ordered false_day", "such as '2025-02-30'"),
        ("--factors a,blank --ordered blank", "is missing in every row"),
        ("--slopes x", "must name a covariate and then a term"),
        ("--slopes a:x", "Name the covariate first"),
        ("--slopes x:b", "names 'b', which is not a factor"),
        ("--slopes x:a,x:a", "twice"),
        ("--slopes x:a:day --max-order 1", "raise --max-order"),
        ("--slopes age:a", "'age'"),
        ("--slopes text:a", "'text'"),
        ("--slopes y:a", "'y'"),
        ("--slopes one:a", "'one' is constant"),
    ],
)
def test_mistakes(hanova, tmp_path, flags, words):
    rows = pd.concat([rows_of(0, 20), rows_of(1, 20)])
    is_low = rows.a < 3
    rows = rows.assign(text=np.where(is_low, "low", "high"), one=1, blank="")
    rows = rows.assign(
        mixed=rows.day.where(is_low, "7"), false_day=rows.day.where(is_low, "2025-02-30")
    )
    rows.to_csv(tmp_path / "rows.csv", index=False)
    given = ["--factors", "a,day"] * ("--factors" not in flags) + flags.split()
    status, _, log = hanova(
        "fit", tmp_path / "rows.csv", "--response", "y", "--model", tmp_path / "m", *given
    )
    assert status == 2
    assert words in log


@pytest.mark.integration
def test_nights_with_the_date_as_an_ordered_factor(hanova, memory, tmp_path):
    rows_of(7).to_parquet(tmp_path / "holdout.parquet")
    paths = {"batch": "{date}.parquet", "scores": "scores.csv", "work": "work", "model": "model"}
    paths |= {"holdout": "holdout.parquet", "to-score": "holdout.parquet"}
    options = {"factors": "a,day", "response": "y", "ordered": "day", "slopes": "x:a", "tol": 1e-6}
    flags = [x for name, path in paths.items() for x in (f"--{name}", tmp_path / path)]
    flags += [x for name, value in options.items() for x in (f"--{name}", value)]
    for number, day in enumerate(DAYS[:3]):
        rows_of(number).to_parquet(tmp_path / f"{day}.parquet")
        for step in STEPS:
            status, _, log = hanova("nightly", step, "--date", day, "--max-rmse-ratio", 1.2, *flags)
            assert status == 0, log
    whole = memory.fit(pd.concat(map(rows_of, range(3))), **options)
    scores = pd.read_csv(tmp_path / "scores.csv")  # of a day that is yet to come
    assert_allclose(scores.prediction, predict_here(whole, rows_of(7)), atol=2e-3)
    assert ModelStore(tmp_path / "model").version().summary.batches == DAYS[:3]
