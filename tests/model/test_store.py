import json
import shutil
from dataclasses import replace

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark import HanovaError
from hanova_spark.io.columnar import parquet
from hanova_spark.io.filesystems.local import LocalFiles
from hanova_spark.model.fitting.training import fit
from hanova_spark.model.fitting.updating import Batch, update
from hanova_spark.model.questions.intervals import Interval
from hanova_spark.model.storage.store import FORMAT_VERSION, ModelStore
from tests.helpers import ABC, DATA, Runner, example_answers, example_rows, predict_here
from tests.peer_rows import FAMILIES, RATES, peer_rows


@pytest.fixture(scope="module")
def model():
    return Runner("memory").fit(example_rows(), lambdas=[1, 5], cell_lambda=20)


@pytest.fixture
def saved(model, tmp_path):
    store = ModelStore(tmp_path / "a model [1]")
    store.save(model)
    return store


def assert_is_the_example(model):
    answers = example_answers()
    assert_allclose(predict_here(model, answers[ABC]), answers.fixed, atol=1e-6)


def contents(path):
    return {file: file.read_bytes() for file in path.rglob("*") if file.is_file()}


@pytest.mark.quick
@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_model_of_every_format_version_still_opens(place, version):
    model = ModelStore(DATA / "models" / f"format-{version}" / "example", place.spark).load()
    assert_is_the_example(model)
    assert (model.summary.lambdas, model.summary.cells) == ([1, 5], 147)


@pytest.mark.quick
def test_a_model_saved_by_spark_loads_without_it(spark, saved, tmp_path):
    on_spark = ModelStore(saved.path, spark).load()
    ModelStore((tmp_path / "copy").as_uri(), spark).save(on_spark)
    copy = ModelStore(tmp_path / "copy").load()
    assert_is_the_example(copy)
    assert copy.summary == saved.load().summary


def test_the_folder_holds_only_strict_json_and_parquet(saved):
    names = LocalFiles().list(saved.path)
    assert {name.rpartition(".")[2] for name in names} == {"json", "parquet"}
    json.loads(saved.files.read_text(saved.manifest_path(1)), parse_constant=pytest.fail)


@pytest.mark.parametrize("step", ["second table", "manifest"])
def test_a_failed_save_leaves_the_earlier_model(saved, memory, monkeypatch, step):
    other, write = memory.fit(example_rows()), parquet.write

    def full_disk(*_):
        raise OSError("No space left on device")

    if step == "manifest":
        monkeypatch.setattr("os.fsync", full_disk)
    else:
        writers = iter([write, full_disk])
        monkeypatch.setattr(parquet, "write", lambda *arguments: next(writers)(*arguments))
    with pytest.raises(OSError, match="No space"):
        saved.save(other)
    assert saved.numbers() == [1]
    assert_is_the_example(saved.load())


@pytest.mark.parametrize("name", ["notes.txt", "versions/000001.json", "tables/x.parquet", ".env"])
def test_a_folder_that_is_not_a_model_is_never_written_to(model, tmp_path, name):
    (tmp_path / name).parent.mkdir(exist_ok=True)
    (tmp_path / name).write_text("{}")
    (tmp_path / "thesis.tex").write_text("years of work")
    before = contents(tmp_path)
    for path in (tmp_path, tmp_path / "thesis.tex"):
        with pytest.raises(HanovaError, match="is not a model"):
            ModelStore(path).save(model)
    assert contents(tmp_path) == before


def flip_a_byte(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 3] ^= 0xFF
    file.write_bytes(data)


