"""A batch id remembers its rows: the same ones are a retry, and any others are an error."""

import json

import numpy as np
import pandas as pd
import pytest

from hanova_spark import HanovaError
from hanova_spark.core.options import Options
from hanova_spark.core.options.option import declared
from hanova_spark.core.options.roles import Roles
from hanova_spark.frames.scope import scope
from hanova_spark.frames.spark.frame import spark_table
from hanova_spark.model.fitting.batches import fingerprint_of, read_batch
from hanova_spark.model.fitting.updating import Batch, fit_batch, update
from hanova_spark.model.storage.embedding import from_plain, to_plain
from hanova_spark.model.storage.store import ModelStore
from tests.helpers import Runner, random_rows, to_spark

HERE = Runner("memory")
GIVEN = {"factors": "a,b", "response": "y", "weight": "w", "max_order": 1}
OPTIONS = Options.parse(GIVEN)
ROWS = random_rows(0, (4, 3))
FIT = ["--factors", "a,b", "--response", "y", "--max-order", "1"]


@pytest.fixture(scope="module")
def model():
    first = fit_batch(HERE.table(random_rows(1, (4, 3))), Batch("first"), OPTIONS)
    return update(first, HERE.table(ROWS), Batch("second"), OPTIONS)


def swapped(rows, name):
    """Two rows of different cells trade one value, so that no column's values change."""
    other = rows.index[(rows.a != rows.a[0]) & (rows.b != rows.b[0])][0]
    changed = rows.copy()
    changed.loc[[0, other], name] = rows.loc[[other, 0], name].to_numpy()
    return changed


SAME = {
    "shuffled": ROWS.sample(frac=1, random_state=0),
    "with columns in another order, and one more": ROWS[ROWS.columns[::-1]].assign(loaded="now"),
    "as text": ROWS.astype(str).assign(y=ROWS.y.map(repr), w=ROWS.w.map(repr)),
    "with a row that has no response": pd.concat([ROWS, ROWS[:1].assign(y=np.nan)]),
}
OTHER = {
    "a row fewer": ROWS[1:],
    "each row twice": pd.concat([ROWS, ROWS]),
    "a last digit": ROWS.assign(y=np.where(ROWS.index == 7, np.nextafter(ROWS.y, 99), ROWS.y)),
    "a label": ROWS.assign(a=ROWS.a.where(ROWS.index != 7, "new")),
    "two columns traded": ROWS.rename(columns={"a": "b", "b": "a"}),
    **{f"{name} traded between rows": swapped(ROWS, name) for name in "ayw"},
}


@pytest.mark.parametrize("name", SAME)
def test_the_same_rows_are_a_retry(model, name):
    assert update(model, HERE.table(SAME[name]), Batch("second"), OPTIONS) is model


@pytest.mark.parametrize("name", OTHER)
def test_other_rows_are_an_error(model, name):
    with pytest.raises(HanovaError, match="batch second, with other rows: it had 150 usable rows"):
        update(model, HERE.table(OTHER[name]), Batch("second"), OPTIONS)


def test_the_first_batch_is_remembered_through_an_update_and_a_pickle(model):
    restored = from_plain(to_plain(model))
    assert update(restored, HERE.table(random_rows(1, (4, 3))), Batch("first"), OPTIONS) is restored
    with pytest.raises(HanovaError, match="other rows"):
        update(restored, HERE.table(ROWS), Batch("first"), OPTIONS)


def test_the_same_rows_under_a_new_id_get_a_warning(model, caplog):
    update(model, HERE.table(ROWS), Batch("third"), OPTIONS)
    assert "the very rows of batch second" in caplog.text


ROLES = {
    "survey_weight": {},
    "std_error": {},
    "weight": {},
    "frequency": {},
    "variance": {"weight": "ten"},
    "unit": {},
    "rating_variance_column": {"unit": "a"},
    "trials": {"family": "binomial"},
    "exposure": {"family": "poisson"},
    "covariates": {},
    "slopes": {"slopes": "x:b"},
    "offset": {},
}


@pytest.mark.parametrize("role", sorted(declared(Roles).keys() - {"factors", "response"}))
def test_the_column_of_every_role_is_remembered(role):
    rows = pd.DataFrame({"a": list("pqr"), "b": 0, "y": 1, "ten": 10, "x": [2, 3, 4]})
    roles = Options.parse({"factors": "b", "response": "y", role: "x", **ROLES[role]}).roles
    changed = rows.assign(x=[2, 3, 5])
    found = [fingerprint_of(HERE.table(each), roles)["digest"] for each in (rows, changed)]
    assert found[0] != found[1]


def test_saved_fingerprints_stay_valid():
    """The value is as the first release with fingerprints saved it."""
    rows = pd.DataFrame({"a": ["p", "é"], "b": [1, None], "y": [0.1, -2], "w": [1, 2.5]})
    assert fingerprint_of(HERE.table(rows), OPTIONS.roles) == {
        "rows": 2,
        "digest": "04144904e790049d02",
    }


@pytest.mark.parametrize("lambdas", ["auto", "cv"])  # which pool the rows, and read each
def test_spark_and_this_process_agree_in_any_partitioning(spark, lambdas):

    options = Options.parse(GIVEN | {"variance": "v", "lambdas": lambdas})
    rows = ROWS.assign(b=ROWS.b.str[1].astype(float), w=1 + ROWS.index % 2, v=1.5)
    rows.loc[rows.w == 1, "v"], rows.loc[3, "y"], rows.loc[4, "b"] = np.nan, -0.0, np.nan
    respelled = rows.assign(a=" " + rows.a, b=rows.b.astype("Int64"), y=rows.y + 0.0)
    with scope():
        _, found = read_batch(spark_table(to_spark(spark, respelled).repartition(5)), options, None)
    assert found == fingerprint_of(HERE.table(rows), options.roles)


@pytest.fixture
def add(hanova, tmp_path):
    ROWS[:50].to_csv(tmp_path / "first.csv", index=False)
    ROWS[50:].to_csv(tmp_path / "second.csv", index=False)
    ROWS[50:][::-1].to_parquet(tmp_path / "second.parquet")
    ROWS[60:].to_parquet(tmp_path / "less.parquet")
    model = ["--model", tmp_path / "model"]
    assert hanova("fit", tmp_path / "first.csv", *FIT, *model, "--batch-id", "1")[0] == 0
    return lambda name, batch: hanova("update", tmp_path / name, *model, "--batch-id", batch)


def test_the_command_tells_a_retry_from_a_correction(add, tmp_path):
    files = ["second.csv", "second.parquet", "less.parquet"]
    results = [add(name, "2") for name in files]
    assert [status for status, _, _ in results] == [0, 0, 2]
    assert "it had 100 usable rows, and now has 90" in results[2][2]
    assert [add(name, "1")[0] for name in ("first.csv", "second.csv")] == [0, 2]
    assert ModelStore(tmp_path / "model").numbers() == [1, 2]


def test_a_model_with_no_fingerprints_skips_its_old_batches_and_remembers_new_ones(add, tmp_path):
    path = tmp_path / "model/versions/000001.json"
    manifest = json.loads(path.read_text())
    del manifest["summary"]["fingerprints"]
    path.write_text(json.dumps(manifest))
    status, _, log = add("long gone.csv", "1")
    assert (status, "not compared" in log) == (0, True)
    assert [add("second.csv", "2")[0], add("less.parquet", "2")[0]] == [0, 2]
    assert ModelStore(tmp_path / "model").version().summary.rows == len(ROWS)
