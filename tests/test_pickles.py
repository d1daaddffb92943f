"""Estimators that an earlier release pickled, by tests/data/pickles/make.py."""

import gzip
import pickle

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

from tests.helpers import ABC, DATA, example_rows

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")

FOLDER = DATA / "pickles" / "format-2"
ANSWERS = pd.read_csv(FOLDER / "answers.csv")


def unpickled(name):
    return pickle.loads(gzip.decompress((FOLDER / f"{name}.pickle.gz").read_bytes()))


def test_they_answer_as_they_did(tmp_path):
    new = ANSWERS[ABC]
    for name in ("hanova", "reml"):
        regressor = unpickled(name)
        assert_allclose(regressor.explain(new).prediction, ANSWERS[name], rtol=1e-12)
        assert regressor.evaluate(new, ANSWERS[name] + 2)["mae"] == pytest.approx(2)
        regressor.save(tmp_path / name)
        assert_allclose(regressor.load(tmp_path / name).predict(new), ANSWERS[name], rtol=1e-12)
    assert_allclose(unpickled("reml").predict_interval(new).upper, ANSWERS.upper, rtol=1e-12)
    assert_allclose(unpickled("encoder").transform(new)[:, 0], ANSWERS.encoder, rtol=1e-12)
    assert unpickled("encoder").get_feature_names_out().tolist() == ["encoded"]


@pytest.mark.parametrize(
    ("name", "given"),
    [("hanova", {}), ("reml", {"method": "reml", "draws": 4}), ("encoder", {"num_folds": 3})],
)
def test_arguments_that_are_newer_take_their_defaults(name, given):
    old, rows = unpickled(name), example_rows()
    fresh = type(old)(**given)
    assert (old.get_params(), repr(old)) == (fresh.get_params(), repr(fresh))
    assert clone(old).fit(rows[ABC], rows.y).lambdas_ == fresh.fit(rows[ABC], rows.y).lambdas_
