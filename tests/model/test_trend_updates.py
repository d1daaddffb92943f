"""An update with chains and random slopes gives the model of one fit to all the rows."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hanova_spark import HanovaError
from hanova_spark.model.fitting.updating import Batch, update
from hanova_spark.model.storage.store import ModelStore
from tests.helpers import Runner, predict_here
from tests.kriging import drawn_rows, kriging_of

NAMES = ["a", "b", "a:b", "chain(b)", "a:chain(b)", "x:a", "z:b"]
BOTH = {"ordered": "b", "slopes": "x:a,z:b", "tol": 1e-8}


def batches(varies=True):
    """The second batch has a value of b between the first's, and the third one beyond them."""
    rows = drawn_rows(1, NAMES, (8, 7), 300, varies)
    rows = rows.assign(o=np.sin(rows.index) if varies else np.sin(rows.a), f=1 + rows.index % 3)
    day = np.select([rows.b == 9, rows.b == 36], [1, 2], rows.index % 3)
    return [rows[day == number] for number in range(3)]


def updated(runner, days, folder, **options):
    store = ModelStore(folder, runner.spark)
    store.save(runner.fit(days[0], **options))
    for number, day in enumerate(days[1:]):
        model = store.load()
        store.save(update(model, runner.table(day), Batch(str(number)), model.summary.options))
    return ModelStore(folder).load()


def assert_alike(model, whole, rows, tol=1e-3):
    asked = pd.concat([rows, rows.assign(b=rows.b + 5, x=rows.x + 2)])
    assert_allclose(predict_here(model, asked), predict_here(whole, asked), atol=tol)
    sds = ([each.sd for each in m.summary.components] for m in (model, whole))
    assert_allclose(*sds, atol=tol)


@pytest.mark.parametrize(
    ("varies", "options"),
    [
        (False, {}),
        (True, {}),
        *(
            pytest.param(True, options, marks=pytest.mark.integration)
            for options in [
                {"offset": "o"},
                {"frequency": "f"},
                {"weight": None, "survey_weight": "w"},
            ]
        ),
    ],
    ids=str,
)
def test_updates_equal_one_fit(memory, tmp_path, varies, options):
    days = batches(varies)
    model, rows = updated(memory, days, tmp_path, **BOTH | options), pd.concat(days)
    whole = memory.fit(rows, **BOTH | options)
    assert_alike(model, whole, rows)
    assert model.summary.rows == whole.summary.rows


@pytest.mark.integration
def test_a_covariate_may_begin_to_vary_within_cells(memory, tmp_path):
    first, second, _ = batches(varies=False)
    days = [first, second.assign(x=second.x + 1)]
    rows = pd.concat(days)
    assert_alike(updated(memory, days, tmp_path, **BOTH), memory.fit(rows, **BOTH), rows)


@pytest.mark.integration
def test_counts(memory, tmp_path):
    rng = np.random.default_rng(0)
    days = [day.assign(y=rng.poisson(np.exp(day.y / 4))) for day in batches(varies=False)]
    options, rows = BOTH | {"family": "poisson", "weight": None}, pd.concat(days)
    assert_alike(updated(memory, days, tmp_path, **options), memory.fit(rows, **options), rows)


def test_faded_rows_count_as_their_weights_say(memory, tmp_path):
    """At the variances that it found, the model is the best predictor from down-weighted rows."""
    days = batches()
    model = updated(memory, days, tmp_path, **BOTH, half_life=2)
    rows = pd.concat([day.assign(w=day.w * 0.5 ** ((2 - i) / 2)) for i, day in enumerate(days)])
    kriging, variances = kriging_of(model, rows)
    assert_allclose(predict_here(model, rows), kriging.predict(variances, rows)[0], atol=1e-3)
    assert model.summary.noise_variance == pytest.approx(0.5, rel=0.35)  # as the rows were drawn


def test_an_update_on_spark(memory, spark, tmp_path):
    first, *later = batches()
    rows = pd.concat([first, *later])
    model = memory.fit(first, **BOTH)
    ModelStore(tmp_path).save(model)
    options = model.summary.options.changed(engine="blocks")
    batch = Runner("blocks", spark).table(pd.concat(later))
    store = ModelStore(tmp_path, spark)
    store.save(update(store.load(), batch, Batch("x"), options))
    assert_alike(ModelStore(tmp_path).load(), memory.fit(rows, **BOTH), rows)


def test_a_batch_with_a_label_that_has_no_place(memory):
    first, second, _ = batches()
    model = memory.fit(first, ordered="b", tol=1e-3)
    with pytest.raises(HanovaError, match=r"ordered factor 'b' must hold numbers.*such as 'soon'"):
        update(model, memory.table(second.assign(b="soon")), Batch("x"), model.summary.options)
