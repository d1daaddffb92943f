"""Level identity, which must be the same in this process and on Spark."""

import datetime as dt
import random
import re
import unicodedata
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from hanova_spark import Hanova
from hanova_spark.core.expr import column
from hanova_spark.core.hashing import hashed, uniform
from hanova_spark.frames.local.conversion import as_labels
from tests.helpers import Runner

PARIS = dt.timezone(dt.timedelta(hours=1))
CASES = {
    pa.string(): {
        "3": "3", "3.0": "3", " 3.00\t": "3", "-0.0": "0", "02134": "02134", "1.10": "1.10",
        "1e3": "1e3", "": "", "  ": "", None: "", "NA": "NA", "null": "null", "True": "true",
        "FALSE": "false", "Paris": "Paris", "paris": "paris", "cafe\u0301 ": "caf\u00e9",
        "\u00a0x": "x", "2024-03-04T00:00:00.000Z": "2024-03-04", "a'b\\": "a'b\\",
        "2024-03-04 10:20:30.500": "2024-03-04 10:20:30.5", "3.0\nx": "3.0\nx",
    },
    pa.int64(): {3: "3", 9223372036854775807: "9223372036854775807", None: ""},
    pa.float64(): {
        3.0: "3", -0.0: "0", 2.5: "2.5", np.nan: "", None: "", 1e10: "10000000000",
        -1.25e-5: "-0.0000125", 12345678.5: "12345678.5", 1e20: "1" + "0" * 20, -np.inf: "-inf",
    },
    pa.float32(): {0.1: "0.1", 3.0: "3", 1e-7: "0.0000001"},
    pa.decimal128(20, 9): {
        Decimal("3"): "3", Decimal("2.50"): "2.5", Decimal("100"): "100", Decimal(0): "0",
        Decimal("1e-9"): "0.000000001", None: "",
    },
    pa.bool_(): {True: "true", False: "false", None: ""},
    pa.date32(): {dt.date(2024, 3, 4): "2024-03-04"},
    pa.timestamp("us", "UTC"): {
        dt.datetime(2024, 3, 4, 1, tzinfo=PARIS): "2024-03-04",
        dt.datetime(2024, 11, 3, 7, 30, 0, 250000, tzinfo=PARIS): "2024-11-03 06:30:00.25",
        None: "",
    },
    pa.binary(): {b"3.0": "3"},
}  # fmt: skip


def labels(place, values, tmp_path):
    """The labels of an Arrow array, which reaches Spark through Parquet to keep its type."""
    if place.spark is None:
        return as_labels(values).to_pylist()
    from pyarrow import parquet

    from hanova_spark.frames.spark.frame import spark_table

    parquet.write_table(pa.table({"x": values}), tmp_path / "x.parquet")
    table = spark_table(place.spark.read.parquet(str(tmp_path / "x.parquet")))
    return [row["label"] for row in table.read({"label": "x"}, {}).select("label").records()]


@pytest.mark.quick
@pytest.mark.parametrize("kind", CASES, ids=str)
def test_each_type_has_one_spelling(place, kind, tmp_path):
    assert labels(place, pa.array(list(CASES[kind]), kind), tmp_path) == list(CASES[kind].values())


@pytest.mark.quick
def test_a_time_with_no_zone(place, tmp_path):
    times = pa.array([dt.datetime(2024, 3, 4), dt.datetime(2024, 3, 10, 2, 30)], pa.timestamp("us"))
    assert labels(place, times, tmp_path) == ["2024-03-04", "2024-03-10 02:30:00"]


def test_pandas_columns_of_mixed_types():
    mixed = pd.Series([3, 3.0, "3", None, np.nan, pd.NA, pd.NaT, 2**63 - 1, True], dtype=object)
    assert as_labels(mixed).to_pylist() == ["3"] * 3 + [""] * 4 + [str(2**63 - 1), "true"]
    assert as_labels(pd.Series([3, None], dtype="Int64").astype("category")).to_pylist() == [
        "3",
        "",
    ]
    times = pd.Series([dt.date(2024, 3, 4), dt.datetime(2024, 3, 4, 5)], dtype=object)
    assert as_labels(times).to_pylist() == ["2024-03-04", "2024-03-04 05:00:00"]
    assert as_labels(pd.cut(pd.Series([1, 9]), [0, 5])).to_pylist() == ["(0, 5]", ""]
    assert as_labels(pd.Series([pd.Period("2024-03")])).to_pylist() == ["2024-03"]
    assert as_labels(pd.Series([None, None])).to_pylist() == ["", ""]


TEXT = st.text("019.-:TZ \t\r\n\u00a0eé\u0301True", max_size=8) | st.text(max_size=70)


@settings(max_examples=4)
@given(st.lists(TEXT, min_size=200, max_size=200))
def test_any_text_gets_the_same_label_hash_and_draw_on_spark(spark, texts):
    def read(place):
        frame = place.table(pd.DataFrame({"x": texts})).read({"label": "x"}, {})
        key = hashed(column("label"))
        return frame.assign(key=key, draw=uniform(key, 7, -1)).select("label", "key", "draw")

    assert read(Runner("memory")).records() == read(Runner("memory", spark)).records()


def test_accents_are_composed_as_unicode_says(spark, tmp_path):
    everything = [chr(code) for code in range(0x80, 0x30000) if not 0xD800 <= code < 0xE000]
    marks = list(filter(unicodedata.combining, everything))
    changing = [char for char in everything if not unicodedata.is_normalized("NFD", char)]
    changing = [char for char in changing if not "\uac40" < char < "\ud780"]  # a few syllables do
    apart = [unicodedata.normalize("NFD", char) for char in changing]
    rng, pools = (
        random.Random(0),
        [marks, marks[:60], changing, apart, "ae\u1100\u1161\u11a8\u0bc6\u0bbe"],
    )
    mixed = ["".join(rng.choice(rng.choice(pools)) for _ in range(5)) for _ in range(3000)]
    texts = [f"({text})" for text in [*changing, *apart]] + mixed
    texts += [f"x\u0345{mark}" for mark in marks]
    expected = [unicodedata.normalize("NFC", text) for text in texts]
    assert labels(Runner("memory", spark), pa.array(texts), tmp_path) == expected


def test_a_filter_after_transform_reaches_the_files(spark, tmp_path, capsys):
    rows = pd.DataFrame({"a": ["cafe\u0301", "x"] * 4, "day": [1, 1, 2, 2, 3, 3, 4, 4]})
    rows.assign(y=[1.0, 5.0] * 4).to_parquet(tmp_path, partition_cols=["day"])
    df = spark.read.parquet(str(tmp_path))
    model = Hanova(factorCols=["a"], labelCol="y", lambdas=[0]).fit(df)
    one_day = model.transform(df).where("day = 3")
    one_day.explain()
    assert sorted(row.prediction for row in one_day.collect()) == pytest.approx([1, 5])
    plan = capsys.readouterr().out
    assert re.search(r"PartitionFilters: \[[^]]*day#\d+ = 3", plan)
    assert "Python" not in plan
