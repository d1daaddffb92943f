"""Amounts through the commands, the nightly job and Spark."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from hanova_spark import Hanova, HanovaModel
from hanova_spark.model.questions.intervals import Interval
from tests.core.test_amounts import AB, BOTH, MAIN_EFFECTS, SLOW, claims, fit
from tests.helpers import Runner, predict_here, to_spark


@SLOW
def test_the_commands_and_the_nightly_job_speak_of_amounts(hanova, tmp_path):
    rows = claims("tweedie", count=6_000)
    days = [rows[:2_000], rows[2_000:4_000], rows[:2_000].eval("y = 100 * y"), rows.assign(y=0)]
    rows[4_000:].to_csv(held := tmp_path / "holdout.csv", index=False)
    job = {"factors": AB, "response": "y", "family": "tweedie", "tweedie_power": 1.4}
    paths = {"batch": "{date}.csv", "scores": "scores.csv", "work": "work", "model": "model"}
    job |= {"exposure": "e", "holdout": str(held), "to_score": str(held)}
    job |= {name: str(tmp_path / path) for name, path in paths.items()}
    (config := tmp_path / "job.json").write_text(json.dumps(job))
    statuses, said = [], ""
    for day, own in enumerate(days, 1):
        own.to_csv(tmp_path / f"2025-01-0{day}.csv", index=False)
        for step in ("check", "candidate", "gate", "publish")[: 4 if day < 3 else 1]:
            status, *text = hanova("nightly", step, "--conf", config, "--date", f"2025-01-0{day}")
            statuses, said = [*statuses, status], said + "".join(text)
    assert statuses == [0] * 8 + [4, 4], said
    assert "in the amount, and the limit is 1.8" in said and "no positive amount at all" in said

    for command in (
        ["show"],
        ["evaluate", held],
        ["surprises", held],
        [
            "table",
            "--by",
            "b",
            "--population",
            held,
            "--interval",
            0.9,
            "--interval-for=observation",
        ],
        ["compare", "--by", "b", "--versus", "b0", "--ratio"],
        ["report", "--test", held, "--output", tmp_path / "report.html"],
    ):
        status, *text = hanova(*command, "--model", job["model"])
        assert status == 0
        said += "".join(text)
    page = (tmp_path / "report.html").read_text()
    assert "tweedie of power 1.4" in said and "Predicted mean" in page
    assert not {"rate", "rates", "event", "events", "overdispersion"} & set(said.lower().split())


@pytest.mark.parametrize(("name", "family"), [("blocks", "gamma"), ("sql", "tweedie")])
def test_spark_engines_agree_with_memory(spark, name, family):
    """A loose fit takes every kind of pass, and the same steps on each engine."""
    rows = claims(family, count=300, levels=(4, 3))
    given = {"family": family, "exposure": "e", "tol": 0.9, "draws": 0, **MAIN_EFFECTS}
    here, there = Runner("memory"), Runner(name, spark)
    expected = predict_here(here.fit(rows, **given), rows)
    assert_allclose(predict_here(there.fit(rows, **given), rows), expected, rtol=1e-4)


@BOTH
def test_new_amounts_are_bounded_alike_on_spark(spark, family):
    rows = claims(family, count=300)
    model = Runner("memory").fit(rows, family=family, exposure="e", draws=4, tol=1e-4)
    new = rows[:6][AB].assign(e=[0, 0.01, 1, 1e4, np.nan, -1])
    here, there = (
        Runner("memory", session).score(model, new, interval=Interval(0.9, True))
        for session in (None, spark)
    )
    columns = ["std_error", "lower", "upper"]
    assert_allclose(there[columns], here[columns], rtol=1e-9)
    assert (here.loc[0, columns] == 0).all() and here.loc[4:, columns].isna().all(axis=None)


def test_the_spark_stage_keeps_its_power(spark, tmp_path):
    rows = claims("tweedie", count=300)
    given = {"family": "tweedie", "tweediePower": 1.3, "exposureCol": "e", "engine": "memory"}
    table = to_spark(spark, rows)
    Hanova(factorCols=AB, labelCol="y", **given).fit(table).save(str(tmp_path / "model"))
    model = HanovaModel.load(str(tmp_path / "model"))
    assert model.getTweediePower() == 1.3
    scored = model.transform(table).toPandas()
    expected = fit("tweedie", rows, tweedie_power=1.3).predict(scored)
    assert_allclose(scored.expected, expected * scored.e, rtol=1e-6)
