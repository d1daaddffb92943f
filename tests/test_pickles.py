"""Estimators that an earlier release pickled, by tests/data/pickles/make.py."""

import gzip
import io
import pickle
import subprocess
import sys

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from hanova_spark.core.errors import HanovaError
from hanova_spark.model.storage.store import FORMAT_VERSION
from tests.helpers import ABC, DATA, ROOT, example_rows

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FOLDER = DATA / "pickles" / "format-2"
ANSWERS = pd.read_csv(FOLDER / "answers.csv")


def unpickled(name, folder=FOLDER):
    return pickle.loads(gzip.decompress((folder / f"{name}.pickle.gz").read_bytes()))


@pytest.mark.parametrize("version", range(2, FORMAT_VERSION + 1))
def test_they_answer_as_they_did(tmp_path, version):
    folder = FOLDER.with_name(f"format-{version}")
    answers = pd.read_csv(folder / "answers.csv")
    new, encoder = answers[ABC], unpickled("encoder", folder)
    for name in ("hanova", "reml"):
        regressor = unpickled(name, folder)
        assert_allclose(regressor.explain(new).prediction, answers[name], rtol=1e-12)
        assert regressor.evaluate(new, answers[name] + 2)["mae"] == pytest.approx(2)
        regressor.save(tmp_path / name)
        assert_allclose(regressor.load(tmp_path / name).predict(new), answers[name], rtol=1e-12)
    assert_allclose(regressor.predict_interval(new).upper, answers.upper, rtol=1e-12)
    assert_allclose(encoder.transform(new)[:, 0], answers.encoder, rtol=1e-12)
    assert encoder.get_feature_names_out().tolist() == ["encoded"]


@pytest.mark.parametrize(
    ("name", "given"),
    [("hanova", {}), ("reml", {"method": "reml", "draws": 4}), ("encoder", {"num_folds": 3})],
)
def test_arguments_that_are_newer_take_their_defaults(name, given):
    old, rows = unpickled(name), example_rows()
    fresh = type(old)(**given)
    assert (old.get_params(), repr(old)) == (fresh.get_params(), repr(fresh))
    assert clone(old).fit(rows[ABC], rows.y).lambdas_ == fresh.fit(rows[ABC], rows.y).lambdas_


@pytest.mark.parametrize("name", ["hanova", "reml", "encoder"])
def test_a_new_pickle_holds_the_saved_format_and_names_only_the_estimator(name):
    named = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            named.add(f"{module}.{name}")
            return super().find_class(module, name)

    old = unpickled(name)
    new = Watching(io.BytesIO(pickle.dumps(old))).load()
    ours = {each for each in named if each.startswith("hanova_spark")}
    assert ours == {f"hanova_spark.sklearn.{type(old).__name__}"}
    answer = new.transform if name == "encoder" else new.predict
    assert_allclose(answer(ANSWERS[ABC]).ravel(), ANSWERS[name], rtol=1e-12)


def test_an_old_pickle_loads_where_nothing_was_imported_first():
    program = "import gzip, joblib, sys; print(joblib.load(gzip.open(sys.argv[1])).n_features_in_)"
    command = [sys.executable, "-c", program, FOLDER / "reml.pickle.gz"]
    assert subprocess.check_output(command, cwd=ROOT, text=True) == "3\n"


def test_a_pickle_of_a_newer_format_is_refused():
    state = unpickled("hanova").__getstate__()
    state["_model"]["format_version"] += 1
    with pytest.raises(HanovaError, match="Upgrade hanova-spark"):
        type(unpickled("hanova"))().__setstate__(state)