@pytest.mark.parametrize(
    ("pattern", "damage"),
    [
        ("**/effects/*.parquet", lambda file: file.unlink()),
        ("**/cells/*.parquet", lambda file: file.write_bytes(file.read_bytes()[:100])),
        ("**/cells/*.parquet", flip_a_byte),
        ("**/cells/*.parquet", lambda file: shutil.copy(file, file.with_name("extra.parquet"))),
        ("versions/*.json", lambda file: file.write_text(file.read_text()[:200])),
        ("versions/*.json", lambda file: file.write_text("[]")),
        ("versions/*.json", lambda file: file.write_text(file.read_text().replace("grand_", ""))),
        (
            "versions/*.json",
            lambda file: file.write_text(file.read_text().replace('effects":', 'x":')),
        ),
    ],
)
def test_a_damaged_model_is_refused(saved, tmp_path, pattern, damage):
    damage(next(next(tmp_path.iterdir()).glob(pattern)))
    with pytest.raises(HanovaError, match="is damaged"):
        saved.load()


def test_a_newer_format_is_neither_read_nor_overwritten(saved, model, tmp_path):
    (manifest,) = tmp_path.glob("*/versions/*.json")
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    for action in (saved.load, lambda: saved.save(model)):
        with pytest.raises(HanovaError, match=r"format version 99.*Upgrade hanova-spark"):
            action()


def test_saved_exact_errors_are_still_those_of_lme4(memory):
    rows = pd.read_csv(DATA / "lme4" / "Pastes.csv")
    model = ModelStore(DATA / "models" / "format-3" / "Pastes").load()
    found = memory.score(model, rows[["a", "b"]], interval=Interval(0.9))
    assert_allclose(found.upper, rows.prediction + 1.6448536 * rows.std_error, rtol=1e-6)


@pytest.mark.parametrize(
    "name", ["format-1/example", "format-2/example", "format-2/reml", "format-3/example"]
)
def test_a_model_of_an_older_format_takes_an_update(memory, name):
    old, rows = ModelStore(DATA / "models" / name).load(), example_rows()
    rows = rows.assign(f=1)  # the model of format 3 has a frequency
    options, new = old.summary.options, rows[:50].assign(y=rows.y[:50] + 1)
    updated = update(old, memory.table(new), Batch("new"), options)
    refitted = fit(memory.table(pd.concat([rows, new])), options)
    assert_allclose(predict_here(updated, rows), predict_here(refitted, rows), atol=1e-3)


def test_a_new_level_of_an_older_model_gets_about_the_mean_of_those_seen(place):
    """Its 60 levels have 0 and 150 events in turn, over an exposure of 50. It gave 1,111."""
    model = ModelStore(DATA / "models" / "format-5" / "no-events", place.spark).load()
    seen, new = place.predict(model, pd.DataFrame({"a": [1, 99]}))
    assert (seen, new) == (pytest.approx(3, rel=0.01), pytest.approx(1.5, rel=0.25))


@pytest.mark.parametrize("family", RATES)
def test_counts_saved_without_their_sizes_take_an_update(memory, family):
    """Format 5 lacks the sums for α, so the rows of each old cell count as equally large."""
    rows, options = peer_rows().assign(n=12), FAMILIES[family] | {"tol": 1e-4}
    old = memory.fit(rows[:600], **options)
    cells = old.tables["cells"]
    cells = cells.select(*(name for name in cells.columns if not name.startswith("sum_e")))
    old = replace(old, tables={**old.tables, "cells": cells})
    updated = update(old, memory.table(rows[600:]), Batch("new"), old.summary.options)
    refitted = memory.fit(rows, **options)
    assert_allclose(predict_here(updated, rows), predict_here(refitted, rows), rtol=1e-6)


FIRST_FORMATS = {"gaussian": 4, "binomial": 4, "poisson": 4, "tweedie": 7, "trends": 7}


@pytest.mark.parametrize(
    ("family", "version"),
    [(k, v) for k, first in FIRST_FORMATS.items() for v in range(first, FORMAT_VERSION + 1)],
)
def test_saved_families_and_covariates_answer_as_they_did(memory, family, version):
    folder = DATA / "models" / f"format-{version}"
    rows, model = pd.read_csv(folder / f"{family}.csv"), ModelStore(folder / family).load()
    found = memory.score(model, rows[["a", "b", "z", "x"]], interval=Interval(0.9))
    assert_allclose(found[["prediction", "upper"]], rows[["prediction", "upper"]], rtol=1e-9)
