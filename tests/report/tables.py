"""Tables and options that give every kind of model."""

from functools import cache

import numpy as np
import pandas as pd

from hanova_spark.model.questions.evaluation import evaluate
from hanova_spark.report.document import build_report
from tests.helpers import Runner, grid, random_rows

MARKUP = '<img src="x" onerror="document.title=1">'
ODD_LABELS = [
    MARKUP,
    "</script><!--",
    "<b>bold</b> &amp;",
    "$5 to $10",
    "%{x}",
    "",
    "東京都千代田区丸の内一丁目九番一号東京駅",
    "مرحبا",
    "two\nlines",
    "long " * 400 + "one",
    "long " * 400 + "two",
]


def odd_rows():
    """Odd labels in both factors of an interaction, and odd names for the columns."""
    rows = random_rows(0, (len(ODD_LABELS), 6), rows=400, weighted=False)
    for name in "ab":
        rows[name] = [ODD_LABELS[int(label[1:])] for label in rows[name]]
    return rows.rename(columns={"a": "<i>a</i>", "b": "$b$", "y": "<u>y</u>"})


ODD_OPTIONS = {"factors": ["<i>a</i>", "$b$"], "response": "<u>y</u>", "lambdas": [1, 1]}


def unit_rows():
    rows = random_rows(1, rows=600, weighted=False)
    unit = rows.a + rows.b + rows.c + "-" + (rows.index % 3).astype(str)
    return rows.assign(unit=unit)


def many_factors():
    rng = np.random.default_rng(2)
    codes = rng.integers(0, 3, (300, 32))
    rows = pd.DataFrame(codes, columns=[f"f{i:02}" for i in range(32)])
    return rows.assign(y=20.0 * (rows.f07 == rows.f30) + rng.normal(size=len(rows)))


ROWS = random_rows(3)
LOOSE = {"tol": 1e-3, "cell_lambda": "inf"}
REML = {"method": "reml", "tol": 1e-4}
KINDS = {
    "one factor": (ROWS[["a", "y"]], {}),
    "one level": (ROWS.assign(b="only"), {}),
    "one cell": (ROWS.assign(a="x", b="y", c="z"), {}),
    "one row": (ROWS.head(1), {}),
    "one row a cell": (grid((4, 3, 3)).assign(y=np.sin(np.arange(36))), {}),
    "constant": (ROWS.assign(y=0.1), {}),
    "constant, given penalties": (ROWS.assign(y=0.1), {"lambdas": [1, 1], "cell_lambda": 1}),
    "zero": (ROWS.assign(y=0.0), {}),
    "huge offset": (ROWS.assign(y=ROWS.y + 1e9), {}),
    "tiny scale": (ROWS.assign(y=ROWS.y * 1e-30), {}),
    "wild weights": (ROWS.assign(w=np.logspace(-9, 12, len(ROWS))), {"lambdas": [1, 5]}),
    "first level skipped": (ROWS, {"lambdas": ["inf", 1]}),
    "every level skipped": (ROWS, {"lambdas": ["inf", "inf"], "cell_lambda": 2}),
    "no interactions": (ROWS, {"max_order": 1}),
    "one triple": (ROWS, {"terms": ["a:b:c"], "lambdas": [1, 1, 1]}),
    "terms": (ROWS, {"terms": ["a", "b:c"]}),
    "cv": (ROWS, {"lambdas": "cv", "folds": 2, "tol": 1e-4}),
    "units": (unit_rows(), {"unit": "unit"}),
    "half-life": (ROWS.drop(columns="w"), {"half_life": 2}),
    "unconverged": (ROWS, {"max_iter": 2}),
    "reml": (ROWS, REML),
    "reml, one factor": (ROWS[["a", "y"]], REML),
    "reml, two factors": (random_rows(8, (6, 5), rows=300), REML),
    "reml, one cell": (ROWS.assign(a="x", b="y", c="z"), REML),
    "reml, constant": (ROWS.assign(y=0.1), REML),
    "reml, no draws": (ROWS, REML | {"draws": 0}),
    "reml, units": (unit_rows(), REML | {"unit": "unit"}),
    "odd labels": (odd_rows(), ODD_OPTIONS),
    "clashing names": (
        ROWS.rename(columns={"a": "estimate", "b": "weight", "c": "_"}),
        {"factors": ["estimate", "weight", "_"]},
    ),
    "32 factors": (
        many_factors(),
        {"factors": [f"f{i:02}" for i in range(32)], "lambdas": [5, 5], **LOOSE},
    ),
}


@cache
def report_of(kind):
    memory, (rows, options) = Runner("memory"), KINDS[kind]
    model = memory.fit(rows, **options)
    return build_report(model, lambda: evaluate(model, memory.table(rows)))
